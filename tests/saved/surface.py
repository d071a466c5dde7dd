"""The public surface of one release: its names, their arguments, its flags and its `--json` keys.

`python -m tests.saved.surface` writes `surface-VERSION.json` for the lowdim that is installed. Run
it once for each release. It never replaces a file, as programs were written against each of them.
"""

import enum
import importlib
import inspect
import json
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import lowdim
from lowdim._cli.app import app

PUBLIC_MODULES = [
    "lowdim",
    "lowdim.estimators",
    "lowdim.random_projection",
    "lowdim.geometry",
    "lowdim.distributed",
    "lowdim.integrations.langchain",
]

# These public modules need a large library, which is named beside each.
OPTIONAL_MODULES = {
    "lowdim.torch": "torch",
    "lowdim.integrations.llama_index": "llama_index.core",
    "lowdim.integrations.haystack": "haystack",
}

# Between them, these print every form of JSON record. Each may use the files of those before it.
JSON_COMMANDS = [
    "plan -n 1000 --eps 0.2 -d 500",
    "inspect rows.npy",
    "inspect posts.jsonl",
    "reduce rows.npy -o small.npy -k 20 --save map.lowdim",
    "reduce rows.npy -o again.npy --using map.lowdim",
    "reduce rows.npy -o fitted.npy --recall 0.6",
    "reduce rows.npy -o components.npy -k 5 --method pca",
    "reduce rows.npy -o tight.npy --eps 0.5 --tighten",
    "verify rows.npy small.npy --eps 0.9",
    "reduce rows.npy -o cosine.npy --recall 0.6 --metric cosine --queries rows.npy",
    "compress rows.npy -o codes.lowdim",
    "compress rows.npy -o dot.lowdim --recall 0.6 --metric dot --queries rows.npy",
    "decompress codes.lowdim -o decoded.npy",
    "cluster rows.npy --clusters 3 -o labels.csv",
    "index rows.npy -o index.lowdim",
    "index posts.jsonl --text text -o posts/",
    "inspect index.lowdim",
    "inspect map.lowdim",
    "inspect codes.lowdim",
    "inspect posts",
    "search index.lowdim rows.npy",
    "search index.lowdim rows.npy --measure",
    "search posts --text fox",
    "export posts -o exported.jsonl",
    "sketch keys.txt -o heavy.lowdim",
    "sketch keys.txt --kind frequent -o frequent.lowdim",
    "merge heavy.lowdim heavy.lowdim -o merged.lowdim",
    "query merged.lowdim",
    "query merged.lowdim home",
    "dedup posts.jsonl --column text",
    "dedup posts.jsonl --column text --against posts.jsonl",
]


def mark_of(optional_module):
    """Return the mark of the test run that has this module's library."""
    if optional_module == "lowdim.torch":
        return pytest.mark.tensors
    return pytest.mark.frameworks


def public_objects(module_names=PUBLIC_MODULES):
    """Return each public class and function by its full name."""
    modules = [importlib.import_module(name) for name in module_names]
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules
        for name in module.__all__
    }


def public_members(kind):
    """Return the sorted names of the public members that lowdim itself gives a class."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("lowdim"):
            names.update(vars(base), getattr(base, "__dataclass_fields__", ()))
    # scikit-learn adds the methods that end in "_request".
    names = {name for name in names if not name.endswith("_request")}
    return sorted(name for name in names if name == "__call__" or not name.startswith("_"))


def is_method(kind, name):
    member = getattr(kind, name, None)
    is_cached_property = hasattr(member, "attrname")
    return inspect.isroutine(member) and not is_cached_property


def signature_text(function):
    """Return a signature without its annotations, `self` or private arguments."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        default = parameter.default
        if isinstance(default, enum.Enum):
            default = default.value  # An enum's repr is not Python.
        parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters))


def is_made_by_users(value):
    """Tell whether users call this, as they do not call the classes of results and errors."""
    return value.__name__ not in {
        "Codec",
        "Compressed",
        "CompressionReport",
        "CorruptionError",
        "Dataset",
        "Duplicates",
        "Hits",
        "IdError",
        "Plan",
        "PrincipalComponents",
        "Projection",
        "Records",
        "Reduction",
        "Report",
        "Subspace",
    }


def signatures(module_names=PUBLIC_MODULES):
    """Return the signature of each public name and member, or None where users do not call it."""
    found = {}
    for name, value in public_objects(module_names).items():
        found[name] = signature_text(value) if is_made_by_users(value) else None
        members = public_members(value) if inspect.isclass(value) else []
        for member in members:
            if is_method(value, member):
                found[f"{name}.{member}"] = signature_text(getattr(value, member))
            else:
                found[f"{name}.{member}"] = None
    return found


def flags():
    """Return the default of each command's flags, and the place of each of its arguments."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for place, argument in enumerate(arguments):
            found[f"{name} argument {place + 1}"] = "many" if argument.nargs < 0 else "one"
        for option in command.params:
            if option not in arguments:
                for spelling in option.opts + option.secondary_opts:
                    found[f"{name} {spelling}"] = str(option.default)
    return found


def keys_in(record, prefix=""):
    """Return every key of a JSON value, with those of nested objects as dotted paths."""
    keys = set()
    if isinstance(record, list):
        for item in record:
            keys |= keys_in(item, prefix)
    if isinstance(record, dict):
        for key, value in record.items():
            keys.add(prefix + key)
            keys |= keys_in(value, f"{prefix}{key}.")
    return keys


def write_inputs():
    rng = np.random.default_rng(0)
    np.save("rows.npy", rng.standard_normal((300, 4)) @ rng.standard_normal((4, 60)))
    Path("keys.txt").write_text("home\nlogin\nhome\n")
    texts = ["a red fox in the snow", "the blue sea at dawn", "a red fox in the snow"]
    posts = [{"id": row, "text": text, "vector": [row, 1]} for row, text in enumerate(texts)]
    Path("posts.jsonl").write_text("\n".join(map(json.dumps, posts)))


def json_keys(commands):
    """Run each command with `--json` in an empty folder, and return the keys that it printed."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        for line in commands:
            result = CliRunner().invoke(app, [*shlex.split(line), "--json"], catch_exceptions=False)
            assert result.exit_code == 0, (line, result.stderr)
            records = [json.loads(record) for record in result.stdout.splitlines()]
            found[line] = sorted(keys_in(records))
    return found


if __name__ == "__main__":
    surface = {
        "signatures": signatures(),
        "optional_signatures": {module: signatures([module]) for module in OPTIONAL_MODULES},
        "flags": flags(),
        "json_keys": json_keys(JSON_COMMANDS),
    }
    path = Path(__file__).with_name(f"surface-{lowdim.__version__}.json")
    with open(path, "x", encoding="utf-8") as file:
        json.dump(surface, file, indent=1)
