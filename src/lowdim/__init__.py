"""Fast random projection that tells you how well the distances survived.

Start with `reduce`, which plans a dimension, projects and checks the result. The names in
`__all__` are the public interface; all other modules are private.
"""

from typing import TYPE_CHECKING

from lowdim._core.lazy_imports import import_on_first_use as _import_on_first_use
from lowdim._moved_names import register_former_modules as _register_former_modules

__version__ = "0.3.0"

_register_former_modules()

if TYPE_CHECKING:
    from lowdim import distributed as distributed
    from lowdim import estimators as estimators
    from lowdim import geometry as geometry
    from lowdim import integrations as integrations
    from lowdim import random_projection as random_projection
    from lowdim import torch as torch
    from lowdim._applications import (
        LSH,
        Codec,
        Compressed,
        CompressionReport,
        CountMin,
        CountSketch,
        Duplicates,
        FrequentItems,
        HeavyHitters,
        MinHash,
        NormSketch,
        SimHash,
        compress,
        near_duplicates,
    )
    from lowdim._core.errors import CorruptionError, IdError
    from lowdim._core.stacked_rows import hstack
    from lowdim._jobs.dataset import Dataset, read
    from lowdim._loading import load
    from lowdim._reduce import reduce
    from lowdim._reduction import (
        Gaussian,
        Hadamard,
        Orthogonal,
        Plan,
        PrincipalComponents,
        Projection,
        Reduction,
        Report,
        Sign,
        Sparse,
        Subspace,
        pca,
        plan,
        tighten,
        verify,
    )
    from lowdim._store import Collection, Hits, Index, Records

__all__ = [
    "LSH",
    "Codec",
    "Collection",
    "Compressed",
    "CompressionReport",
    "CorruptionError",
    "CountMin",
    "CountSketch",
    "Dataset",
    "Duplicates",
    "FrequentItems",
    "Gaussian",
    "Hadamard",
    "HeavyHitters",
    "Hits",
    "IdError",
    "Index",
    "MinHash",
    "NormSketch",
    "Orthogonal",
    "Plan",
    "PrincipalComponents",
    "Projection",
    "Records",
    "Reduction",
    "Report",
    "Sign",
    "SimHash",
    "Sparse",
    "Subspace",
    "compress",
    "hstack",
    "load",
    "near_duplicates",
    "pca",
    "plan",
    "read",
    "reduce",
    "tighten",
    "verify",
]

if not TYPE_CHECKING:
    __getattr__ = _import_on_first_use(__name__)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
