"""Every public name is documented, and has an example that runs as it is written."""

import doctest
import inspect
import re

import pytest

from tests.saved import surface

PUBLIC = {
    name: value
    for name, value in surface.public_objects().items()
    if value.__module__.startswith("lowdim")
}
OPTIONAL_MODULES = [
    pytest.param(module, library, marks=surface.mark_of(module))
    for module, library in surface.OPTIONAL_MODULES.items()
]


def check_examples(name, value):
    """Run the examples of a name and its members. Each must import all that it uses."""
    assert value.__doc__
    if surface.is_made_by_users(value):
        assert ">>> " in value.__doc__, f"{name} needs an example"
    for example in doctest.DocTestFinder().find(value, name, module=False, globs={}):
        assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name, here):
    check_examples(name, PUBLIC[name])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("module", "library"), OPTIONAL_MODULES)
def test_docstring_examples_with_heavy_libraries(module, library, here, monkeypatch):
    pytest.importorskip(library)
    for name, value in surface.public_objects([module]).items():
        (here / name).mkdir()
        monkeypatch.chdir(here / name)
        check_examples(name, value)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_every_member_is_described(name):
    """A member has a docstring of its own, or an entry in the docstring of its class."""
    kind = PUBLIC[name]
    docstrings = "\n".join(inspect.cleandoc(base.__doc__ or "") for base in kind.__mro__)
    for member in surface.public_members(kind):
        value = inspect.getattr_static(kind, member, None)
        is_defined = inspect.isroutine(value) or isinstance(value, property)
        has_docstring = is_defined and value.__doc__
        has_entry = re.search(rf"^(\w+, )*{member}(, \w+)*( :|$)", docstrings, re.MULTILINE)
        assert has_docstring or has_entry, member
