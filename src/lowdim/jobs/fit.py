"""Fits maps to files of any size, in a few passes."""

from lowdim._core.passes import MemoryPasses, Passes
from lowdim.files.joined_inputs import JoinedInputs
from lowdim.fitting.coverage.confirming import cover
from lowdim.fitting.principal.pca import Fit, fit_pca
from lowdim.fitting.recall_search import Curve, fit_for_recall
from lowdim.jobs.passes import FilePasses
from lowdim.jobs.saved_map import SavedMap
from lowdim.planning.method_choice import DEFAULT_EPS, Request

_MOST_GATHERED_ENTRIES = 10_000_000  # So many take about as much memory as the fit itself.


def covering_map(joined: JoinedInputs, request: Request, coverage: float, seed: int) -> SavedMap:
    found = cover(FilePasses(joined), request.eps or DEFAULT_EPS, request.squared, coverage, seed)
    return SavedMap(found.projection, found.plan)


def principal_map(joined: JoinedInputs, k: int, seed: int) -> Fit:
    """Rows are gathered if they are sparse and few, or if working on their side is quicker."""
    input: Passes = FilePasses(joined)
    entries = (joined.nonzeros_per_row or 0) * input.n
    if entries <= _MOST_GATHERED_ENTRIES if input.is_sparse else input.n < input.d:
        input = MemoryPasses(joined.gather(with_columns=False).rows)
    return fit_pca(input, k, seed=seed)


def recall_map(
    joined: JoinedInputs, request: Request, recall: float, seed: int, *, with_curves: bool
) -> tuple[SavedMap, dict[str, Curve]]:
    passes = FilePasses(joined)
    found = fit_for_recall(passes, recall, request, seed)
    return SavedMap(found.projection, found.plan), found.curves(passes) if with_curves else {}
