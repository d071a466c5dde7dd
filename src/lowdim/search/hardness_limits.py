"""Chooses how hard a query may look before it is scanned.

A walk reports some signs of a hard query (HARDNESS in graph.py). A limit on one sends hard queries
to the scan, and also a share of the usual ones, which is its price.
"""

from typing import NamedTuple

import numpy as np

from lowdim._core.types import Array

MOST_SCANNED = 0.4  # of the usual queries. With more, a graph would save too little.
_SHARES = np.append(0, np.geomspace(0.001, MOST_SCANNED, 16))  # that a limit on one sign may scan


class Limits(NamedTuple):
    places: tuple[int, ...]  # in _SHARES, for each sign
    values: Array
    scanned: float  # the share of the usual queries that go to the scan
    recalls: Array  # of each hard kind

    def shortfall(self, wanted: float) -> float:
        return float(np.maximum(wanted - self.recalls, 0).sum())


class LimitChooser:
    def __init__(self, usual_signs: Array, hard_signs: Array, hard_recalls: Array) -> None:
        """Signs have a row for each query. The recalls have one for each kind."""
        ranks = (_SHARES * len(usual_signs)).astype(int)
        self._choices = np.sort(usual_signs, axis=0)[::-1][ranks]
        # With a line for each sign, NumPy compares along the queries, which is far quicker.
        self._usual, self._hard = usual_signs.T.copy(), hard_signs.T.copy()
        self._recalls = hard_recalls
        self.loosest = self._limits((0,) * usual_signs.shape[1])

    def _limits(self, places: tuple[int, ...]) -> Limits:
        values = self._choices[places, np.arange(len(places))]
        is_scanned = (self._hard > values[:, None]).any(axis=0).reshape(self._recalls.shape)
        recalls = np.where(is_scanned, 1, self._recalls).mean(axis=1)
        scanned = np.count_nonzero((self._usual > values[:, None]).any(axis=0))
        return Limits(places, values, scanned / self._usual.shape[1], recalls)

    def tightened(self, limits: Limits, wanted: float, most_scanned: float) -> Limits:
        """Takes the step that gains most for its price, until every kind has the wanted recall."""
        while limits.shortfall(wanted) > 0:
            steps = [
                self._limits((*limits.places[:sign], place, *limits.places[sign + 1 :]))
                for sign, own in enumerate(limits.places)
                for place in range(own + 1, len(_SHARES))
            ]
            gains = [
                (limits.shortfall(wanted) - step.shortfall(wanted))
                / (step.scanned - limits.scanned + _SHARES[1])
                if step.scanned <= most_scanned
                else 0
                for step in steps
            ]
            if max(gains, default=0) <= 0:
                break
            limits = steps[int(np.argmax(gains))]
        return limits
