"""The public class `CompressionReport`, and its restoring from a file or a pickle."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lowdim._applications.compression.codec import Codec, parts_of
from lowdim._applications.compression.other_metrics import (
    RecallsByMetric,
)
from lowdim._applications.compression.recall import Recall
from lowdim._applications.compression.report_details import RecallContext, ReportDetails
from lowdim._applications.compression.size_search import SizeSearch
from lowdim._core.arguments import flag, fraction, real_number, whole_number
from lowdim._core.metrics import METRICS, Metric, valid_metric
from lowdim._core.public_names import public
from lowdim._reduction import (
    draw_with_matplotlib,
)

if TYPE_CHECKING:
    import matplotlib.figure


def _restored_share(saved: Any) -> float | None:
    """Return a saved number clipped to [0, 1], or None if it is None."""
    return None if saved is None else min(1.0, max(0.0, real_number("a recall", saved)))


def _restored_recall(saved: list[Any]) -> Recall:
    given = Recall(*saved)
    return Recall(
        _restored_share(given.mean),
        _restored_share(given.bound),
        whole_number("a count", given.queries, 0),
        whole_number("a count", given.among),
        _restored_share(given.tied),
        flag("is_of_repeated_rows", given.is_of_repeated_rows),
    )


def _restored_search(saved: dict[str, Any], size: int) -> SizeSearch:
    tried = {
        whole_number("a size", each): _restored_recall(recall) for each, recall in saved["tried"]
    }
    return SizeSearch(fraction("a recall", saved["wanted"], allow_one=True), size, tried)


@public
class CompressionReport:
    """A report of what compressing saved, and what it cost. It prints as plain sentences.

    Attributes
    ----------
    bytes_before : int
        The size of the rows as floats.
    bytes_after : int
        The size of the codes and the codec together.
    codec_bytes : int
        The size of the codec.
    error : float
        How far decoding moves held-out rows, as a share of their distance from their mean. Both
        are root mean squares.
    recall : float or None
        The share of their ten nearest rows that queries found from the codes alone. The queries are
        those given to `compress`, or else held-out rows. They are not compressed, so the figure
        does not hold for compressed queries. Rows that tie with the eleventh nearest are left out.
        It is None if there are too few rows, or only ties.
    recall_bound : float or None
        More queries from the same source find at least this share, with confidence 0.99.
    metric : {"l2", "cosine", "dot"}
        The measure by which neighbours are ranked.
    tied : float or None
        The share of the ten nearest neighbours that were left out of the recall as ties. It is None
        if that was not measured.
    basis : str
        The kind of evidence behind `recall_bound`, which is always "sampled".
    """

    basis = "sampled"

    def __init__(
        self,
        codec: Codec,
        rows: int,
        value_bytes: int,
        error: float,
        recall: Recall | Callable[[], Recall | None] | None,
        curve: dict[int, float] | Callable[[], dict[int, float]],
        curve_rows: int,
        by_metric: RecallsByMetric | Callable[[], RecallsByMetric] | None = None,
        context: RecallContext | None = None,
    ) -> None:
        context = context or RecallContext(parts_of(codec).promise.metric)
        self._details = ReportDetails(
            codec, rows, value_bytes, error, recall, curve, curve_rows, by_metric, context
        )

    @property
    def bytes_before(self) -> int:
        return self._details.bytes_before

    @property
    def bytes_after(self) -> int:
        return self._details.bytes_after

    @property
    def codec_bytes(self) -> int:
        return self._details.codec_bytes

    @property
    def error(self) -> float:
        return self._details.error

    @property
    def recall(self) -> float | None:
        recall = self._details.recall
        return recall.mean if recall else None

    @property
    def recall_bound(self) -> float | None:
        recall = self._details.recall
        return recall.bound if recall else None

    @property
    def metric(self) -> Metric:
        return self._details.metric

    @property
    def tied(self) -> float | None:
        recall = self._details.recall
        return recall.tied if recall else None

    def plot(self) -> "matplotlib.figure.Figure":
        """Plot recall against bytes per row, among all the rows and among a sample.

        This needs Matplotlib. A report that was saved before it was ever drawn lacks the sample's
        curve.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.
        """
        if self.recall is None:
            raise ValueError("There is no recall to draw, as the rows are too few or all tie.")
        figure: matplotlib.figure.Figure = draw_with_matplotlib([self._details.figure()])
        return figure

    def _repr_html_(self) -> str:
        return self._details.as_html()

    def __repr__(self) -> str:
        return "\n".join(self._details.sentences())

    @classmethod
    def _restored(cls, *arguments: Any) -> "CompressionReport":
        """Rebuild a pickled report. Released pickles name this method, so it must stay."""
        return restored_report(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        details = self._details
        # A pickle holds plain values, so that it names no private class.
        plain = json.loads(json.dumps(details.saved_fields()))
        return self._restored, (details.codec, details.rows, *plain.values())


def details_of(report: CompressionReport) -> ReportDetails:
    """Return all that a report knows, which its public class keeps private."""
    return report._details  # noqa: SLF001


def restored_report(
    codec: Codec, rows: int, saved: dict[str, Any], recall_for: dict[str, Any] | None = None
) -> CompressionReport:
    """Rebuild a report from the two fields of a saved file, "report" and "recall_for"."""
    recall = saved.get("whole_recall") or saved["recall"]
    by_metric = saved.get("by_metric")
    if by_metric:
        by_metric = {name: real_number("a recall", by_metric[name]) for name in METRICS}
    context = RecallContext(
        valid_metric(recall_for["metric"]) if recall_for else "l2",
        flag("has_given_queries", recall_for["has_given_queries"]) if recall_for else False,
        _restored_search(saved["search"], codec.size) if "search" in saved else None,
        flag("breaks_promise", saved.get("breaks_promise", False)),
    )
    return CompressionReport(
        codec,
        rows,
        whole_number("value_bytes", saved["value_bytes"], 1, 8),
        real_number("error", saved["error"]),
        _restored_recall(recall) if recall else None,
        {whole_number("a size", x): real_number("a recall", y) for x, y in saved["curve"]},
        whole_number("curve_rows", saved["curve_rows"], 0),
        None if by_metric is None else dict(by_metric),
        context,
    )
