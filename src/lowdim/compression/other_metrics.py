"""How a codec's recall, which is stated for Euclidean distance, carries over to other metrics.

Among rows of one length all three metrics give the same order. Among others a cosine can hang on
the direction of a short row, which a code that keeps distances may lose.
"""

from typing import TypeAlias

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows
from lowdim._core.types import Array
from lowdim.checking.neighbourhoods import NEIGHBOURS
from lowdim.compression.codec import Codec
from lowdim.compression.trellis_quantizer import lengths_of

Recalls: TypeAlias = dict[str, float]  # by metric; empty if the rows give no cause to measure
METRIC_NAMES = {"l2": "Euclidean distance", "cosine": "cosine", "dot": "inner product"}
FEWEST_ROWS, MOST_ROWS = 200, 5000  # Among fewer, the ten nearest are no test.
_QUERIES = 128  # which measure a recall to about 0.015
_LIKE_LENGTHS = 0.05  # the standard deviation of lengths, over their mean
_UNLIKE_LENGTHS = 0.4  # Below this, a short row is seldom lost among the long ones' errors.
_NOTABLE_FALL = 0.05  # A sample's own noise explains less.


def length_spread(rows: Array) -> float:
    lengths = lengths_of(rows.astype(np.float64))
    lengths /= lengths.max() or 1
    return float(lengths.std() / (lengths.mean() or 1))


def _true_values(queries: Array, rows: Array, metric: str) -> Array:
    """Lower is nearer. What is the same for all of a query's rows is left out."""
    if metric == "l2":
        centre = rows.mean(axis=0)
        queries, rows = queries - centre, rows - centre
        return np.asarray(np.sum(rows * rows, axis=1) - 2 * queries @ rows.T)
    if metric == "cosine":
        rows = rows / np.maximum(lengths_of(rows), 1e-300)[:, None]
    return np.asarray(-queries @ rows.T)


def recalls_by_metric(codec: Codec, rows: Array) -> Recalls:
    """Of the first rows as queries, among the others."""
    rows = rows[:MOST_ROWS]
    if len(rows) < FEWEST_ROWS or length_spread(rows) < _LIKE_LENGTHS:
        return {}
    count = min(_QUERIES, len(rows) // 4)
    codes = codec._quantizer.encode(as_rows(rows[count:])).codes
    scaled, found = rows / np.float64(abs(rows).max()), {}
    for metric in METRIC_NAMES:
        try:
            estimates = codec.compare(rows[:count], codes, metric=metric)[0]
        except ValueError:  # The values are beyond a float, so an index refuses them too.
            return {}
        chosen = np.argpartition(-estimates if metric == "dot" else estimates, NEIGHBOURS, axis=1)[
            :, :NEIGHBOURS
        ]
        truth = _true_values(scaled[:count], scaled[count:], metric)
        tenth = np.partition(truth, NEIGHBOURS - 1, axis=1)[:, NEIGHBOURS - 1, None]
        found[metric] = float(np.mean(np.take_along_axis(truth, chosen, 1) <= tenth))
    return found


def falls_short(recalls: Recalls, metric: str) -> bool:
    return bool(recalls) and recalls[metric] < recalls["l2"] - _NOTABLE_FALL


def shortfall_sentence(recalls: Recalls, metric: str) -> str:
    remedy = (
        "Scale the rows to length 1 before compressing."
        if metric == "cosine"
        else "Give more bytes."
    )
    return (
        f"The rows differ in length, so in a sample the codes found {recalls[metric]:.0%} of the "
        f"ten nearest by {METRIC_NAMES[metric]}, against {recalls['l2']:.0%} by Euclidean "
        f"distance. {remedy}"
    )


def warn_of_shortfall(recalls: Recalls, metric: str) -> None:
    if falls_short(recalls, metric):
        warn(f"The codec's stated recall does not hold here. {shortfall_sentence(recalls, metric)}")


def warn_if_unmeasured(codec: Codec, codes: Array, metric: str) -> None:
    """For codes whose rows are gone, and were measured by Euclidean distance alone."""
    if metric != "cosine" or len(codes) < FEWEST_ROWS:
        return
    if length_spread(codec.decode(codes[:: len(codes) // FEWEST_ROWS])) > _UNLIKE_LENGTHS:
        warn(
            "The rows differ much in length, so their recall by cosine may be far below the "
            "codec's stated one, which is by Euclidean distance. Scale them to length 1 before "
            "compressing."
        )
