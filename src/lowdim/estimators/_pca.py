"""Principal components as a transformer."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.decomposition import PCA
from sklearn.utils.validation import check_array, check_is_fitted

from lowdim._core.arguments import flag, fraction, whole_number
from lowdim._core.passes import MemoryPasses
from lowdim._core.rows import Rows
from lowdim._core.threads import spans
from lowdim._core.types import Array, PointsLike
from lowdim._reduction import Fit, Principal, PrincipalAxes, axes_of, fit_pca, in_all_columns
from lowdim.estimators._common import Estimator, RandomState, seed_from

# To keep a share of the variance, all the components are found at once if there are few. If not, a
# first try finds some, and each further try at least three times as many.
_FEW_COMPONENTS = 1024
_FIRST_TRY = 60
_GROWTH = 3
_LEAST_SHARE = 1e-12  # This stands for a share of 0 in a division.
_FEWEST_ROWS_SCORED_AT_ONCE = 4096  # Each call of scikit-learn's `score_samples` inverts a matrix.


def _noise_variance(variances: Array, shares: Array, left_out: int) -> float:
    """Return the mean variance of the components that were left out, as probabilistic PCA does.

    `variances` are those of the kept components, and `shares` their fractions of the total
    variance. `left_out` is the number of other components.
    """
    kept = shares.sum()
    if not left_out or not kept:
        return 0.0
    return float(max(0, 1 - kept) / kept * variances.sum() / left_out)


class RandomizedPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """scikit-learn's PCA on `lowdim.pca`, for dense and sparse rows.

    Parameters
    ----------
    n_components : int, float in (0, 1) or None, default None
        The number of components. A float takes the fewest components that keep more than that share
        of the variance. None takes them all.
    whiten : bool, default False
        Whether to scale each component to a variance of 1. A component without variance is left as
        it is.
    tol : float in (0, 1), default 0.001
        The share by which the variance kept may be short of the best.
    random_state : int, RandomState, Generator or None, default None
        The source of the random numbers. Give an integer for repeatable results.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_
        As in PCA. The methods use these attributes, so changing one changes the results.
    n_components_, n_samples_, noise_variance_
        As in PCA.
    projection_ : lowdim.Projection
        The map to the components, before any whitening.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from lowdim.estimators import RandomizedPCA
    >>> RandomizedPCA(0.9, random_state=0).fit_transform(load_digits().data).shape
    (1797, 21)
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        tol: float = 1e-3,
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.tol = tol
        self.random_state = random_state

    def _find_components(self, passes: MemoryPasses) -> Fit:
        """Find as many components as `n_components` asks for."""
        most = min(passes.n, passes.d)
        seed = seed_from(self.random_state)
        if self.n_components is None:
            return fit_pca(passes, most, tol=self.tol, seed=seed)
        if not isinstance(self.n_components, numbers.Integral):
            return self._keeping_share(passes, fraction("n_components", self.n_components), seed)
        k = whole_number("n_components", self.n_components)
        if k > most:
            raise ValueError(
                f"n_components={k} is more than n_samples={passes.n} or n_features={passes.d}."
            )
        return fit_pca(passes, k, tol=self.tol, seed=seed)

    def _keeping_share(self, passes: MemoryPasses, share: float, seed: int) -> Fit:
        """Find the fewest components that keep more than this share of the variance."""
        most = min(passes.n, passes.d)
        k = most if most <= _FEW_COMPONENTS else _FIRST_TRY
        fit = fit_pca(passes, k, tol=self.tol, seed=seed)
        while fit.shares.sum() <= share and k < most:
            # No later component has a larger share than the last one, so this many are needed.
            fewest_more = (share - fit.shares.sum()) / max(fit.shares[-1], _LEAST_SHARE)
            k = int(min(most, max(_GROWTH * k, k + fewest_more)))
            fit = fit_pca(passes, k, tol=self.tol, seed=seed)
        # This is the most components that together keep no more than the share.
        too_few = int(np.searchsorted(fit.shares.cumsum(), share, "right"))
        return fit.first(min(k, too_few + 1))

    def _fit(self, X: PointsLike) -> Rows:
        """Find the components, set the attributes that PCA has, and return X as rows."""
        flag("whiten", self.whiten)
        passes = MemoryPasses(self._validated(X, reset=True))
        dtype = passes.dtype
        f, variances, shares = self._find_components(passes)
        self.projection_ = f
        self.n_samples_ = passes.n
        self.n_components_ = f.k
        self._n_features_out = f.k
        self.components_ = in_all_columns(f, axes_of(f).table.T)
        self.mean_ = in_all_columns(f, axes_of(f).centre[None].astype(dtype))[0]
        self.explained_variance_ = variances.astype(dtype)
        self.explained_variance_ratio_ = shares.astype(dtype)
        self.singular_values_ = np.sqrt(variances * (passes.n - 1)).astype(dtype)
        self.noise_variance_ = _noise_variance(variances, shares, min(passes.n, passes.d) - f.k)
        return passes.rows

    @property
    def _whitening_divisors(self) -> Array:
        """The standard deviation of each component, or 1 for one without variance."""
        deviations = np.sqrt(self.explained_variance_)
        return np.where(deviations > 0, deviations, 1)

    def _current_map(self) -> Principal:
        """Return the fitted map, or one made of `components_` and `mean_` if those were edited."""
        f: Principal = self.projection_
        axes = axes_of(f)
        components = self.components_
        if not isinstance(components, np.ndarray):  # It is sparse if the rows are very wide.
            return Principal(f.d, axes._replace(table=components[:, axes.columns].toarray().T))
        if self._is_as_fitted(axes):
            return f
        # The new table has a row for every input column, so `full_columns` (those in which nearly
        # every sparse row has an entry) must be renumbered from the old table's rows.
        full = axes.full_columns if axes.columns is None else axes.columns[axes.full_columns]
        return Principal(f.d, PrincipalAxes(components.T, self.mean_.astype(float), None, full))

    def _is_as_fitted(self, axes: PrincipalAxes) -> bool:
        """Return whether dense `components_` and `mean_` still agree with the fitted axes."""
        used = slice(None) if axes.columns is None else axes.columns
        if not np.array_equal(self.components_[:, used], axes.table.T):
            return False
        if not np.array_equal(self.mean_[used], axes.centre.astype(self.mean_.dtype)):
            return False
        if axes.columns is None:
            return True
        # The columns that the fitted rows never used must still be zero.
        return bool(np.count_nonzero(self.components_) == np.count_nonzero(axes.table))

    def _project(self, rows: Rows, f: Principal) -> Array:
        points = f(rows)
        return np.divide(points, self._whitening_divisors, out=points) if self.whiten else points

    def fit(self, X: PointsLike, y: object = None) -> Self:
        """Find the components of X, of shape (n, d)."""
        self._fit(X)
        return self

    def fit_transform(self, X: PointsLike, y: object = None) -> Array:
        """Find the components of X, and its coordinates along them."""
        return self._project(self._fit(X), self.projection_)

    def transform(self, X: PointsLike) -> Array:
        """Return the coordinates of the rows of X along the components, of shape (n, k)."""
        return self._project(self._rows(X, reset=False), self._current_map())

    def inverse_transform(self, X: PointsLike) -> Array:
        """Return the rows of shape (n, d) with these coordinates, and none in other directions."""
        check_is_fitted(self)
        points = check_array(X, dtype=[np.float64, np.float32])
        centred = self._current_map().adjoint(
            points * self._whitening_divisors if self.whiten else points
        )
        return np.asarray(centred + self.mean_)

    def _probabilistic_model(self) -> Any:
        """Return scikit-learn's PCA with these attributes. Whitening does not change the model."""
        check_is_fitted(self)
        model = PCA(len(self.components_))
        for name in ("components_", "explained_variance_", "noise_variance_", "mean_"):
            setattr(model, name, getattr(self, name))
        model.n_components_, model.n_features_in_ = self.components_.shape
        return model

    def get_covariance(self) -> Array:
        """Return the covariance of the rows under probabilistic PCA, of shape (d, d)."""
        return np.asarray(self._probabilistic_model().get_covariance())

    def get_precision(self) -> Array:
        """Return the inverse of `get_covariance()`."""
        return np.asarray(self._probabilistic_model().get_precision())

    def score_samples(self, X: PointsLike) -> Array:
        """Return the log-likelihood of each row of X under probabilistic PCA."""
        rows = self._rows(X, reset=False)
        model = self._probabilistic_model()
        parts = spans(rows.n, max(rows.width, _FEWEST_ROWS_SCORED_AT_ONCE))
        return np.concatenate([model.score_samples(rows.dense(part)) for part in parts])

    def score(self, X: PointsLike, y: object = None) -> float:
        """Return the mean log-likelihood of the rows of X."""
        return float(np.mean(self.score_samples(X)))
