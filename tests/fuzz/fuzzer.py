"""Fuzzes one target with Atheris: python -m tests.fuzz.fuzzer TARGET FOLDER [LIBFUZZER OPTION...].

The target "parsers" only fills the folder with starting points for parsers.cpp.
"""

import gc
import importlib
import inspect
import sys
from pathlib import Path

import atheris

import lowdim
from lowdim._files.options import READERS
from tests.files.formats.test_formats import FILES
from tests.fuzz import targets

TEXTS = [
    b'name;a;b\r\n"x;""y";1,5;-2e3\r\nz;\xe2\x88\x920,25;7\r\n',
    b'A title\n\nid\tv\n1\t"[1, 2]"\n2\t"[3, 4]"\nTotal\t\n',
    "a,b\n1,2\n3,4\n".encode("utf-16"),
    b"1,2 qid:3 1:0.5 7:1e-320 # note\n",
    b'[{"id": 1, "f": {"a": 1, "b": 2}}, {"id": 2, "f": {"c": 1}}]',
    b"%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n",
    b'{"ids": ["a", "b"],\n "embeddings": [[1, 2], [3, 4]], "usage": {"n": 1}}',
    b'{"columns": ["v0", "v1"], "index": [0, 1], "data": [[1, 2], [3, 4]]}',
    b'{"v0": {"a": 1, "b": 2}, "v1": {"a": 3, "b": 4}, "t": {"a": "x", "b": "y"}}',
    b'{"a": [1, 2], "b": [3, 4]}',
    b"@relation r\n@attribute 'a b' real\n@attribute c {x,y}\n@data\n1,'x' % note\n",
    b"@relation r\n@attribute a real\n@attribute c {x,y}\n@data\n{0 1, 1 y}\n{}\n",
    b'8\0\0\0\0\0\0\0{"e":{"dtype":"F16","shape":[1,2],"data_offsets":[0,4]}}abcd',
    b",A,A\n,0,1\nid,,\nx,0.5,1.5\ny,2.5,3.5\n",
    b"id;v\n7;0.1|0.2\n8;[np.float64(1), np.float64(2)]\n",
    b"the red fox\nthe blue sea\n",
    b"[0.1234567890123456789012, 1.7976931348623157e308]",
]


def starting_points(target):
    if target in ("files", "parsers"):
        ours = [
            data for name, data in FILES.items() if not name.endswith(("parquet", "arrow", "h5ad"))
        ]
        return [b"\0\0" + data for data in ours + TEXTS]
    if target == "collections":
        return list(targets.collection_parts())
    saved = [path.read_bytes() for path in Path(__file__).parents[1].glob("saved/*/*.lowdim")]
    return saved if target == "container" else list(map(targets.unsealed, saved))


def instrument():
    """Atheris's own import hook passes over an editable install, and would leave it unguided."""
    for address in filter(None, READERS.values()):
        importlib.import_module("lowdim._files.formats." + address.partition(":")[0])
    for name in lowdim.__all__:
        getattr(lowdim, name)
    source = str(Path(lowdim.__file__).parent)
    for function in filter(inspect.isfunction, gc.get_objects()):
        if function.__code__.co_filename.startswith(source):
            atheris.instrument_func(function)


if __name__ == "__main__":
    target, folder, *options = sys.argv[1:]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(starting_points(target)):
        Path(folder, f"start-{number}").write_bytes(data)
    if target != "parsers":
        instrument()
        atheris.Setup([sys.argv[0], folder, *options], targets.TARGETS[target])
        atheris.Fuzz()
