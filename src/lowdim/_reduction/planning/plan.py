"""`plan`, which turns an error into a number of dimensions or back, and the `Plan` that it gives.

The Johnson-Lindenstrauss lemma (1984) says that a random linear map to k = O(log(n) / eps^2)
dimensions keeps all distances among n points within a factor of 1 +- eps. A plan has the least such
k that each method's tail bound allows; promises.py finds it.
"""

from dataclasses import asdict, dataclass, field
from types import MappingProxyType
from typing import TypeVar

from lowdim._core.arguments import flag, fraction, whole_number
from lowdim._core.container import kind_of
from lowdim._core.eps_limits import Band, distortion_of, ratio_limits
from lowdim._core.messages import chance, counted, percent, round_up
from lowdim._core.metrics import METRIC_NAMES, Metric, valid_metric
from lowdim._core.public_names import public
from lowdim._reduction.planning.methods import (
    BASES,
    ROTATIONS,
    Basis,
    Method,
    PromiseKind,
    usual_method,
    valid_method,
)
from lowdim._reduction.planning.promises import PairBound
from lowdim._reduction.planning.sampled_bounds import SAMPLED_DELTA
from lowdim._reduction.projections.base import (
    COLUMN_LIMIT,
    Projection,
    RandomProjection,
    provenance_of,
    with_provenance,
)
from lowdim._reduction.projections.gaussian import Gaussian
from lowdim._reduction.projections.hadamard import Hadamard
from lowdim._reduction.projections.orthogonal import Orthogonal
from lowdim._reduction.projections.provenance import Coverage
from lowdim._reduction.projections.sign import Sign
from lowdim._reduction.projections.sparse import Sparse

_PROJECTION_CLASSES: dict[str, type[RandomProjection]] = {
    kind_of(kind): kind for kind in (Gaussian, Sign, Orthogonal, Hadamard)
}
_SMALLEST_EPS = 1e-12  # A double's rounding would hide less.
_LARGEST_K = 10**30  # The least eps for more dimensions would be lost in rounding too.
# A plan for a recall promises no eps. Programs have always read this value there, and so it stays.
EPS_OF_RECALL_PLANS = 1.0

_ProjectionT = TypeVar("_ProjectionT", bound=Projection)


@public
@dataclass(frozen=True)
class Plan:
    """A promise: with probability 1 - delta, k dimensions keep all pairs of n points within eps.

    Attributes
    ----------
    promise : {"distances", "coverage", "recall"}
        The kind of promise. "distances" is the promise above, and the other two are described under
        `coverage` and `recall`.
    n, d, k, eps, delta, squared, method
        These are as in `plan`. An eps of 1 or more, which a tiny k gives, limits only how far
        distances grow.
    basis : {"proved", "calibrated", "certified", "sampled"}
        What the promise rests on: a theorem, tails measured on the hardest inputs known, or (from
        `tighten`) a check of every pair or of held-out rows.
    nonzeros : int or None
        The number of non-zero entries in each column of a sparse map.
    coverage : float or None
        The promise "coverage" is that, with confidence 1 - delta, this share of new rows have all
        their distances to the n reference rows within eps.
    recall : float or None
        The promise "recall" is that, with confidence 1 - delta, new rows keep this share of their
        ten nearest among the n rows, on average. It bounds no distance: its eps of 1, and the
        ratios that follow from it, have no meaning.
    metric : {"l2", "cosine", "dot"}
        The measure by which neighbours are ranked, both before and after the map.
    queries : int or None
        The number of your queries on which the recall was measured. The recall is then promised for
        queries like those. It is None if the promise is for new rows.
    """

    n: int
    d: int | None
    k: int
    eps: float
    delta: float
    squared: bool
    method: str
    basis: Basis
    nonzeros: int | None = None
    coverage: float | None = None
    recall: float | None = None
    metric: Metric = field(default="l2", kw_only=True)
    queries: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        valid_metric(self.metric)

    @property
    def promise(self) -> PromiseKind:
        """The kind of promise that this is: "distances", "coverage" or "recall"."""
        if self.recall is not None:
            return "recall"
        if self.coverage is not None:
            return "coverage"
        return "distances"

    @property
    def min_ratio(self) -> float:
        """The smallest factor by which a distance (not squared) may be multiplied."""
        return ratio_limits(self.eps, self.squared)[0]

    @property
    def max_ratio(self) -> float:
        """The largest factor by which a distance (not squared) may be multiplied."""
        return ratio_limits(self.eps, self.squared)[1]

    @property
    def distortion(self) -> float:
        """The ratio of `max_ratio` to `min_ratio`."""
        return distortion_of(self.min_ratio, self.max_ratio)

    def projection(self, *, seed: int = 0) -> RandomProjection:
        """Return the map that keeps this promise, if the points do not depend on `seed`."""
        if self.method not in BASES or self.promise != "distances":
            raise ValueError("This map was fitted to its data. Use the result's projection.")
        if self.method == "sparse":
            return Sparse(self.d, self.k, seed=seed, nonzeros=self.nonzeros)
        if self.d is None and self.method in ROTATIONS:
            raise ValueError(f"A {self.method} projection needs a width. Give d to plan.")
        return _PROJECTION_CLASSES[self.method](self.d, self.k, seed=seed)

    def __str__(self) -> str:
        if self.promise == "recall":
            claim = self._claim_of_recall()
        elif self.promise == "coverage":
            claim = self._claim_of_coverage()
        else:
            claim = self._claim_of_distances()
        return f"{self._subject()} {claim}."

    def _subject(self) -> str:
        """Return the words that name the map, such as "A sign projection to 9 dimensions"."""
        article = "An" if self.method == "orthogonal" else "A"
        source = "" if self.d is None else f" from {self.d:,}"
        subject = f"{article} {self.method} projection{source} to {counted(self.k, 'dimension')}"
        if self.nonzeros:
            subject += f" with {counted(self.nonzeros, 'non-zero')} a column"
        return subject

    @property
    def _measure(self) -> str:
        return "squared distance" if self.squared else "distance"

    def _claim_of_distances(self) -> str:
        """Return what the map does to every pair, and how surely."""
        distance = f"{self._measure} among {counted(self.n, 'point')}"
        if self.basis == "certified":
            certainty = "(certified, for those points alone)"
            return f"keeps every {distance} within {percent(self.eps)} {certainty}"
        if self.eps == 0:
            return f"is a rotation, and keeps every {distance}"
        certainty = f"with probability {chance(self.delta)} ({self.basis})"
        if self.min_ratio > 0:
            return f"keeps every {distance} within {percent(self.eps)}, {certainty}"
        return (
            f"may shrink a {distance} to nothing, but stretches none "
            f"more than {round_up(1 + self.eps):g} times, {certainty}"
        )

    def _claim_of_coverage(self) -> str:
        assert self.coverage is not None
        return (
            f"keeps all {self._measure}s to {self.n:,} reference rows within {percent(self.eps)} "
            f"for {100 * self.coverage:.10g}% of new rows from the same source, "
            f"with confidence {chance(self.delta)} (sampled)"
        )

    def _claim_of_recall(self) -> str:
        assert self.recall is not None
        whose = "new rows'" if self.queries is None else "new queries'"
        condition = "" if self.queries is None else ", for queries like those given"
        return (
            f"keeps at least {100 * self.recall:.10g}% of {whose} ten nearest among these "
            f"{self.n:,} rows by {METRIC_NAMES[self.metric]}{condition}, "
            f"with confidence {chance(self.delta)} (sampled)"
        )

    def _repr_html_(self) -> str:
        return f"<p>{self}</p>"


@public
def plan(
    n: int,
    eps: float | None = None,
    *,
    k: int | None = None,
    d: int | None = None,
    delta: float = 0.01,
    method: Method = "gaussian",
    squared: bool = False,
) -> Plan:
    """Find the fewest dimensions for an error, or the error for a number of dimensions.

    This is the Johnson-Lindenstrauss lemma with exact constants: a union bound over all the pairs,
    on the tails of each method.

    Parameters
    ----------
    n : int
        The number of points, counting any that will be projected later.
    eps : float in (0, 1), optional
        Every distance is to be kept within a factor of 1 +- eps. Give this or `k`.
    k : int, optional
        The number of output dimensions.
    d : int, optional
        The number of input dimensions. "orthogonal" needs it, and "hadamard" plans a smaller k with
        it.
    delta : float in (0, 1), default 0.01
        The chance that any pair at all breaks the bound.
    method : {"gaussian", "sign", "sparse", "orthogonal", "hadamard", "auto"}, default "gaussian"
        The kind of projection. "auto" is what `reduce` would choose for dense rows of d columns, or
        for named features if d is not given.
    squared : bool, default False
        Whether eps bounds squared distances.

    Returns
    -------
    Plan
        The dimension `k` and the error `eps`. Its `projection()` returns the map.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.plan(10_000, 0.1).k
    2037
    >>> round(lowdim.plan(10_000, k=512).eps, 3)
    0.201
    """
    n = whole_number("n", n, 0)
    d = None if d is None else whole_number("d", d, 1, COLUMN_LIMIT)
    delta = fraction("delta", delta)
    squared = flag("squared", squared)
    method = valid_method(method)
    k = None if k is None else whole_number("k", k, 1, _LARGEST_K)
    if method == "auto":
        method = usual_method(d, k)
    if (eps is None) == (k is None):
        given = "neither" if eps is None else f"both (eps={eps!r}, k={k!r})"
        raise ValueError(f"Give either eps or k, and the plan finds the other; got {given}.")
    if method == "orthogonal" and d is None:
        raise ValueError("The orthogonal method needs d, the number of dimensions in.")

    bound = PairBound.for_points(method, d, n, delta)
    if k is None:
        eps = fraction("eps", eps)
        if eps < _SMALLEST_EPS:
            raise ValueError(f"eps={eps} is lost in rounding. Give at least {_SMALLEST_EPS}.")
        k = bound.least_k(Band.of(eps, squared))
    else:
        if method in ROTATIONS and d is not None and k > d:
            raise ValueError(f"The {method} method cannot give k={k} from d={d}. Lower k.")
        eps = bound.least_eps(k, squared)
    nonzeros = bound.least_nonzeros(k, Band.of(eps, squared)) if method == "sparse" else None
    return Plan(n, d, k, eps, delta, squared, method, BASES[method], nonzeros)


def plan_for_coverage(projection: Projection, coverage: Coverage) -> Plan:
    """Return the promise of a map that was fitted for a coverage, as a plan."""
    return Plan(
        n=coverage.reference_rows,
        d=projection.d,
        k=projection.k,
        eps=coverage.eps,
        delta=SAMPLED_DELTA,
        squared=coverage.squared,
        method="tightened",
        basis="sampled",
        coverage=coverage.share,
    )


def plan_of(projection: Projection, n: int, delta: float, squared: bool) -> Plan | None:
    """Return what an existing map promises for n points, or None if it promises nothing.

    A fitted map promises something of new points only if it was fitted for a coverage.
    """
    coverage = provenance_of(projection).coverage
    if coverage is not None:
        return plan_for_coverage(projection, coverage)
    method = projection.method
    if method not in BASES:
        return None
    nonzeros = projection.nonzeros if isinstance(projection, Sparse) else None
    bound = PairBound.for_points(method, projection.d, n, delta)
    eps = bound.least_eps(projection.k, squared, nonzeros)
    return Plan(n, projection.d, projection.k, eps, delta, squared, method, BASES[method], nonzeros)


def with_plan(projection: _ProjectionT, promised: Plan, rows: int) -> _ProjectionT:
    """Return the same map, recording its plan and how many rows have been projected under it.

    Both are saved with the map, so that later rows are counted with these and held to the plan.
    """
    fields = asdict(promised)
    # Earlier releases refuse a plan with a field that they lack, so defaults are left out.
    for name, default in (("recall", None), ("metric", "l2"), ("queries", None)):
        if fields[name] == default:
            del fields[name]
    plan_fields = MappingProxyType(fields)
    return with_provenance(projection, plan_fields=plan_fields, rows=rows, metric=promised.metric)


def recorded_plan(projection: Projection) -> Plan | None:
    """Return the plan that `with_plan` recorded, or None if the map has none."""
    fields = provenance_of(projection).plan_fields
    return None if fields is None else Plan(**fields)
