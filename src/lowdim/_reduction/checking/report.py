"""`Report`, the result of a check, and the sentences in which it prints.

The rest of lowdim reads what a report keeps private through `details_of`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from lowdim._core.eps_limits import distortion_of, error_of, ratio_limits
from lowdim._core.messages import byte_size, counted, percent
from lowdim._core.metrics import METRIC_NAMES, Metric
from lowdim._core.public_names import public
from lowdim._core.types import Array
from lowdim._reduction.checking import svg
from lowdim._reduction.checking.figures import Figure, distance_figures, draw_with_matplotlib
from lowdim._reduction.checking.pairs import Tally
from lowdim._reduction.checking.recall_rule import NEIGHBOURS, TIES_WORTH_MENTIONING, Recalls

# Rounding may be to blame for a pair if it moves a row by this share of the change that eps allows.
_SHARE_TO_BLAME_ROUNDING = 1 / 32
_ROUNDING_SLACK = 1e-9  # This keeps a float such as 0.29 from being rounded down to 0.289.


@public
@dataclass(frozen=True)
class Report:
    """The result of a check: how the distances between points changed. It prints in plain words.

    Attributes
    ----------
    eps : float or None
        The bound that was checked.
    squared : bool
        Whether eps bounds squared distances. The ratios below are always of distances that are not
        squared.
    exhaustive : bool
        Whether every pair of the data was checked, and not a sample.
    rows : int
        How many rows were checked against each other.
    pairs : int
        How many pairs were measured. Each has a ratio of its distance after to its distance before.
    identical_pairs : int
        How many pairs of rows were equal to begin with, and so have no ratio.
    violations : int
        How many pairs are outside eps. It is 0 if no eps was given.
    min_ratio, max_ratio : float
        The smallest and the largest ratio. Both are 1 if there are no pairs.
    worst_pair : (int, int) or None
        The rows whose ratio is furthest from 1.
    recall : float or None
        The mean share of a row's true neighbours that are still among its ten nearest. The true
        neighbours are those of its original ten nearest that are strictly nearer than its eleventh.
        The recall is measured among the checked rows, or for given queries among all the rows.
        Among more rows it is usually lower. It is None if no row has a true neighbour.
    metric : {"l2", "cosine", "dot"}
        The measure by which neighbours are ranked, both before and after the map.
    tied : float or None
        The share of the ten nearest neighbours that were left out of the recall as ties.
    cosine_error : float or None
        The largest change in the cosine of a checked pair, to within 0.001. Rows that were all
        zeros have no cosine, and are left out.
    bytes_before, bytes_after : int or None
        The memory that all the rows take before and after, including rows that were not checked.
    """

    eps: float | None
    squared: bool
    exhaustive: bool
    rows: int
    pairs: int
    identical_pairs: int
    violations: int
    min_ratio: float
    max_ratio: float
    worst_pair: tuple[int, int] | None
    # `ReportDetails` describes the private fields. Pickles hold them by these names.
    _tally: Tally = field(repr=False, compare=False)
    recall: float | None = field(default=None, compare=False)
    cosine_error: float | None = field(default=None, compare=False)
    bytes_before: int | None = field(default=None, compare=False)
    bytes_after: int | None = field(default=None, compare=False)
    metric: Metric = field(default="l2", compare=False)
    tied: float | None = field(default=None, compare=False)
    _recalls: Recalls | None = field(default=None, repr=False, compare=False)
    _queries_among: int | None = field(default=None, repr=False, compare=False)

    @property
    def ok(self) -> bool | None:
        """True if every checked pair is within eps, False if not, and None without an eps."""
        return None if self.eps is None else self.violations == 0

    @property
    def distortion(self) -> float:
        """The map's distortion on the checked pairs, which is max_ratio / min_ratio."""
        return distortion_of(self.min_ratio, self.max_ratio)

    def plot(self) -> Any:
        """Draw the histogram of ratios, and distance after against before. Needs Matplotlib.

        Returns
        -------
        matplotlib.figure.Figure
            The two plots.
        """
        return draw_with_matplotlib(_figures_of(self))

    def _repr_html_(self) -> str:
        return f"<p>{' '.join(report_sentences(self))}</p>{figures_as_svg(self)}"

    def __str__(self) -> str:
        return "\n".join(report_sentences(self))


class ReportDetails(NamedTuple):
    """The fields that a report keeps for lowdim's own use, beyond its public ones."""

    tally: Tally  # the histogram of ratios, and the worst and the typical pairs
    recalls: Recalls | None  # each checked row's recall, or each given query's
    queries_among: int | None  # the number of rows that given queries searched; None without any


def details_of(report: Report) -> ReportDetails:
    """Return a report's private fields."""
    return ReportDetails(report._tally, report._recalls, report._queries_among)  # noqa: SLF001


class DataSize(NamedTuple):
    """The size of all the data, of which a check may have seen only a sample."""

    n: int  # the number of rows
    bytes_before: int
    bytes_after: int


def summarise(
    tally: Tally, rows: int, whole: DataSize, eps: float | None, squared: bool, metric: Metric
) -> Report:
    """Return the report on a tally of all the pairs among `rows` rows of the whole data."""
    min_ratio = 1.0
    max_ratio = 1.0
    worst_pair = None
    if len(tally.extremes):
        min_ratio = float(tally.extremes["ratio"][0])
        max_ratio = float(tally.extremes["ratio"][-1])
        worst = _worst_first(tally, squared)[0]
        worst_pair = (int(worst["i"]), int(worst["j"]))
    return Report(
        eps=eps,
        squared=squared,
        exhaustive=rows == whole.n,
        rows=rows,
        pairs=rows * (rows - 1) // 2 - tally.identical,
        identical_pairs=tally.identical,
        violations=tally.violations,
        min_ratio=min_ratio,
        max_ratio=max_ratio,
        worst_pair=worst_pair,
        _tally=tally,
        recall=tally.recalls.mean if tally.recalls else None,
        cosine_error=tally.cosine_error,
        bytes_before=whole.bytes_before,
        bytes_after=whole.bytes_after,
        metric=metric,
        tied=tally.recalls.tied if tally.recalls else None,
        _recalls=tally.recalls,
    )


def with_query_recalls(report: Report, recalls: Recalls, among: int) -> Report:
    """Return the report with the recall of given queries, among so many rows, for its own."""
    return replace(
        report, recall=recalls.mean, tied=recalls.tied, _recalls=recalls, _queries_among=among
    )


def allowed_ratios(report: Report) -> tuple[float, float] | None:
    """Return the least and greatest distance ratio that the report's eps allows, if it has one."""
    return None if report.eps is None else ratio_limits(report.eps, report.squared)


def worst_pairs(report: Report) -> Array:
    """Return the pairs with the most extreme ratios, as `PAIR` records, the worst first."""
    return _worst_first(details_of(report).tally, report.squared)


def _worst_first(tally: Tally, squared: bool) -> Array:
    errors = [error_of(ratio, squared) for ratio in tally.extremes["ratio"].tolist()]
    return tally.extremes[sorted(range(len(errors)), key=errors.__getitem__, reverse=True)]


def _could_miss_neighbours(report: Report) -> bool:
    """Return whether a query had more than ten rows to choose from. If not, it finds them all."""
    queries_among = details_of(report).queries_among
    if queries_among is not None:
        return queries_among > NEIGHBOURS
    other_rows = report.rows - 1
    return report.pairs > 0 and other_rows > NEIGHBOURS


def recall_worth_stating(report: Report) -> float | None:
    """Return the report's recall, or None if there were too few rows for it to mean anything."""
    return report.recall if _could_miss_neighbours(report) else None


def _figures_of(report: Report) -> list[Figure]:
    return distance_figures(details_of(report).tally, allowed_ratios(report))


def figures_as_svg(report: Report) -> str:
    """Return the figures of `Report.plot` as inline SVG, in one HTML element."""
    drawings = [svg.draw(figure) for figure in _figures_of(report)]
    return f"<div>{''.join(drawings)}</div>"


def report_sentences(report: Report) -> list[str]:
    """Return the report's lines: on the distances, then any on the neighbours and the size."""
    lines = [describe_distances(report), _describe_neighbours(report), _describe_size(report)]
    return [line for line in lines if line]


def describe_distances(report: Report) -> str:
    """Say which pairs were checked, how their distances changed, and whether eps held."""
    scope = counted(report.rows, "row")
    if not report.exhaustive:
        scope = f"a sample of {scope}"
    left_out = ""
    if report.identical_pairs:
        left_out = f" Left out: {counted(report.identical_pairs, 'pair')} of identical rows."
    if not report.pairs:
        return f"There are no distances to check among {scope}.{left_out}"

    checked = f"{counted(report.pairs, 'pair')} among {scope}"
    ratios = f"distances were multiplied by {report.min_ratio:.4g} to {report.max_ratio:.4g}"
    if report.eps is None:
        return f"Over {checked}, {ratios}.{left_out}"
    bound = percent(report.eps)
    if report.squared:
        bound += " in squared distance"
    if report.ok:
        return f"No pair is outside {bound}: over {checked}, {ratios}.{left_out}"
    verb = "is" if report.violations == 1 else "are"
    return f"{report.violations:,} of {checked} {verb} outside {bound}: {ratios}.{left_out}"


def _describe_neighbours(report: Report) -> str:
    """Say what became of the nearest neighbours and the cosines, or return "" if nothing did."""
    recall = recall_worth_stating(report)
    cosines = ""
    if report.cosine_error is not None and report.pairs:
        cosines = f"cosine changed by more than {shown_change(report.cosine_error)}."
    ties = _describe_ties(report)
    if recall is None:
        parts = [ties, f"No {cosines}" if cosines else ""]
    else:
        ending = f", and no {cosines}" if cosines else "."
        parts = [_recall_clause(report, recall) + ending, ties]
    return " ".join(part for part in parts if part)


def _recall_clause(report: Report, recall: float) -> str:
    """Say who kept what share of their neighbours, in a sentence that lacks its full stop."""
    share = shown_share(recall)
    nearest = "ten nearest"
    if report.metric != "l2":
        nearest += f" by {METRIC_NAMES[report.metric]}"
    details = details_of(report)
    if details.recalls is None or details.queries_among is None:
        return f"Among those {report.rows:,} rows, {share} of each one's {nearest} were kept"
    queries = counted(len(details.recalls.true), "query", "queries")
    return f"Among all {details.queries_among:,} rows, {queries} kept {share} of their {nearest}"


def _describe_ties(report: Report) -> str:
    """Say how much the recall leaves out as ties, or return "" if that is little."""
    tied = report.tied or 0
    if not _could_miss_neighbours(report) or tied < TIES_WORTH_MENTIONING:
        return ""
    if report.recall is None:
        return "There is no recall to measure, as the ten nearest all tie with the eleventh."
    return (
        f"The recall leaves out {shown_share(tied)} of the places, which tie with "
        "the eleventh nearest."
    )


def _describe_size(report: Report) -> str:
    """Say how the size of the rows in memory changed, or return "" if it is not known."""
    before = report.bytes_before
    after = report.bytes_after
    if not before or not after:
        return ""
    factor = max(before, after) / min(before, after)
    if after == before:
        change = "no smaller"
    elif round(factor, 1) == 1:
        change = "about the same"
    elif after < before:
        change = f"{factor:,.1f} times smaller"
    else:
        change = f"{factor:,.1f} times larger"
    return f"The rows went from {byte_size(before)} to {byte_size(after)}: {change}."


def shown_share(share: float) -> str:
    """Format a share as a percentage, rounded down to 0.1% so that a loss never reads as 100%."""
    return f"{math.floor(1000 * share + _ROUNDING_SLACK) / 10:g}%"


def shown_change(change: float) -> str:
    """Format a change in cosine, rounded up to a multiple of 0.001 so that it stays a bound."""
    thousandths = max(1, math.ceil(1000 * change - _ROUNDING_SLACK))
    return f"{thousandths / 1000:g}"


def advise(report: Report) -> str:
    """Return advice on what to do about a failed check."""
    worst = worst_pairs(report)[0]
    allowed_change = (report.eps or 0) * worst["before"]
    if details_of(report).tally.rounding <= _SHARE_TO_BLAME_ROUNDING * allowed_change:
        return "Try another seed, or more dimensions."
    return (
        f"Rows {worst['i']} and {worst['j']} are so close, beside the size of the values, that "
        "rounding may have moved them: subtract any common offset, or use float64."
    )


def advise_if_no_smaller(report: Report | None, is_sparse: bool) -> str:
    """Return advice if the reduced rows take as much memory as the input did, and otherwise ""."""
    if report is None or not report.bytes_before:
        return ""
    if (report.bytes_after or 0) < report.bytes_before:
        return ""
    if is_sparse:
        return (
            "The result is no smaller than the sparse rows. To search them, an Index takes them "
            "as they are, and loses no neighbour to a projection."
        )
    return (
        "The result is no smaller than the input. For dense rows such as embeddings, compress "
        "saves far more: it keeps every dimension, in a few bits each."
    )
