"""docs/api.md lists exactly the public names and flags, and docs/api/ describes each name.

`python -m tests.test_api_page` rewrites its lists after something has been added.
That needs PyTorch.
"""

import inspect
import re
import textwrap
from pathlib import Path

import typer

import lowdim
from lowdim._cli.app import app
from tests.saved import surface

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
LISTS = re.compile(r"(?<=```text\n).*?(?=\n```)", re.DOTALL)


def member_lines(kind):
    """Return a line for each method of a class, and one for all its attributes."""
    members = surface.public_members(kind)
    # The page lists the members of Projection once, and describes those of the random maps.
    if issubclass(kind, lowdim.Projection) and surface.is_made_by_users(kind):
        return []
    if kind is lowdim.Subspace:
        members = [member for member in members if member in vars(kind)]
    lines = []
    attributes = []
    for member in members:
        if surface.is_method(kind, member):
            lines.append(f"    .{member}{surface.signature_text(getattr(kind, member))}")
        else:
            attributes.append(f".{member}")
    if attributes:
        lines.append("    " + " ".join(attributes))
    return lines


def list_of_names(module_names=surface.PUBLIC_MODULES):
    lines = []
    for name, value in surface.public_objects(module_names).items():
        signature = surface.signature_text(value) if surface.is_made_by_users(value) else ""
        lines.append(name + signature)
        if inspect.isclass(value):
            lines += member_lines(value)
    return "\n".join(lines)


def option_text(option):
    if option.param_type_name == "argument":
        word = option.metavar
    else:
        word = "|".join(option.opts + option.secondary_opts)
    if option.default is None or option.default is False:
        return word
    return f"{word}={option.default}"


def list_of_commands():
    lines = []
    for name, command in typer.main.get_command(app).commands.items():
        text = " ".join(["lowdim", name, *map(option_text, command.params)])
        lines += textwrap.wrap(text, 96, subsequent_indent="    ", break_on_hyphens=False)
    return "\n".join(lines)


def test_the_page_lists_the_public_names_and_flags():
    names, _, commands = LISTS.findall(PAGE.read_text("utf-8"))
    assert names == list_of_names()
    assert commands == list_of_commands()


def test_each_listed_name_is_on_one_page_of_the_reference():
    listed = re.findall(r"^lowdim\.[\w.]+", PAGE.read_text("utf-8"), re.MULTILINE)
    reference = "\n".join(page.read_text("utf-8") for page in PAGE.parent.glob("api/*.md"))
    described = re.findall(r"^(?::::|##) (lowdim\.[\w.]+)$", reference, re.MULTILINE)
    assert "lowdim.torch.Project" in listed
    for name in listed:
        assert described.count(name) == 1, name


if __name__ == "__main__":
    lists = iter([list_of_names(), list_of_names(["lowdim.torch"]), list_of_commands()])
    PAGE.write_text(LISTS.sub(lambda _: next(lists), PAGE.read_text("utf-8")), "utf-8")
