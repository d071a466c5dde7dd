"""Fast random projection that tells you how well the distances survived.

Start with `reduce`, which plans a dimension, projects and checks the result. The names in
`__all__` are the public interface; all other modules are private.
"""

from typing import TYPE_CHECKING

from lowdim._names import resolve as _resolve

__version__ = "0.1.0"

if TYPE_CHECKING:
    from lowdim import estimators as estimators
    from lowdim import geometry as geometry
    from lowdim import random_projection as random_projection
    from lowdim._loading import load
    from lowdim.checking.report import Report
    from lowdim.checking.verify import verify
    from lowdim.files.reading import Dataset, read
    from lowdim.planning.plan import Plan, plan
    from lowdim.projections.base import Projection
    from lowdim.projections.gaussian import Gaussian
    from lowdim.projections.hadamard import Hadamard
    from lowdim.projections.orthogonal import Orthogonal
    from lowdim.projections.sign import Sign
    from lowdim.projections.sparse import Sparse
    from lowdim.projections.subspace import Subspace
    from lowdim.reduction.reduce import Reduction, reduce
    from lowdim.reduction.tightening.tighten import tighten

__all__ = [
    "Dataset",
    "Gaussian",
    "Hadamard",
    "Orthogonal",
    "Plan",
    "Projection",
    "Reduction",
    "Report",
    "Sign",
    "Sparse",
    "Subspace",
    "load",
    "plan",
    "read",
    "reduce",
    "tighten",
    "verify",
]

# Each name is imported on first use, which keeps `import lowdim` instant.
_HOMES = {
    "Dataset": "lowdim.files.reading:Dataset",
    "Gaussian": "lowdim.projections.gaussian:Gaussian",
    "Hadamard": "lowdim.projections.hadamard:Hadamard",
    "Orthogonal": "lowdim.projections.orthogonal:Orthogonal",
    "Plan": "lowdim.planning.plan:Plan",
    "Projection": "lowdim.projections.base:Projection",
    "Reduction": "lowdim.reduction.reduce:Reduction",
    "Report": "lowdim.checking.report:Report",
    "Sign": "lowdim.projections.sign:Sign",
    "Sparse": "lowdim.projections.sparse:Sparse",
    "Subspace": "lowdim.projections.subspace:Subspace",
    "load": "lowdim._loading:load",
    "plan": "lowdim.planning.plan:plan",
    "read": "lowdim.files.reading:read",
    "reduce": "lowdim.reduction.reduce:reduce",
    "tighten": "lowdim.reduction.tightening.tighten:tighten",
    "verify": "lowdim.checking.verify:verify",
    "estimators": "lowdim.estimators",
    "random_projection": "lowdim.random_projection",
    "geometry": "lowdim.geometry",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'lowdim' has no attribute {name!r}")
        globals()[name] = _resolve(_HOMES[name])
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
