"""What compressing saved, and what it cost."""

import io
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arguments import real_number, whole_number
from lowdim._core.caching import cached_property
from lowdim._core.messages import byte_size, chance, counted
from lowdim._core.types import Array
from lowdim.checking import svg
from lowdim.checking.figures import Figure, draw_with_matplotlib
from lowdim.checking.neighbourhoods import NEIGHBOURS
from lowdim.compression.codec import Codec
from lowdim.compression.other_metrics import METRIC_NAMES, Recalls, falls_short, shortfall_sentence
from lowdim.planning.sampled_bounds import SAMPLED_DELTA, least_mean


class Recall(NamedTuple):
    mean: float
    bound: float
    queries: int
    among: int

    @classmethod
    def of(cls, recalls: Array, among: int, delta: float = SAMPLED_DELTA) -> "Recall":
        return cls(float(recalls.mean()), least_mean(recalls, delta), len(recalls), among)


class CompressionReport:
    """What compressing saved, and what it cost. It prints as plain sentences.

    Attributes
    ----------
    bytes_before, bytes_after : int
        Of the rows as floats; and of their codes with the codec.
    codec_bytes : int
    error : float
        How far decoding moves held-out rows, as a share of their distance from their mean. Both
        are root mean squares.
    recall : float or None
        The share of their ten nearest rows, by Euclidean distance, that held-out rows found from
        the codes alone. None if there are too few rows.
    recall_bound : float or None
        New rows from the same source find at least this share, with confidence 0.99.
    basis : str
        "sampled", which is that of the bound.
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
        by_metric: Recalls | Callable[[], Recalls] | None = None,
    ) -> None:
        """The recalls and the curve may be given as the work that finds them."""
        self._given_by_metric = by_metric
        self._codec, self._rows, self._value_bytes, self._error = codec, rows, value_bytes, error
        self._given_recall, self._given_curve, self._curve_rows = recall, curve, curve_rows

    @cached_property
    def _recall(self) -> Recall | None:
        return self._given_recall() if callable(self._given_recall) else self._given_recall

    @cached_property
    def _by_metric(self) -> Recalls | None:
        """In a sample. None if that was not measured."""
        given = self._given_by_metric
        return given() if callable(given) else given

    @property
    def _curve(self) -> dict[int, float]:
        if callable(self._given_curve):
            self._given_curve = self._given_curve()
        return self._given_curve

    @property
    def bytes_before(self) -> int:
        return self._rows * self._codec.d * self._value_bytes

    @property
    def bytes_after(self) -> int:
        return self._rows * self._codec.size + self.codec_bytes

    @cached_property
    def codec_bytes(self) -> int:
        file = io.BytesIO()
        self._codec._write(file)
        return file.tell()

    @property
    def error(self) -> float:
        return self._error

    @property
    def recall(self) -> float | None:
        return self._recall.mean if self._recall else None

    @property
    def recall_bound(self) -> float | None:
        return self._recall.bound if self._recall else None

    def plot(self) -> Any:
        """Draw recall against bytes a row, measured on a sample. Needs Matplotlib.

        A report that was saved before it was ever drawn has only its own size to show.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not self._recall:
            raise ValueError("There are too few rows to measure a recall.")
        return draw_with_matplotlib([self._figure(self._recall)])

    def _figure(self, recall: Recall) -> Figure:
        curve = self._curve or {self._codec.size: recall.mean}
        among = self._curve_rows if self._curve else recall.among
        sizes, recalls = np.array(list(curve), float), np.array(list(curve.values()))
        labels = (f"Recall among {among:,} rows", "bytes a row", "share of the ten nearest found")
        ranges = (0, 1.05 * sizes.max()), (max(0, 1 - 1.15 * (1.005 - recalls.min())), 1.003)
        return Figure(
            *labels, *ranges, sizes, recalls, sizes == self._codec.size, [], is_curve=True
        )

    def _figure_as_svg(self) -> str:
        return svg.draw(self._figure(self._recall)) if self._recall else ""

    def _repr_html_(self) -> str:
        return f"<p>{self}</p>{self._figure_as_svg()}"

    def _sentences(self) -> list[str]:
        codec, ratio = self._codec, self.bytes_before / self.bytes_after
        gain = f"{ratio:.3g} times smaller" if ratio > 1 else "no smaller"
        lines = [
            f"{counted(self._rows, 'row')} of {counted(codec.d, 'dimension')} went from "
            f"{byte_size(self.bytes_before)} to {byte_size(self.bytes_after)}, {gain}: "
            f"{codec.size:,} bytes a row, and {byte_size(self.codec_bytes)} for the codec.",
            f"Decoding moves a row by {100 * self.error:.3g}% of its distance from the mean.",
        ]
        if not (recall := self._recall):
            return [*lines, "There are too few rows to measure a recall."]
        by_metric = self._by_metric or {}
        among = "all the rows" if recall.among == self._rows else f"{recall.among:,} sampled rows"
        return [
            *lines,
            f"From the codes alone, {counted(recall.queries, 'held-out row')} found "
            f"{recall.mean:.1%} of their {min(NEIGHBOURS, recall.among - 1)} nearest among "
            f"{among}, by Euclidean distance. New rows like them find at least "
            f"{math.floor(1e3 * recall.bound) / 10:g}%, with confidence {chance(SAMPLED_DELTA)} "
            "(sampled).",
            *(
                shortfall_sentence(by_metric, each)
                for each in by_metric
                if falls_short(by_metric, each)
            ),
        ]

    def __repr__(self) -> str:
        return "\n".join(self._sentences())

    def _saved(self) -> dict[str, Any]:
        curve = {} if callable(self._given_curve) else self._given_curve
        return {
            "value_bytes": self._value_bytes,
            "error": self._error,
            "recall": self._recall,
            "curve": list(curve.items()),
            "curve_rows": self._curve_rows,
            "by_metric": self._by_metric,
        }

    @classmethod
    def _restored(cls, codec: Codec, rows: int, saved: dict[str, Any]) -> "CompressionReport":
        recall = None
        if saved["recall"]:
            shares = [real_number("a recall", each) for each in saved["recall"][:2]]
            queries, among = (whole_number("a count", each) for each in saved["recall"][2:])
            recall = Recall(min(1, max(0, shares[0])), min(1, max(0, shares[1])), queries, among)
        by_metric = saved.get("by_metric")
        if by_metric:
            by_metric = {name: real_number("a recall", by_metric[name]) for name in METRIC_NAMES}
        return cls(
            codec,
            rows,
            whole_number("value_bytes", saved["value_bytes"], 1, 8),
            real_number("error", saved["error"]),
            recall,
            {whole_number("a size", x): real_number("a recall", y) for x, y in saved["curve"]},
            whole_number("curve_rows", saved["curve_rows"], 0),
            None if by_metric is None else dict(by_metric),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restored, (self._codec, self._rows, self._saved())
