"""Imports point down the layout of docs/architecture.md."""

import re
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src" / "lowdim"
LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"estimators", "random_projection"},
    {"distributed"},
    {"jobs"},
    {"search", "similarity", "clustering", "fitting"},
    {"reduction"},
    {"sketches", "checking"},
    {"files"},
    {"planning", "geometry"},
    {"projections"},
    {"_loading", "_lazy_imports", "_moved_names"},
    {"_core"},
]


def test_imports_point_down():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    upward = [
        f"{path.relative_to(SOURCE)} imports {imported}"
        for path in SOURCE.rglob("*.py")
        for imported in re.findall(r"(?:from|import) lowdim\.(\w+)", path.read_text())
        if depth[imported] < depth[path.relative_to(SOURCE).parts[0].removesuffix(".py")]
    ]
    assert upward == []
