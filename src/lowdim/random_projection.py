"""A drop-in for `sklearn.random_projection`. docs/scikit-learn.md lists the differences."""

import numbers
from abc import ABC, abstractmethod
from typing import Any, Literal, Self

import numpy as np
from scipy import linalg, sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_array, check_is_fitted

from lowdim._core.arguments import flag, fraction, real_number
from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows
from lowdim._core.rows import SparseRows
from lowdim._core.types import Array, PointsLike
from lowdim._reduction import Gaussian, Sparse, plan
from lowdim.estimators import _sparse_matrices
from lowdim.estimators._common import (
    Cache,
    ComponentCount,
    Estimator,
    RandomState,
    as_scikit_learn_would,
    component_count,
    seed_from,
)

__all__ = ["GaussianRandomProjection", "SparseRandomProjection", "johnson_lindenstrauss_min_dim"]


class _EditedComponents(dict[str, Any]):
    """A cache that holds an edited `components_`, and that pickles keep, unlike `Cache`.

    It is a class of its own so that release 0.2.0, which would ignore the edits, fails to load it.
    """


class _DropIn(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator, ABC):  # type: ignore[misc]
    """scikit-learn's interface to a random projection, for a map that stores no matrix.

    `components_` is built only when it is read. It is cached with a checksum, which shows whether
    the user has since edited it. If so, `transform` multiplies by it instead of using the map.
    """

    _input_types = (np.float64, np.float32)

    @abstractmethod
    def _choose_map(self, n: int) -> None:
        """Make the map for n rows, once the seed and both dimensions have been set."""

    @abstractmethod
    def _build_components(self) -> Any:
        """Return the map's matrix, in the form in which scikit-learn would have it."""

    @abstractmethod
    def _project(self, X: Any) -> Any:
        """Project validated rows with the map that the seed gives."""

    def _dimension(self, n: int, d: int) -> int:
        """Return the dimension for n rows of d columns, with scikit-learn's warning and errors."""
        if not real_number("eps", self.eps) > 0:
            raise ValueError(f"eps must be above 0, not {self.eps}.")
        k = component_count(self.n_components)
        if k is not None:
            if k > d:
                warn(
                    f"The number of components is higher than the number of features "
                    f"({d} < {k}), so the data is not reduced.",
                    DataDimensionalityWarning,
                )
            return k
        k = int(johnson_lindenstrauss_min_dim(n, eps=self.eps))
        if not 0 < k <= d:
            fault = f"larger than the original space with n_features={d}" if k else "invalid"
            raise ValueError(
                f"eps={self.eps:f} and n_samples={n} lead to a target dimension of {k} "
                f"which is {fault}"
            )
        return k

    def _fit(self, X: Any) -> Any:
        """Choose the map, and return X validated, with its values still unread."""
        X = self._validated(X, reset=True)
        flag("compute_inverse_components", self.compute_inverse_components)
        self.n_components_ = self._dimension(*X.shape)
        self._n_features_out = self.n_components_
        self._seed = seed_from(self.random_state)
        self._dtype = X.dtype
        self._cache = Cache()
        self._choose_map(X.shape[0])
        self.__dict__.pop("inverse_components_", None)
        if self.compute_inverse_components:
            self.inverse_components_ = self._invert()
        return X

    def fit(self, X: PointsLike, y: object = None) -> Self:
        """Choose the map for the shape of X, of shape (n, d). No matrix is built."""
        as_rows(self._fit(X)).require_finite()
        return self

    def fit_transform(self, X: PointsLike, y: object = None) -> Any:
        """Fit to X and project it, in one pass."""
        return self._project(self._fit(X))

    def transform(self, X: PointsLike) -> Any:
        """Project X, of shape (n, d), to shape (n, n_components_)."""
        X = self._validated(X, reset=False)
        return self._multiply(X) if self._has_edited_components() else self._project(X)

    def _multiply(self, X: Any) -> Any:
        """Project X with `components_` itself, as scikit-learn does."""
        as_rows(X).require_finite()
        is_dense = getattr(self, "dense_output", True)
        Y = safe_sparse_dot(X, self.components_.T, dense_output=is_dense)
        return as_scikit_learn_would(Y, X) if sparse.issparse(Y) else Y

    @property
    def components_(self) -> Any:
        """The matrix, of shape (n_components_, d), built when first read.

        Once it has been edited or assigned, `transform` multiplies by it, and pickles hold it.
        """
        check_is_fitted(self)
        if "components" not in self._cache:
            matrix = self._build_components()
            self._cache.update(checksum=_sparse_matrices.checksum_of(matrix), components=matrix)
        return self._cache["components"]

    @components_.setter
    def components_(self, matrix: Any) -> None:
        check_is_fitted(self)
        matrix = check_array(matrix, accept_sparse=True, input_name="components_")
        if matrix.shape[1] != self.n_features_in_:
            raise ValueError(
                f"components_ needs a column for each of the {self.n_features_in_:,} features, "
                f"and has {matrix.shape[1]:,}."
            )
        self._cache = Cache(components=matrix)
        self._n_features_out = matrix.shape[0]

    def _has_edited_components(self) -> bool:
        """Say whether `components_` differs from the matrix that the seed gives."""
        if "components" not in self._cache:
            return False
        if "checksum" not in self._cache:  # The matrix was assigned.
            return True
        return bool(self._cache["checksum"] != _sparse_matrices.checksum_of(self.components_))

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_cache" in state and self._has_edited_components():
            state["_cache"] = _EditedComponents(components=self.components_)
        return state

    def _invert(self) -> Array:
        """Return the pseudo-inverse of the matrix, which is not added to the cache."""
        components = self._cache.get("components")
        if components is None:
            components = self._build_components()
        dense = components.toarray() if sparse.issparse(components) else components
        return np.asarray(linalg.pinv(dense, check_finite=False))

    def inverse_transform(self, X: PointsLike) -> Array:
        """Map X back with the pseudo-inverse of the matrix, to a dense array of shape (n, d)."""
        check_is_fitted(self)
        points = check_array(X, dtype=self._input_types, accept_sparse=("csr", "csc"))
        if hasattr(self, "inverse_components_"):
            return np.asarray(points @ self.inverse_components_.T)
        return np.asarray(points @ self._invert().T)


class GaussianRandomProjection(_DropIn):
    """scikit-learn's GaussianRandomProjection on `lowdim.Gaussian`, which stores no matrix.

    Unlike scikit-learn's class, it cannot be exported to ONNX.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        The number of output columns. "auto" is `johnson_lindenstrauss_min_dim` of the number of
        rows and eps.
    eps : float, default 0.1
        The error in squared distances, for "auto".
    compute_inverse_components : bool, default False
        Whether `fit` computes the matrix's pseudo-inverse and keeps it.
    random_state : int, RandomState, Generator or None, default None
        The source of the random numbers. Give an integer for repeatable results.

    Attributes
    ----------
    n_components_, components_, inverse_components_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from lowdim.random_projection import GaussianRandomProjection
    >>> GaussianRandomProjection(random_state=0).fit_transform(np.eye(25, 3000)).shape
    (25, 2759)
    """

    def __init__(
        self,
        n_components: ComponentCount = "auto",
        *,
        eps: float = 0.1,
        compute_inverse_components: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def _choose_map(self, n: int) -> None:
        self._map = Gaussian(self.n_features_in_, self.n_components_, seed=self._seed)

    def _build_components(self) -> Array:
        return self._map.matrix().astype(self._dtype, copy=False)

    def _project(self, X: Any) -> Array:
        return self._map(X).astype(np.result_type(X.dtype, self._dtype), copy=False)


class SparseRandomProjection(_DropIn):
    """scikit-learn's SparseRandomProjection, with a default map that is safe on sparse rows.

    Unlike scikit-learn's class, it cannot be exported to ONNX.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        The number of output columns. "auto" is `johnson_lindenstrauss_min_dim` of the number of
        rows and eps.
    density : float in (0, 1] or "auto", default "auto"
        "auto" is `lowdim.Sparse` with enough non-zeros for any data. A number gives independent
        entries at that density, as scikit-learn does, and no promise.
    eps : float, default 0.1
        The error in squared distances, for "auto".
    dense_output : bool, default False
        Whether sparse input gives a dense result. True is faster and usually smaller.
    compute_inverse_components : bool, default False
        Whether `fit` computes the matrix's pseudo-inverse and keeps it.
    random_state : int, RandomState, Generator or None, default None
        The source of the random numbers. Give an integer for repeatable results.

    Attributes
    ----------
    n_components_, components_, inverse_components_, density_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from lowdim.random_projection import SparseRandomProjection
    >>> SparseRandomProjection(random_state=0).fit_transform(np.eye(25, 3000)).shape
    (25, 2759)
    """

    def __init__(
        self,
        n_components: ComponentCount = "auto",
        *,
        density: float | Literal["auto"] = "auto",
        eps: float = 0.1,
        dense_output: bool = False,
        compute_inverse_components: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.density = density
        self.eps = eps
        self.dense_output = dense_output
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def _choose_map(self, n: int) -> None:
        """Make a `Sparse` map, or for a given density leave `_map` None and use the matrix."""
        d = self.n_features_in_
        k = self.n_components_
        flag("dense_output", self.dense_output)
        self._map: Sparse | None = None
        self.density_: float
        if isinstance(self.density, numbers.Real):
            self.density_ = fraction("density", self.density, allow_one=True)
            return
        if self.density != "auto":
            raise ValueError(f"density must be 'auto' or a number, not {self.density!r}.")
        # The map has at least the default non-zeros, as `fit` may see only a few of the rows.
        nonzeros = max(plan(n, k=k, method="sparse").nonzeros or 0, Sparse(d, k).nonzeros)
        self._map = Sparse(d, k, seed=self._seed, nonzeros=nonzeros)
        self.density_ = nonzeros / k

    def _build_components(self) -> Any:
        if self._map:
            return as_scikit_learn_would(_sparse_matrices.matrix_of(self._map, self._dtype))
        matrix = _sparse_matrices.independent_entries(
            self.n_features_in_, self.n_components_, self.density_, self._seed, self._dtype
        )
        return matrix.toarray() if self.density_ == 1 else as_scikit_learn_would(matrix)

    def _project(self, X: Any) -> Any:
        if self._map is None:
            return self._multiply(X)
        rows = as_rows(X)
        rows.dtype = np.result_type(X.dtype, self._dtype)
        if isinstance(rows, SparseRows) and not self.dense_output:
            return as_scikit_learn_would(_sparse_matrices.project_to_csr(self._map, rows), X)
        return self._map(rows)
