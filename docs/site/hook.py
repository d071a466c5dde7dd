"""The MkDocs hook that lets the same Markdown work both in the repository and on the site.

Pages link to files outside docs/, which MkDocs does not see. The hook adds each of those files as
a page, and points the links at it. It also lists docs/reference/ in the navigation, marks printed
output, and adds the help of each command to its page.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

from lowdim._cli.app import app

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
TOP_PAGES = ("README.md", "CONTRIBUTING.md")
LINK_TARGET = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")


def on_config(config: MkDocsConfig) -> None:
    """Replace "reference/" in the navigation by that folder's pages, in their guides' order."""
    navigation = str(config.nav)
    names = sorted(path.name for path in DOCS.glob("reference/*.md"))
    names.sort(key=lambda name: navigation.find(f"'{name}'"))
    config.nav = with_reference_pages(config.nav, [f"reference/{name}" for name in names])


def with_reference_pages(entry: Any, pages: list[str]) -> Any:
    """Return an entry of the navigation, with these pages in the place of "reference/"."""
    if isinstance(entry, list):
        return [with_reference_pages(each, pages) for each in entry]
    if isinstance(entry, dict):
        return {title: with_reference_pages(each, pages) for title, each in entry.items()}
    return pages if entry == "reference/" else entry


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the top-level pages, and a page for each other file outside docs/ that is linked to."""
    for name in TOP_PAGES:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    linked = {
        (folder_of(file) / target).resolve()
        for file in files.documentation_pages()
        for target in LINK_TARGET.findall(file.content_string)
    }
    for path in sorted(linked):
        if path.exists() and address_of(path).startswith("source/"):
            page = File.generated(config, address_of(path), content=source_page(path))
            page.inclusion = InclusionLevel.NOT_IN_NAV
            files.append(page)


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point a page's links at the site's pages, and mark its blocks of printed output."""
    if page.file.src_uri.startswith("source/"):
        return markdown

    def relink(target: re.Match[str]) -> str:
        path = (folder_of(page.file) / target[0]).resolve()
        if not path.exists():
            return target[0]  # MkDocs reports the broken link.
        return posixpath.relpath(address_of(path), posixpath.dirname(page.file.src_uri) or ".")

    markdown = LINK_TARGET.sub(relink, markdown)
    if page.file.src_uri == "api/commands.md":
        markdown += help_of_commands()
    return markdown.replace("```output\n", "```{.text .output .no-copy}\n")


def folder_of(file: File) -> Path:
    """Return the folder of the repository from which a page's links start."""
    return ROOT if file.src_uri in TOP_PAGES else (DOCS / file.src_uri).parent


def address_of(path: Path) -> str:
    """Return the address on the site of a file or folder of the repository."""
    if path.is_relative_to(DOCS) and path.is_file() and path.suffix != ".py":
        return path.relative_to(DOCS).as_posix()
    name = path.relative_to(ROOT).as_posix()
    return name if name in TOP_PAGES else f"source/{name}.md"


def source_page(path: Path) -> str:
    """Return a page that shows a file's text, or the names in a folder. Searches skip it."""
    if path.is_dir():
        text = "\n".join(sorted(each.name for each in path.glob("[!.]*")))
    else:
        text = path.read_text("utf-8")
    title = path.relative_to(ROOT).as_posix()
    language = path.suffix.removeprefix(".") or "text"
    return f"---\nsearch:\n  exclude: true\n---\n# `{title}`\n\n`````{language}\n{text}\n`````\n"


def help_of_commands() -> str:
    """Return a section for each command, which holds what its `--help` prints."""
    group: Any = typer.main.get_command(app)
    sections = []
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"lowdim {name}", terminal_width=80)
        sections.append(f"\n\n## lowdim {name}\n\n```output\n{command.get_help(context)}\n```")
    return "".join(sections)
