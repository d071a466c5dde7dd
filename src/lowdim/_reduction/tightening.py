"""`tighten`, which fits a map to some rows so that it needs far fewer dimensions than a plan.

The search for a map that is certified on the rows is in fitting/tightening/, and that for a map
that holds for new rows is in fitting/coverage/.
"""

import copy
from collections.abc import Iterator

import numpy as np

from lowdim._core.arguments import flag, fraction, valid_seed
from lowdim._core.column_names import Names, names_of
from lowdim._core.eps_limits import ratio_limits
from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows, as_table
from lowdim._core.passes import MemoryPasses
from lowdim._core.progress import Progress
from lowdim._core.public_names import public
from lowdim._core.rows import Rows, SparseRows
from lowdim._core.types import PointsLike
from lowdim._reduction.checking.checked_rows import CheckedRows
from lowdim._reduction.checking.duration import (
    seconds_for_a_pair,
    seconds_for_all_pairs,
    shown_duration,
)
from lowdim._reduction.checking.report import advise_if_no_smaller
from lowdim._reduction.checking.verify import SAMPLE_ROWS, check_rows
from lowdim._reduction.fitting.coverage.confirming import fit_for_coverage
from lowdim._reduction.fitting.tightening.frame import PrincipalFrame
from lowdim._reduction.fitting.tightening.search import EXPECTED_PASSES, CertifiedMap, MapSearch
from lowdim._reduction.planning.method_choice import Request, Shape
from lowdim._reduction.planning.plan import Plan, with_plan
from lowdim._reduction.projections.base import Projection, with_provenance
from lowdim._reduction.projections.subspace import Subspace
from lowdim._reduction.reducing import Reduction

_LONG_SECONDS = 120  # A longer search is announced, or a user would think that it hangs.
_WITH_REDUCED_ROWS = 1.4  # Comparing the reduced rows too multiplies the time by about this.
_MOST_ROWS_UNTIMED = 4 * SAMPLE_ROWS  # So few rows are never slow enough to announce.
_FINEST_TOLERANCE = 1e-15  # A subspace with this tolerance keeps all but float64's own rounding.
_FALLBACK_SEEDS = 3  # Each seed's map fails with chance delta, so all three hardly ever do.
_FOR_NEW_ROWS = "For a map that also holds for new rows, give coverage=0.99."
_SOME_OUTSIDE = "The promise allows a few rows to have a distance outside."


@public
def tighten(
    X: PointsLike | Rows,
    eps: float = 0.1,
    *,
    squared: bool = False,
    seed: int = 0,
    coverage: float | None = None,
) -> Reduction:
    """Find a map to few dimensions that keeps every distance of this data within eps.

    It keeps the top principal directions, projects the rest at random, and adjusts the result
    for the worst pairs. Without `coverage`, the certificate covers the rows of X alone: the map
    takes new rows, but promises nothing for them. In that case `tighten` checks all pairs about ten
    times, and warns first if that will take minutes.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The rows, as a dense array, a sparse matrix or a list of {name: weight} dicts.
    eps : float in (0, 1), default 0.1
        Every distance is to be kept within a factor of 1 +- eps.
    squared : bool, default False
        Whether eps bounds squared distances.
    seed : int, default 0
        The seed of the random numbers.
    coverage : float in (0, 1), optional
        Give this to fit a map for future rows instead, in linear time. With confidence 0.99, this
        share of new rows from the same source have all their distances to the reference rows within
        eps. The reference rows are X, or a sample of at least 10,000 of its rows that the result's
        `reference` lists.

    Returns
    -------
    Reduction
        The result, which has no more dimensions than `reduce` needs. Its basis is "certified", or
        "sampled" if `coverage` was given.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> X = np.random.default_rng(0).normal(size=(200, 300)) / np.arange(1, 301)
    >>> result = lowdim.tighten(X, 0.2)
    >>> result.basis, result.points.shape[1] < lowdim.reduce(X, 0.2).points.shape[1] / 3
    ('certified', True)
    """
    eps = fraction("eps", eps)
    squared = flag("squared", squared)
    seed = valid_seed(seed)
    if coverage is None:
        return _for_these_rows(as_table(X), names_of(X), eps, squared, seed)
    return _for_new_rows(MemoryPasses(X), eps, squared, fraction("coverage", coverage), seed)


def _for_these_rows(rows: Rows, names: Names, eps: float, squared: bool, seed: int) -> Reduction:
    """Return the rows under the smallest map found that passes a check of all their pairs."""
    # The plan for a random map gives the most dimensions to consider, and a map to fall back on.
    planned = Request(eps=eps, squared=squared).fastest(Shape.of(rows))
    if not rows.n:
        raise ValueError("X has no rows, so there is nothing to fit a map to.")
    rows.require_finite()
    _announce_if_long(rows)
    best = _smallest_map(rows, planned, seed)
    if best is None and rows.dtype == np.float32:
        warn("Some rows are too close together for float32, so the points are float64.")
        rows = copy.copy(rows)
        rows.dtype = np.dtype(np.float64)  # Blocks are then read, and projected, in float64.
        best = _smallest_map(rows, planned, seed)
    if best is None:
        raise ValueError(
            f"No map keeps eps={eps:g}: some rows are so close, beside the size of their values, "
            "that rounding moves them. Subtract any common offset, or merge such rows."
        )
    certificate = Plan(
        n=rows.n,
        d=planned.d,
        k=best.projection.k,
        eps=eps,
        delta=0.0,
        squared=squared,
        method="tightened",
        basis="certified",
    )
    report = check_rows(rows, as_rows(best.points), eps, squared, "all", announces=False)
    projection = with_provenance(best.projection, column_names=names)
    projection = with_plan(projection, certificate, rows.n)
    advice_on_size = advise_if_no_smaller(report, isinstance(rows, SparseRows))
    advice = f"{advice_on_size} {_FOR_NEW_ROWS}".lstrip()
    return Reduction(best.points, projection, certificate, report, advice)


def _for_new_rows(
    passes: MemoryPasses, eps: float, squared: bool, coverage: float, seed: int
) -> Reduction:
    """Return the rows under the smallest map found whose coverage held-out rows confirm."""
    fit = fit_for_coverage(passes, eps, squared, coverage, seed)
    points = fit.projection(passes.rows)
    report = check_rows(passes.rows, as_rows(points), eps, squared, "sample", seed)
    advice = advise_if_no_smaller(report, passes.is_sparse)
    if not report.ok:
        advice = f"{_SOME_OUTSIDE} {advice}".rstrip()
    return Reduction(points, fit.projection, fit.plan, report, advice, fit.reference)


def _announce_if_long(rows: Rows) -> None:
    """Warn if the search's passes over all pairs of these rows will take minutes."""
    if rows.n <= _MOST_ROWS_UNTIMED:
        return
    per_pair = _WITH_REDUCED_ROWS * seconds_for_a_pair(CheckedRows.of(rows))
    seconds = EXPECTED_PASSES * seconds_for_all_pairs(rows.n, per_pair)
    if seconds > _LONG_SECONDS:
        warn(
            f"Certifying all pairs of {rows.n:,} rows may take about {shown_duration(seconds)}. "
            "With coverage=0.99, or with reduce, the time is linear in the rows."
        )


def _smallest_map(rows: Rows, planned: Plan, seed: int) -> CertifiedMap | None:
    """Return the smallest map found that keeps the plan's eps, or None if rounding breaks all."""
    # The frame holds the rows' principal directions. Rows on one line need no search, as an exact
    # map among the fallbacks has one dimension.
    frame = PrincipalFrame(rows, planned, seed)
    if frame.rank > 1:
        limits = ratio_limits(planned.eps, planned.squared)
        with Progress("Tightening", None, "pairs") as progress:
            best = MapSearch(rows, frame, limits, progress).run(planned.k, seed)
        if best is not None:
            return best
    for projection in _fallback_maps(rows, frame.rank, planned, seed):
        points = projection(rows)
        after = as_rows(points)
        report = check_rows(rows, after, planned.eps, planned.squared, "all", announces=False)
        if report.ok:
            return CertifiedMap(projection, points)
    return None


def _fallback_maps(rows: Rows, rank: int, planned: Plan, seed: int) -> Iterator[Projection]:
    """Yield maps that only rounding or very bad luck can fail: exact ones, and then the plan's.

    `rank` is the numerical rank that was found for the rows. The exact maps are onto the subspace
    that the rows span, and are tried only if that has no more dimensions than the plan.
    """
    if rank <= planned.k:
        for tol in (None, _FINEST_TOLERANCE):
            exact = Subspace.fit(rows, tol=tol)
            if exact.k <= planned.k:
                yield exact
    for attempt in range(_FALLBACK_SEEDS):
        yield planned.projection(seed=(seed + attempt) % 2**64)
