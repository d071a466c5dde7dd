"""The planned projection as a transformer."""

from typing import Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from lowdim._core.inputs import as_rows
from lowdim._core.rows import ALL, BLOCK_VALUES, Rows
from lowdim._core.threads import spans
from lowdim._core.types import Array, PointsLike
from lowdim._reduction import Method, Request, Shape, with_provenance
from lowdim.estimators._common import (
    Cache,
    ComponentCount,
    Estimator,
    RandomState,
    component_count,
    seed_from,
)

_MATRIX_VALUES_AT_ONCE = 16 * BLOCK_VALUES
_LEAST_EIGENVALUE_SHARE = 1e-11  # Smaller eigenvalues of A A^T are taken for rounding.


class RandomProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """A transformer that plans a dimension, and projects by the fastest method that keeps eps.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        The number of output columns. "auto" plans for `eps` and the rows given to `fit`, and never
        exceeds their width.
    eps : float in (0, 1), default 0.1
        Keep distances within a factor of 1 +- eps. Unused if `n_components` is a number.
    delta : float in (0, 1), default 0.01
        The chance that any pair breaks the bound.
    method : str, default "auto"
        As in `lowdim.reduce`.
    squared : bool, default False
        Whether eps bounds squared distances.
    random_state : int, RandomState, Generator or None, default None
        An integer is used as the projection's seed.

    Attributes
    ----------
    plan_ : lowdim.Plan
        The promise that the map keeps.
    projection_ : lowdim.Projection
        The map.
    n_components_ : int
        The number of output columns.

    Examples
    --------
    >>> import numpy as np
    >>> from lowdim.estimators import RandomProjection
    >>> RandomProjection(eps=0.3, random_state=0).fit_transform(np.eye(100, 2000)).shape
    (100, 125)
    """

    def __init__(
        self,
        n_components: ComponentCount = "auto",
        *,
        eps: float = 0.1,
        delta: float = 0.01,
        method: Method = "auto",
        squared: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.delta = delta
        self.method = method
        self.squared = squared
        self.random_state = random_state

    def _fit(self, X: PointsLike) -> Rows:
        """Plan and make the projection, and return X as rows, whose values are still unread."""
        k = component_count(self.n_components)
        rows = self._rows(X, reset=True)
        request = Request(self.eps if k is None else None, k, self.delta, self.method, self.squared)
        self.plan_ = request.plan_for(Shape.of(rows))
        projection = self.plan_.projection(seed=seed_from(self.random_state))
        self.projection_ = with_provenance(projection, column_names=self._column_names)
        self.n_components_ = self.plan_.k
        self._n_features_out = self.plan_.k
        self._cache = Cache()
        return rows

    def fit(self, X: PointsLike, y: object = None) -> Self:
        """Plan a map for the shape of X, which is (n, d). The values of X are only validated."""
        self._fit(X).require_finite()
        return self

    def fit_transform(self, X: PointsLike, y: object = None) -> Array:
        """Plan for X and project it, in one pass."""
        rows = self._fit(X)
        return self.projection_(rows)

    def transform(self, X: PointsLike) -> Array:
        """Project X, of shape (n, d), to a dense array of shape (n, n_components_)."""
        rows = self._rows(X, reset=False)
        return self.projection_(rows)

    def inverse_transform(self, X: PointsLike) -> Array:
        """Return the shortest points of shape (n, d) that project to X, of shape (n, k).

        For the map's matrix A, the point for y is A^T (A A^T)^+ y.
        """
        check_is_fitted(self)
        rows = as_rows(check_array(X, accept_sparse="csr"))
        rows.require_width(self.projection_.k, "inverse_transform")
        if "inverse" not in self._cache:
            self._cache["inverse"] = self._inverse_gram()
        points = self.projection_.adjoint(rows.dense(ALL) @ self._cache["inverse"])
        return points.astype(rows.dtype, copy=False)

    def _inverse_gram(self) -> Array:
        """Return (A A^T)^+, from a few rows of A at a time so that A itself is never held."""
        f = self.projection_
        gram = []
        for span in spans(f.k, _MATRIX_VALUES_AT_ONCE // (f.d or 1)):
            unit_vectors = np.eye(span.stop - span.start, f.k, span.start)
            gram.append(f(f.adjoint(unit_vectors)))
        return np.linalg.pinv(np.vstack(gram), _LEAST_EIGENVALUE_SHARE, hermitian=True)
