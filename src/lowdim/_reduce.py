"""`reduce`, the main job in one call: plan, project and check.

Its steps are in `_reduction/`. The call stands above them because it also tries compression, to
tell its user when a few bits a dimension would serve better than fewer dimensions.
"""

from dataclasses import replace

from lowdim._core.column_names import names_of
from lowdim._core.inputs import as_rows, as_table
from lowdim._core.metrics import Metric, valid_metric
from lowdim._core.passes import MemoryPasses, Passes
from lowdim._core.public_names import public
from lowdim._core.rows import Rows, SparseRows
from lowdim._core.types import Array, PointsLike
from lowdim._reduction import (
    Check,
    MethodOrPca,
    Plan,
    Projection,
    Reduction,
    Report,
    Request,
    Shape,
    advise_on_size,
    check_rows,
    checked_eps,
    map_for_recall,
    planned_map,
    queries_for,
    valid_check,
    warn_if_failed,
    with_plan,
    with_provenance,
    with_queries,
)

CHECKS = ("sample", "all", "none")


@public
def reduce(
    X: PointsLike,
    eps: float | None = None,
    *,
    k: int | None = None,
    delta: float = 0.01,
    method: MethodOrPca = "auto",
    squared: bool = False,
    check: Check = "sample",
    seed: int = 0,
    recall: float | None = None,
    n: int | None = None,
    metric: Metric = "l2",
    queries: PointsLike | None = None,
) -> Reduction:
    """Reduce rows to as few dimensions as keep their distances or neighbours, and check them.

    It plans the dimensions by the Johnson-Lindenstrauss lemma, applies a random projection, and
    measures what that did. A failed check gives a warning and `report.ok == False`; the seed is
    never redrawn. Unless `k` is given, the result is no wider than X.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The rows, as a dense array, a sparse matrix or a list of {name: weight} dicts.
    eps : float in (0, 1), optional
        Keep every distance within a factor of 1 +- eps. It is 0.1 unless `k` is given.
    k : int, optional
        The number of output dimensions, instead of eps.
    delta : float in (0, 1), default 0.01
        The chance that any pair at all breaks the bound.
    method : str, default "auto"
        The kind of projection, as in `plan`. "auto" takes "sparse" for wide sparse rows, and
        otherwise "hadamard".
    squared : bool, default False
        Whether eps bounds squared distances.
    check : {"sample", "all", "none"} or int, default "sample"
        The pairs to measure. "sample" takes all pairs among 2,000 random rows, and an integer sets
        that number of rows. "all" takes every pair, and "none" skips the check. A check that will
        take over ten seconds warns first.
    seed : int, default 0
        The seed of the random numbers.
    recall : float in (0, 1), optional
        A target to give instead of `eps` or `k`. The result then has the fewest dimensions at which
        new rows like these keep this share of their ten nearest rows in X, with confidence 1 -
        delta. The method "auto" takes the better of a random map and a map fitted to X, and
        `method` may also be "pca". If no reduction reaches the recall, there is a warning and the
        best reduction is returned.
    n : int, optional
        The number of rows to plan for, counting those of X and those still to come.
    metric : {"l2", "cosine", "dot"}, default "l2"
        The measure by which neighbours are ranked, before and after the map, for `recall` and for
        the report. `eps` always bounds Euclidean distances.
    queries : array-like of shape (m, d), optional
        A sample of the queries that you expect, if they are unlike the rows. The promised recall
        and the report's recall are then for these queries, among all the rows.

    Returns
    -------
    Reduction
        The reduced `points`, with the `projection`, its `plan` and the check's `report`.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> result = lowdim.reduce(np.eye(1000, 5000), eps=0.2)
    >>> result.points.shape, result.report.ok, result.basis
    ((1000, 380), True, 'certified')
    """
    check = valid_check(check, CHECKS)
    metric = valid_metric(metric)
    rows = as_table(X)
    request = Request(eps, k, delta, method, squared)
    query_rows = None if queries is None else queries_for(queries, X, rows)
    if query_rows is not None and recall is None and check == "none":
        raise ValueError('queries serve a recall or the check. Give recall, or no check="none".')

    # Plan. An eps or a k needs only the shape of the rows, and a recall needs a search.
    advice_on_search = ""
    advice_on_bits = ""
    if recall is None:
        projection, plan = planned_map(request, Shape.of(rows), n, seed)
        plan = replace(plan, metric=metric)
    else:
        passes = MemoryPasses(rows)
        fit = map_for_recall(passes, recall, request, n, seed, metric=metric, queries=query_rows)
        projection = fit.projection
        plan = fit.plan
        advice_on_search = fit.advice
        advice_on_bits = _advice_on_bits(passes, recall, metric, query_rows, plan.k, seed)
    projection = with_provenance(projection, column_names=names_of(X))
    projection = with_plan(projection, plan, rows.n)

    # Project.
    points = projection(rows)

    # Check.
    report = None
    if check != "none":
        report = _check(rows, points, query_rows, projection, plan, check, seed)
        warn_if_failed(report)

    is_sparse = isinstance(rows, SparseRows)
    advice_on_size = advice_on_bits or advise_on_size(report, rows.width, plan.k, is_sparse)
    advice = f"{advice_on_search} {advice_on_size}".strip()
    return Reduction(points, projection, plan, report, advice)


def _check(
    rows: Rows,
    points: Array,
    queries: Rows | None,
    projection: Projection,
    plan: Plan,
    check: Check,
    seed: int,
) -> Report:
    """Measure how well the points keep the rows' distances, and any queries' neighbours."""
    eps = checked_eps(plan, rows.dtype)
    after = as_rows(points, "Y")
    report = check_rows(rows, after, eps, plan.squared, check, seed, metric=plan.metric)
    if queries is None:
        return report
    return with_queries(report, rows, after, (queries, as_rows(projection(queries))))


def _advice_on_bits(
    passes: Passes, recall: float, metric: Metric, queries: Rows | None, k: int, seed: int
) -> str:
    """Return a sentence if codes reach the recall in far fewer bytes than k dimensions take."""
    # Compression is slow to import, and a plan for an eps needs none of it.
    from lowdim._applications import advise_on_bits

    return advise_on_bits(passes, recall, metric, queries, k * passes.dtype.itemsize, seed)
