"""The result of a reduction, and the steps that choose its map and judge it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from lowdim._core.arguments import whole_number
from lowdim._core.errors import warn
from lowdim._core.metrics import Metric
from lowdim._core.passes import Passes
from lowdim._core.public_names import public
from lowdim._core.rows import Rows
from lowdim._core.types import Array
from lowdim._reduction.checking.report import (
    Report,
    advise,
    advise_if_no_smaller,
    describe_distances,
)
from lowdim._reduction.planning.method_choice import Request, Shape
from lowdim._reduction.planning.methods import Basis
from lowdim._reduction.planning.plan import Plan, with_plan
from lowdim._reduction.projections.base import Projection, with_provenance

if TYPE_CHECKING:
    from lowdim._reduction.fitting.recall_search import RecallFit

# Keeping more than this share of the dimensions is hardly worth it.
_POOR_SHARE_KEPT = 3 / 4


@public
@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """Reduced points, with the map that made them, its promise and what the check found.

    Attributes
    ----------
    points : ndarray of shape (n, k)
        The reduced rows.
    projection : Projection
        The map, which puts later rows in the same space and can be saved to a file.
    plan : Plan
        The promise, with the dimension and the method that keep it.
    report : Report or None
        What the check found, or None if there was no check.
    reference : ndarray or None
        If the basis is "sampled", the numbers of the reference rows, which are the rows to which
        the promised distances are measured.
    """

    points: Array
    projection: Projection
    plan: Plan
    report: Report | None
    _advice: str = ""
    reference: Array | None = None

    @property
    def basis(self) -> Basis:
        """The plan's basis, or "certified" if every pair was checked and is within eps."""
        return basis_of(self.plan, self.report)

    def __repr__(self) -> str:
        checked = self.report or "The result was not checked."
        return f"{self.plan}\n{checked}\n{self._advice}".rstrip()

    def _repr_html_(self) -> str:
        checked = self.report._repr_html_() if self.report else "<p>The result was not checked.</p>"
        advice = f"<p>{self._advice}</p>" if self._advice else ""
        return self.plan._repr_html_() + checked + advice


def advise_on_size(report: Report | None, d: int, k: int, is_sparse: bool) -> str:
    """Return advice if going from d dimensions to k saves little or nothing, and else "".

    `is_sparse` says whether the original rows were sparse.
    """
    advice = advise_if_no_smaller(report, is_sparse)
    if advice:
        return advice
    if is_sparse or not _POOR_SHARE_KEPT * d < k <= d:
        return ""
    return (
        "That saves less than a quarter. For dense rows such as embeddings, compress saves far "
        "more: it keeps every dimension, in a few bits each."
    )


def basis_of(plan: Plan, report: Report | None) -> Basis:
    """Return the kind of evidence behind a result: "certified", or else the plan's basis.

    A promise about the distances among these rows is certified if a check of every pair passed. The
    other promises are about new rows, which no check of these rows can certify.
    """
    if plan.promise == "distances" and report is not None and report.exhaustive and report.ok:
        return "certified"
    return plan.basis


def planned_map(
    request: Request, shape: Shape, n: int | None, seed: int
) -> tuple[Projection, Plan]:
    """Return a random map and its plan. If `n` is given, it counts the rows still to come too."""
    if n is not None:
        if whole_number("n", n, 0) < shape.n:
            raise ValueError(f"n={n:,} counts all the rows, and X alone has {shape.n:,}. Raise it.")
        shape = shape._replace(n=n)
    plan = request.plan_for(shape)
    return plan.projection(seed=seed), plan


def map_for_recall(
    passes: Passes,
    recall: float,
    request: Request,
    n: int | None,
    seed: int,
    *,
    metric: Metric = "l2",
    queries: Rows | None = None,
) -> "RecallFit":
    """Search for the smallest map that keeps a recall.

    The map carries its plan. Without given queries it also carries the recall floors by which a
    drift in later rows is noticed. `n` is taken only to refuse it, along with the other arguments
    that would fix the dimensions.
    """
    # Fitting is slow to import, and a plan for an eps needs none of it.
    from lowdim._reduction.fitting.recall_drift import recall_floors
    from lowdim._reduction.fitting.recall_search import fit_for_recall

    others = {"eps": request.eps, "k": request.k, "n": n, "squared": request.squared or None}
    for name, value in others.items():
        if value is not None:
            raise ValueError(
                f"recall chooses the dimensions by measuring these rows, so it takes no {name}."
            )
    fit = fit_for_recall(passes, recall, request, seed, metric=metric, queries=queries)
    projection = with_plan(fit.projection, fit.plan, passes.n)
    if queries is None:
        floors = recall_floors(projection, fit.plan, fit.queries, fit.mean_recall)
        projection = with_provenance(projection, recall_floors=floors)
    return fit._replace(projection=projection)


def warn_if_failed(report: Report) -> None:
    """Warn, with the likely cause, if the check found a distance outside eps."""
    if report.ok is False:
        warn(f"The check failed. {describe_distances(report)} {advise(report)}")
