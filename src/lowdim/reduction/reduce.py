"""Plan, project and check in one call."""

from dataclasses import dataclass
from typing import Any

from lowdim._core.arguments import choice
from lowdim._core.column_names import names_of
from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows, as_table
from lowdim._core.rows import SparseRows
from lowdim._core.types import Array
from lowdim.checking.report import Report, advise
from lowdim.checking.verify import check_rows
from lowdim.planning.method_choice import Request, Shape, checked_eps
from lowdim.planning.plan import Plan
from lowdim.projections.base import Projection

CHECKS = ("sample", "all", "none")


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """Reduced points, with the map that made them, its promise and what the check found.

    Attributes
    ----------
    points : ndarray of shape (n, k)
    projection : Projection
        Puts later rows in the same space, and saves to a file.
    plan : Plan
    report : Report or None
        None if there was no check.
    reference : ndarray or None
        For the basis "sampled", the numbers of the reference rows.
    """

    points: Array
    projection: Projection
    plan: Plan
    report: Report | None
    _advice: str = ""
    reference: Array | None = None

    @property
    def basis(self) -> str:
        """ "certified" if every pair was checked and is within eps, or else the plan's basis."""
        return basis_of(self.plan, self.report)

    def __repr__(self) -> str:
        checked = self.report or "The result was not checked."
        return f"{self.plan}\n{checked}\n{self._advice}".rstrip()

    def _repr_html_(self) -> str:
        checked = self.report._repr_html_() if self.report else "<p>The result was not checked.</p>"
        return self.plan._repr_html_() + checked + f"<p>{self._advice}</p>" * bool(self._advice)


def advise_compressing(d: int, k: int, is_sparse: bool) -> str:
    if is_sparse or not 3 * d < 4 * k <= 4 * d:
        return ""
    return (
        "That saves less than a quarter. For dense rows such as embeddings, compress saves far "
        "more: it keeps every dimension, in a few bits each."
    )


def basis_of(promised: Plan, report: Report | None) -> str:
    is_certified = report is not None and report.exhaustive and report.ok
    return "certified" if is_certified and not promised.coverage else promised.basis


def reduce(
    X: Any,
    eps: float | None = None,
    *,
    k: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    squared: bool = False,
    check: str = "sample",
    seed: int = 0,
) -> Reduction:
    """Shrink points to as few dimensions as keep their distances, and check the result.

    A failed check gives a warning and `report.ok == False`; the seed is never redrawn. Unless
    `k` is given, the result is no wider than X.

    Parameters
    ----------
    X : array-like of shape (n, d)
        Dense, sparse, or a list of {name: weight} rows.
    eps : float in (0, 1), optional
        Keep every distance within a factor of 1 +- eps. It is 0.1 unless `k` is given.
    k : int, optional
        Dimensions out, instead of eps.
    delta : float in (0, 1), default 0.01
        The chance that any pair at all breaks the bound.
    method : str, default "auto"
        A method of `plan`. "auto" takes "sparse" for wide sparse rows, and else "hadamard".
    squared : bool, default False
        Whether eps bounds squared distances.
    check : {"sample", "all", "none"}, default "sample"
        Which pairs to measure: those among 2,000 random rows, every one, or none.
    seed : int, default 0

    Returns
    -------
    Reduction

    Examples
    --------
    >>> result = reduce(np.eye(1000, 5000), eps=0.2)
    >>> result.points.shape, result.report.ok, result.basis
    ((1000, 380), True, 'certified')
    """
    check = choice("check", check, CHECKS)
    rows = as_table(X)
    promised = Request(eps, k, delta, method, squared).plan_for(Shape.of(rows))
    projection = promised.projection(seed=seed)
    projection._column_names = names_of(X)
    points = projection(rows)
    report = None
    if check != "none":
        bound = checked_eps(promised, rows.dtype)
        report = check_rows(rows, as_rows(points, "Y"), bound, promised.squared, check, seed)
        if not report.ok:
            warn(f"The check failed. {report} {advise(report)}")
    advice = advise_compressing(rows.width, promised.k, isinstance(rows, SparseRows))
    return Reduction(points, projection, promised, report, advice)
