"""Picks the kernel module for this CPU."""

import importlib
import os
from typing import TYPE_CHECKING

from lowdim._core import _kernels_baseline


def _choose_isa() -> str:
    supported = _kernels_baseline.supported_isas()
    wanted = os.environ.get("LOWDIM_ISA") or supported[-1]
    if wanted not in supported:
        raise ValueError(
            f"LOWDIM_ISA is {wanted!r}, which this CPU cannot run. "
            f"Unset it, or choose from {', '.join(supported)}."
        )
    return wanted


ISA = _choose_isa()

if TYPE_CHECKING:
    from lowdim._core import _kernels_baseline as kernels
else:
    kernels = importlib.import_module(f"lowdim._core._kernels_{ISA}")

__all__ = ["ISA", "kernels"]
