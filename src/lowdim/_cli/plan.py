"""The command `lowdim plan`, which compares what each method can promise."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from lowdim._cli.console import UsageError, show, table
from lowdim._cli.options import Delta, Eps, Json, K, Squared, count
from lowdim._core.messages import chance, counted, percent, round_up

if TYPE_CHECKING:
    from lowdim._reduction import Plan


def plan(
    n: Annotated[int, count("-n", help="How many points.", least=0)],
    eps: Eps = None,
    k: K = None,
    d: Annotated[
        int | None,
        count(
            "-d",
            help="The input's dimensions, with which some methods need fewer.",
        ),
    ] = None,
    delta: Delta = 0.01,
    squared: Squared = False,
    as_json: Json = False,
) -> None:
    """Compare the dimensions, or the errors, of the methods."""
    if (eps is None) == (k is None):
        raise UsageError("Give either --eps or -k, and the plan finds the other.")
    from lowdim._reduction import METHODS, ROTATIONS, plan

    plans = []
    rows = [["method", "k", "eps", "basis", ""]]
    for method in METHODS:
        if method == "auto":
            continue
        if method == "orthogonal" and d is None:
            rows.append([method, "", "", "", "needs -d"])
        elif method in ROTATIONS and k and d and k > d:
            rows.append([method, "", "", "", "k cannot exceed d"])
        else:
            planned = plan(n, eps, k=k, d=d, delta=delta, method=method, squared=squared)
            plans.append(planned)
            rows.append(_table_row(planned, d))
    bound = f"within {percent(eps)}" if eps else "within a factor of 1 +- eps"
    measure = "squared distance" if squared else "distance"
    heading = (
        f"To keep every {measure} among {counted(n, 'point')} {bound}, "
        f"with probability {chance(delta)}:"
    )
    show([heading, "", *table(rows)], [dataclasses.asdict(planned) for planned in plans], as_json)


def _table_row(planned: "Plan", d: int | None) -> list[str]:
    """Return a plan's cells in the table, for rows of d dimensions."""
    remarks = []
    if planned.nonzeros:
        remarks.append(f"{counted(planned.nonzeros, 'non-zero')} a column")
    if d is not None and planned.k >= d:
        remarks.append("no reduction")
    if planned.eps >= 1:
        remarks.append("no lower limit on distances")
    eps = f"{round_up(planned.eps):g}"
    return [planned.method, f"{planned.k:,}", eps, planned.basis, "; ".join(remarks)]
