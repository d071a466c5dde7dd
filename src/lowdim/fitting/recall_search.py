"""Finds the fewest dimensions at which new rows keep a share of their ten nearest.

A pilot on a few rows chooses the kind of map and guesses the size. Passes over all the rows then
test sizes on queries that no map was fitted to. The chance of error is shared among all the maps
that could be tested, so the promise holds whichever the search comes to.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lowdim._core.arguments import choice, fraction, valid_seed
from lowdim._core.errors import warn
from lowdim._core.messages import counted
from lowdim._core.passes import MemoryPasses, Passes
from lowdim._core.randomness import Purpose, numpy_generator
from lowdim._core.rows import HASHED_WIDTH, Rows, SparseRows
from lowdim._core.sample_split import distinct_sample
from lowdim._core.types import Array
from lowdim.checking.map_recall import MapRecall
from lowdim.checking.neighbourhoods import NEIGHBOURS
from lowdim.fitting.map_families import Family, PrincipalMaps, RandomMaps, fit_roughly
from lowdim.planning.method_choice import Request, Shape
from lowdim.planning.plan import METHODS, Plan
from lowdim.planning.sampled_bounds import fewest_values, least_mean
from lowdim.projections.base import Projection

# The promise needs a narrow bound. The pilot only steers, and the curve is only drawn.
_USUAL_QUERIES, _PILOT_QUERIES, _PILOT_ROWS, _CURVE_QUERIES = 1200, 256, 2500, 500
# Rows. More would hardly move the components.
_FEWEST_FITTED, _MOST_FITTED, _FITTED_PER_COLUMN = 10_000, 40_000, 16
_MOST_VALUES = 1 << 27  # in a sample of dense rows, or in a map
_WIDEST_WHOLE_FIT = 2048  # Wider rows get few components first, and more only if those help.
_COMPONENTS = (256, 1024, 4096)  # Each is fitted only if the one before is too few.
_MOST_FAMILIES = 1 + 2 * len(_COMPONENTS)
# The sizes that may be tested are 2% apart, and the search stops when it can gain less than 5%.
_SIZES = np.unique(np.ceil(1.02 ** np.arange(456)).astype(int))
_WORTH_A_PASS = 0.95  # A gain of under 5% is not.
_MOST_GUESSES = 4  # before it falls back on bisection
_LEAST_MISS = 1e-4  # keeps logarithms finite
# For the first guess alone: the miss grows as this power of the rows, and the confidence bound
# lies about this far, over the root of the queries, below the mean.
_MISS_GROWTH, _MARGIN = 0.1, 0.6
_FIRST_SIZE = 128  # near the middle of usual answers, on a log scale


class Curve(NamedTuple):
    """The mean recall at some ascending sizes."""

    sizes: list[int]
    recalls: list[float]

    @classmethod
    def of(cls, recalls: dict[int, float]) -> "Curve":
        return cls(sorted(recalls), [recalls[k] for k in sorted(recalls)])

    def miss_at(self, k: Array | int) -> Array:
        """It is close to a straight line in log k, which goes on beyond the ends."""
        logs, at = np.log(self.sizes), np.log(k)
        misses = 1 - np.maximum.accumulate(self.recalls)
        found = np.interp(at, logs, misses)
        if len(logs) > 1:
            slopes = np.diff(misses) / np.diff(logs)
            found += slopes[0] * np.minimum(0, at - logs[0])
            found += slopes[-1] * np.maximum(0, at - logs[-1])
        return np.asarray(np.maximum(found, _LEAST_MISS))


class Found(NamedTuple):
    projection: Projection
    plan: Plan
    families: dict[str, Family]
    queries: Rows

    def curves(self, passes: Passes) -> dict[str, Curve]:
        """For a plot. It takes a pass for each kind of map, and one more."""
        meter = MapRecall(passes, self.queries.run(slice(0, _CURVE_QUERIES)))
        found = {}
        for name, family in self.families.items():
            sizes = sorted({*_doubling(family.most), min(self.plan.k, family.most)})
            recalls = meter.recalls(partial(family.images, sizes))
            found[name] = Curve(sizes, [float(each.mean()) for each in recalls])
        return found


def _doubling(most: int) -> list[int]:
    return sorted({math.ceil(most / 2**power) for power in range(most.bit_length() + 1)})


def _sizes_of(family: Family) -> Array:
    return np.append(_SIZES[family.most > _SIZES], family.most)


class _Pilot:
    """Recall among a few rows, which is higher than among all."""

    def __init__(self, queries: Rows, others: Rows, wanted: float, n: int) -> None:
        some = MemoryPasses(others.run(slice(0, _PILOT_ROWS)))
        self._meter = MapRecall(some, queries.run(slice(0, _PILOT_QUERIES)))
        # The miss that will be shown among all the rows, over the miss here.
        self.scale = (n / some.n) ** _MISS_GROWTH + _MARGIN / math.sqrt(queries.n) / (1 - wanted)
        self._miss = (1 - wanted) / self.scale

    def curve(self, family: Family, near: float) -> Curve:
        """From the size nearest this one, halving or doubling until it is past the recall."""
        ladder, found = _doubling(family.most), dict[int, float]()
        place = int(np.argmin(abs(np.log(np.divide(ladder, near)))))
        while 0 <= place < len(ladder) and ladder[place] not in found:
            found[ladder[place]] = recall = self.recall_at(family, ladder[place])
            place += -1 if 1 - recall <= self._miss else 1
        return Curve.of(found)

    def recall_at(self, family: Family, k: int) -> float:
        return float(self._meter.recalls(partial(family.images, [min(k, family.most)]))[0].mean())

    def rank(self, family: Family, curve: Curve) -> tuple[float, float]:
        """The size that reaches the recall, and then the miss there. The lower the better."""
        sizes = _sizes_of(family)
        misses = curve.miss_at(sizes)
        reaching = np.flatnonzero(misses <= self._miss)
        if not len(reaching):
            return math.inf, float(misses[-1])
        return float(sizes[reaching[0]]), float(misses[reaching[0]])


def _component_counts(fitted: Rows) -> list[int]:
    width = (
        fitted.without_unused_columns()[0].width if isinstance(fitted, SparseRows) else fitted.width
    )
    most = max(1, min(fitted.n - 1, width, fitted.width - 1, _MOST_VALUES // width))
    if min(width, fitted.n) <= _WIDEST_WHOLE_FIT and not isinstance(fitted, SparseRows):
        return [most]
    return sorted({min(count, most) for count in _COMPONENTS})


def _candidates(
    pilot: _Pilot, fitted: Rows, request: Request, shape: Shape, seed: int
) -> tuple[dict[str, Family], list[tuple[Family, Curve]]]:
    """The best of each kind; and those that are worth passes, with the likeliest first."""
    random = None if request.method == "pca" else RandomMaps(request, shape, seed)
    families: dict[str, Family] = {}
    tried: list[tuple[Family, Curve]] = []
    size, is_settled = _FIRST_SIZE, False
    for count in _component_counts(fitted) if request.method in ("auto", "pca") else ():
        fit = fit_roughly(fitted, count, seed)
        kinds = [PrincipalMaps(fit, stretches=False)]
        if random:
            kinds.append(PrincipalMaps(fit, stretches=True))
        curve = pilot.curve(kinds[-1], size)
        needed = pilot.rank(kinds[-1], curve)[0]
        size = int(min(needed, count))
        recalls = [pilot.recall_at(kind, size) for kind in kinds]
        family = families["fitted"] = kinds[int(np.argmax(recalls))]
        if family is not kinds[-1]:
            curve = pilot.curve(family, size)
        tried = [(family, Curve.of(dict(zip(*curve, strict=True)) | {size: max(recalls)}))]
        is_ahead = not random or pilot.recall_at(random, size) <= max(recalls)
        is_settled = is_ahead and needed < count
        if needed < math.inf or not is_ahead:
            break
    if random:
        families["random"] = random
        if not is_settled:
            tried.append((random, pilot.curve(random, size)))
    return families, sorted(tried, key=lambda each: pilot.rank(*each))


def _fewest(
    meter: MapRecall, family: Family, pilot: Curve, scale: float, wanted: float, delta: float
) -> tuple[int, float]:
    """The size, with the recall that is shown there. It is the largest if none reaches.

    `scale` is a guess of the miss that can be shown, over the pilot's.
    """
    sizes, shown = _sizes_of(family), dict[int, float]()
    low, high = -1, len(sizes)  # the places of the largest that failed, and the least that held
    while high - low > 1:
        misses = scale * pilot.miss_at(sizes)
        guess = int(np.searchsorted(-misses, -0.95 * (1 - wanted)))
        guess = min(max(guess, low + 1), len(sizes) - 1)
        if high < len(sizes) and sizes[guess] >= _WORTH_A_PASS * sizes[high]:
            break
        if len(shown) >= _MOST_GUESSES:
            guess = (low + high + 1) // 2 if high == len(sizes) else (low + high) // 2
        guess = min(guess, high - 1)
        (recalls,) = meter.recalls(partial(family.images, [int(sizes[guess])]))
        shown[guess] = least_mean(recalls, delta)
        scale = (1 - shown[guess]) / float(pilot.miss_at(sizes[guess]))
        if shown[guess] >= wanted:
            high = guess
        else:
            low = guess
    place = min(high, len(sizes) - 1)
    return int(sizes[place]), shown[place]


def _split_sample(passes: Passes, wanted: float, delta: float, seed: int) -> tuple[Rows, Rows]:
    """The queries, and the rows to fit."""
    least = max(2 * NEIGHBOURS, fewest_values(wanted, delta))
    queries = max(_USUAL_QUERIES, 4 * least)
    fitted = min(_MOST_FITTED, max(_FEWEST_FITTED, _FITTED_PER_COLUMN * passes.d))
    if passes.is_sparse:
        fitted = _FEWEST_FITTED
    else:
        room = max(2 * least, _MOST_VALUES // passes.d)
        queries, fitted = min(queries, room), min(fitted, room)
    count = min(passes.n, queries + fitted)
    if count >= 2 * least:
        _, sample = distinct_sample(passes, count, numpy_generator(seed, Purpose.RECALL_SAMPLE))
        count = sample.n
    if count < 2 * least:
        raise ValueError(
            f"To show a recall of {wanted:g} takes at least {2 * least:,} different rows, and "
            f"there are only {count:,}. Give more rows, lower the recall, or give eps or k instead."
        )
    queries = min(queries, max(least, count // 3))
    return sample.run(slice(0, queries)), sample.take(np.arange(queries, count))


def fit_for_recall(passes: Passes, recall: float, request: Request, seed: int) -> Found:
    """Of the request, only the method and delta count."""
    wanted, seed = fraction("recall", recall), valid_seed(seed)
    method = choice("method", request.method, (*METHODS, "pca"))
    delta = fraction("delta", request.delta) / (_MOST_FAMILIES * (len(_SIZES) + 1))
    queries, fitted = _split_sample(passes, wanted, delta, seed)
    shape = Shape.of(fitted)._replace(n=passes.n)
    pilot = _Pilot(queries, fitted, wanted, passes.n)
    families, candidates = _candidates(pilot, fitted, replace(request, method=method), shape, seed)
    meter, results = MapRecall(passes, queries), []
    for family, curve in candidates:
        k, shown = _fewest(meter, family, curve, pilot.scale, wanted, delta)
        results.append((shown, k, family))
        if shown >= wanted:
            break
    shown, k, family = max(results, key=lambda result: result[0])
    f = family.at(k)
    f._column_names = passes.names
    promised = wanted
    if shown < wanted:
        promised = math.floor(1000 * shown) / 1000
        warn(
            f"No reduction reaches a recall of {wanted:g}. The best is a {f.method} map to "
            f"{counted(k, 'dimension')}, for which {promised:g} is shown, and the result has that."
        )
    d = None if passes.d == HASHED_WIDTH else passes.d
    nonzeros = getattr(f, "nonzeros", None)
    plan = Plan(
        passes.n, d, k, 1.0, request.delta, False, f.method, "sampled", nonzeros, None, promised
    )
    return Found(f, plan, families, queries)
