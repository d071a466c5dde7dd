"""A program that was written against a release finds its names, arguments, flags and keys."""

import ast
import importlib
import json
import pickle
from pathlib import Path

import pytest

import lowdim
from lowdim import _moved_names
from lowdim._core.lazy_imports import homes_of_names
from tests.saved import surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def parameters_of(signature):
    """Return the names that can be given by position, and each parameter's default or None."""
    arguments = ast.parse(f"def function{signature}: ...").body[0].args
    positional = [each.arg for each in arguments.posonlyargs + arguments.args]
    without_default = [None] * (len(positional) - len(arguments.defaults))
    names = positional + [each.arg for each in arguments.kwonlyargs]
    values = without_default + arguments.defaults + arguments.kw_defaults
    defaults = {}
    for name, value in zip(names, values, strict=True):
        defaults[name] = None if value is None else ast.unparse(value)
    if arguments.vararg:
        defaults["*"] = "()"
    if arguments.kwarg:
        defaults["**"] = "{}"
    return positional, defaults


def takes_the_same_calls(then, now):
    """Tell whether every call of the first signature means the same to the second."""
    positional_then, defaults_then = parameters_of(then)
    positional_now, defaults_now = parameters_of(now)
    if positional_now[: len(positional_then)] != positional_then:
        return False
    for name, default in defaults_then.items():
        if name not in defaults_now:
            return False
        if default is not None and defaults_now[name] != default:
            return False
    added = defaults_now.keys() - defaults_then.keys()
    return all(defaults_now[name] is not None for name in added)


@pytest.mark.parametrize(
    ("now", "is_compatible"),
    [
        ("(X, eps=0.1, *, seed=0)", True),
        ("(X=None, eps=0.1, *, metric='l2', seed=0)", True),
        ("(X, eps=0.1)", False),
        ("(X, *, eps=0.1, seed=0)", False),
        ("(X, k=None, eps=0.1, *, seed=0)", False),
        ("(rows, eps=0.1, *, seed=0)", False),
        ("(X, eps=0.2, *, seed=0)", False),
        ("(X, eps=0.1, *, metric, seed=0)", False),
    ],
)
def test_the_comparison_of_signatures(now, is_compatible):
    assert takes_the_same_calls("(X, eps=0.1, *, seed=0)", now) == is_compatible


def assert_compatible(released_signatures, present):
    assert released_signatures.keys() - present.keys() == set()
    for name, signature in released_signatures.items():
        if signature is not None:
            assert takes_the_same_calls(signature, present[name]), name


def test_released_names_take_the_same_calls(released):
    assert_compatible(released["signatures"], surface.signatures())


def optional_modules_of_releases():
    """Yield each release's modules that need a large library, marked for the target that has it."""
    for path in RELEASES:
        recorded = json.loads(path.read_text("utf-8")).get("optional_signatures", {})
        for module, signatures in recorded.items():
            mark = surface.mark_of(module)
            yield pytest.param(module, signatures, marks=mark, id=f"{path.stem}/{module}")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("module", "signatures"), list(optional_modules_of_releases()))
def test_released_names_that_need_a_large_library_take_the_same_calls(module, signatures):
    pytest.importorskip(surface.OPTIONAL_MODULES[module])
    assert_compatible(signatures, surface.signatures([module]))


def test_released_flags_keep_their_defaults(released):
    present = surface.flags()
    assert {name: present.get(name) for name in released["flags"]} == released["flags"]


@pytest.mark.filterwarnings("ignore")
def test_released_json_keys_are_still_printed(released):
    present = surface.json_keys(released["json_keys"])
    for line, keys in released["json_keys"].items():
        assert set(keys) - set(present[line]) == set(), line


def test_public_names_report_the_package_as_their_module():
    """New pickles then name `lowdim`, and survive any later move."""
    assert {getattr(lowdim, name).__module__ for name in lowdim.__all__} == {"lowdim"}


@pytest.mark.parametrize("name", _moved_names._PRIVATE_HOMES)
def test_each_private_class_that_old_pickles_name_is_found(name):
    assert isinstance(pickle.loads(f"clowdim.projections.operator\n{name}\n.".encode()), type)


@pytest.mark.parametrize("group", ["", "._reduction", "._applications", "._store"])
def test_each_name_that_a_package_offers_can_be_imported(group):
    package = importlib.import_module(f"lowdim{group}")
    # `lowdim.torch` needs PyTorch, and so has its tests in `make tensors`.
    for name in homes_of_names(package.__name__).keys() - {"torch"}:
        assert hasattr(package, name)
    assert not hasattr(package, "unheard_of")
