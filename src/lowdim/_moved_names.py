"""Pickles name modules, so what a release let users pickle stays importable where it was."""

import sys
from types import ModuleType
from typing import Any

from lowdim._lazy_imports import resolve

_MOVED = {
    "lowdim.files.streams": {"FileError": "lowdim.files.transport.streams"},
    "lowdim.fitting.tightening.tighten": {"tighten": "lowdim.reduction.tighten"},
    "lowdim.reduction.tightening": {},
    "lowdim.reduction.tightening.tighten": {"tighten": "lowdim.reduction.tighten"},
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in (homes := _MOVED[self.__name__]):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return resolve(f"{homes[name]}:{name}")


def keep_former_modules() -> None:
    sys.modules.update({name: _FormerModule(name) for name in _MOVED})
