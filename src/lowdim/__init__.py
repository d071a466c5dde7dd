"""Fast random projection that tells you how well the distances survived.

Start with `reduce`, which plans a dimension, projects and checks the result. The names in
`__all__` are the public interface; all other modules are private.
"""

from typing import TYPE_CHECKING

from lowdim._lazy_imports import resolve as _resolve
from lowdim._moved_names import keep_former_modules as _keep_former_modules

__version__ = "0.2.0"

_keep_former_modules()

if TYPE_CHECKING:
    from lowdim import distributed as distributed
    from lowdim import estimators as estimators
    from lowdim import geometry as geometry
    from lowdim import random_projection as random_projection
    from lowdim._core.errors import CorruptionError, IdError
    from lowdim._core.stacked_rows import hstack
    from lowdim._loading import load
    from lowdim.checking.report import Report
    from lowdim.checking.verify import verify
    from lowdim.collection.collection import Collection
    from lowdim.collection.results import Hits, Records
    from lowdim.compression.codec import Codec
    from lowdim.compression.compress import Compressed, compress
    from lowdim.compression.report import CompressionReport
    from lowdim.files.reading import Dataset, read
    from lowdim.fitting.principal.pca import PrincipalComponents, pca
    from lowdim.planning.plan import Plan, plan
    from lowdim.projections.base import Projection
    from lowdim.projections.gaussian import Gaussian
    from lowdim.projections.hadamard import Hadamard
    from lowdim.projections.orthogonal import Orthogonal
    from lowdim.projections.sign import Sign
    from lowdim.projections.sparse import Sparse
    from lowdim.projections.subspace import Subspace
    from lowdim.reduction.reduce import Reduction, reduce
    from lowdim.reduction.tighten import tighten
    from lowdim.search.index import Index
    from lowdim.similarity.lsh import LSH
    from lowdim.similarity.matching import Duplicates
    from lowdim.similarity.minhash import MinHash
    from lowdim.similarity.near_duplicates import near_duplicates
    from lowdim.similarity.simhash import SimHash
    from lowdim.sketches.counting import CountMin, CountSketch, NormSketch
    from lowdim.sketches.frequent_items import FrequentItems
    from lowdim.sketches.heavy_hitters import HeavyHitters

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

# Each name is imported on first use, which keeps `import lowdim` instant.
_HOMES = {
    "CountMin": "lowdim.sketches.counting:CountMin",
    "CountSketch": "lowdim.sketches.counting:CountSketch",
    "Dataset": "lowdim.files.reading:Dataset",
    "Duplicates": "lowdim.similarity.matching:Duplicates",
    "FrequentItems": "lowdim.sketches.frequent_items:FrequentItems",
    "Gaussian": "lowdim.projections.gaussian:Gaussian",
    "Hadamard": "lowdim.projections.hadamard:Hadamard",
    "HeavyHitters": "lowdim.sketches.heavy_hitters:HeavyHitters",
    "Index": "lowdim.search.index:Index",
    "LSH": "lowdim.similarity.lsh:LSH",
    "MinHash": "lowdim.similarity.minhash:MinHash",
    "NormSketch": "lowdim.sketches.counting:NormSketch",
    "Orthogonal": "lowdim.projections.orthogonal:Orthogonal",
    "Plan": "lowdim.planning.plan:Plan",
    "Projection": "lowdim.projections.base:Projection",
    "Reduction": "lowdim.reduction.reduce:Reduction",
    "Report": "lowdim.checking.report:Report",
    "Sign": "lowdim.projections.sign:Sign",
    "SimHash": "lowdim.similarity.simhash:SimHash",
    "Sparse": "lowdim.projections.sparse:Sparse",
    "Subspace": "lowdim.projections.subspace:Subspace",
    "hstack": "lowdim._core.stacked_rows:hstack",
    "load": "lowdim._loading:load",
    "near_duplicates": "lowdim.similarity.near_duplicates:near_duplicates",
    "plan": "lowdim.planning.plan:plan",
    "read": "lowdim.files.reading:read",
    "reduce": "lowdim.reduction.reduce:reduce",
    "tighten": "lowdim.reduction.tighten:tighten",
    "verify": "lowdim.checking.verify:verify",
    "Codec": "lowdim.compression.codec:Codec",
    "Collection": "lowdim.collection.collection:Collection",
    "CorruptionError": "lowdim._core.errors:CorruptionError",
    "Hits": "lowdim.collection.results:Hits",
    "IdError": "lowdim._core.errors:IdError",
    "Records": "lowdim.collection.results:Records",
    "Compressed": "lowdim.compression.compress:Compressed",
    "CompressionReport": "lowdim.compression.report:CompressionReport",
    "compress": "lowdim.compression.compress:compress",
    "PrincipalComponents": "lowdim.fitting.principal.pca:PrincipalComponents",
    "pca": "lowdim.fitting.principal.pca:pca",
    "estimators": "lowdim.estimators",
    "random_projection": "lowdim.random_projection",
    "integrations": "lowdim.integrations",
    "geometry": "lowdim.geometry",
    "distributed": "lowdim.distributed",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'lowdim' has no attribute {name!r}")
        globals()[name] = _resolve(_HOMES[name])
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
