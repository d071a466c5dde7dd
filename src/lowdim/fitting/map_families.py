"""The maps among which a search for a recall chooses: each kind at every number of dimensions."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from lowdim._core.passes import MemoryPasses
from lowdim._core.rows import Rows
from lowdim._core.types import Array
from lowdim.fitting.principal.directions import principal_directions
from lowdim.fitting.principal.pca import Fit, fit_along
from lowdim.planning.method_choice import Request, Shape
from lowdim.projections.base import Projection
from lowdim.projections.principal import Principal

_MOST_RANDOM = 8192  # Beyond this, searching the result would cost more than sparse rows do.
# Rows that differ in the weakest kept directions tend to differ in the dropped ones too. So the
# weaker half of the components is stretched, to stand in for this share of the lost variance.
_STAND_IN_SHARE, _MOST_STRETCH = 0.45, 1.5


class Family(ABC):
    most: int  # dimensions

    @abstractmethod
    def at(self, k: int) -> Projection: ...

    def images(self, sizes: list[int], rows: Rows) -> list[Array]:
        return [self.at(k)(rows) for k in sizes]


class RandomMaps(Family):
    def __init__(self, request: Request, shape: Shape, seed: int) -> None:
        self._request, self._shape, self._seed = request, shape, seed
        self.most = min(_MOST_RANDOM, max(1, (shape.d or _MOST_RANDOM + 1) - 1))
        self._made: dict[int, Projection] = {}

    def at(self, k: int) -> Projection:
        if k not in self._made:
            planned = replace(self._request, k=k).plan_for(self._shape)
            self._made[k] = planned.projection(seed=self._seed)
        return self._made[k]


def fit_roughly(rows: Rows, count: int, seed: int) -> Fit:
    """The recall is measured, so the weakest directions need not be exact."""
    input = MemoryPasses(rows)
    return fit_along(principal_directions(input, count, rows.dtype, tol=0.01, seed=seed), input)


class PrincipalMaps(Family):
    def __init__(self, fit: Fit, *, stretches: bool) -> None:
        self._fit, self._stretches, self.most = fit, stretches, fit.projection.k
        self._first = fit.projection

    def _weights(self, k: int) -> Array:
        weights, shares = np.ones(k), self._fit.shares
        lost, weaker = max(0, 1 - shares[:k].sum()), shares[k // 2 : k].sum()
        if self._stretches and weaker > 0:
            weights[k // 2 :] = min(_MOST_STRETCH, np.sqrt(1 + _STAND_IN_SHARE * lost / weaker))
        return weights

    def at(self, k: int) -> Projection:
        f = self._fit.projection
        table = f._table[:, :k] * self._weights(k).astype(f._table.dtype)
        return Principal(f.d, table, f._centre, f._columns, f._full)

    def images(self, sizes: list[int], rows: Rows) -> list[Array]:
        """One product serves all the sizes."""
        first = self._first
        if first.k != max(sizes):
            first = self._first = self._fit.first(max(sizes)).projection
        points = first(rows)
        return [points[:, :k] * self._weights(k).astype(points.dtype) for k in sizes]
