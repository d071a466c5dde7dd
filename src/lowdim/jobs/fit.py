"""Fits maps to files of any size, in a few passes."""

from lowdim._core.passes import MemoryPasses, Passes
from lowdim.files.joined_inputs import Collection
from lowdim.fitting.coverage.confirming import cover
from lowdim.fitting.principal.pca import Fit, fit_pca
from lowdim.jobs.passes import FilePasses
from lowdim.jobs.saved_map import SavedMap
from lowdim.planning.method_choice import DEFAULT_EPS, Request

_MOST_GATHERED_ENTRIES = 10_000_000


def covering_map(collection: Collection, request: Request, coverage: float, seed: int) -> SavedMap:
    found = cover(
        FilePasses(collection), request.eps or DEFAULT_EPS, request.squared, coverage, seed
    )
    return SavedMap(found.projection, found.plan)


def principal_map(collection: Collection, k: int, seed: int) -> Fit:
    """Rows are gathered if they are sparse and few, or if working on their side is quicker."""
    input: Passes = FilePasses(collection)
    entries = (collection.nonzeros_per_row or 0) * input.n
    if entries <= _MOST_GATHERED_ENTRIES if input.is_sparse else input.n < input.d:
        input = MemoryPasses(collection.gather(with_columns=False).rows)
    return fit_pca(input, k, seed=seed)
