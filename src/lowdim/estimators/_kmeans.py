"""k-means as a scikit-learn estimator."""

from typing import Literal, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array

from lowdim._applications import DEFAULT_TOL, Assignment, fit_kmeans, space_of
from lowdim._core.arguments import real_number, whole_number
from lowdim._core.errors import warn
from lowdim._core.rows import kernel_array
from lowdim._core.types import Array, ArrayLike, PointsLike
from lowdim.estimators._common import Estimator, component_count, seed_from


def _weights(sample_weight: ArrayLike | None, n: int) -> Array:
    """Return a checked weight for each of n rows, from None, one number or an array."""
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
    weights: Array = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, order="C", input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n} rows.")
    if (weights < 0).any() or not weights.any():
        raise ValueError(
            "sample_weight must not be negative, and at least one weight must be non-zero."
        )
    return weights


class ProjectedKMeans(ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """k-means that chooses its first centres after a random projection, then refines on the rows.

    It starts with spare clusters, merges them by Ward's method, and moves rows by Hartigan's
    method. Seeding is faster on sparse rows than on their projections, so by default sparse rows
    are not projected. Everything that it returns is in the original space.

    Parameters
    ----------
    n_clusters : int, default 8
        The number of clusters.
    n_components : int or "auto", default "auto"
        The dimension of the projected space. "auto" is the dimension that `eps` needs. Without
        `eps`, it is 64 for dense rows, and a sparse matrix with under 8% non-zeros is not
        projected.
    eps : float in (0, 1), optional
        Plan the projected space to keep all distances within 1 +- eps. Then every clustering's cost
        there is within a factor (1 +- eps)**2 of its true cost, with probability 0.99.
    n_init : int, default 1
        The number of runs from different seeds. The run with the lowest cost in the original space
        wins.
    max_iter : int, default 100
        The largest number of refining rounds. Each compares every row with every centre once.
    tol : float, default 0.003
        Refining stops when it lowers the cost by less than this share of the gain. The gain is the
        cost of a single cluster minus the present cost, or the present cost if that is smaller.
    random_state : int, RandomState, Generator or None, default None
        The source of the random numbers. Give an integer for repeatable results.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, d)
        The centres, in the original space.
    labels_ : ndarray of shape (n,)
        Each row's nearest centre, as `predict` gives it.
    inertia_ : float
        The weighted sum of squared distances to those centres.
    n_iter_ : int
        The number of refining rounds that were run.
    n_components_ : int
        Dimensions of the space that the seeds were chosen in: d if the rows were not projected.
    plan_, projection_ : lowdim.Plan and lowdim.Projection, or None
        The plan and the map. Both are None if the rows were not projected, because they were sparse
        or no wider than the projected space.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import make_blobs
    >>> from lowdim.estimators import ProjectedKMeans
    >>> X, _ = make_blobs(300, n_features=500, centers=3, random_state=0)
    >>> model = ProjectedKMeans(3, random_state=0).fit(X)
    >>> np.bincount(model.labels_).tolist()
    [100, 100, 100]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        n_components: int | Literal["auto"] = "auto",
        eps: float | None = None,
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = DEFAULT_TOL,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_components = n_components
        self.eps = eps
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: PointsLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster X, of shape (n, d), dense or sparse."""
        count = whole_number("n_clusters", self.n_clusters)
        rows = self._rows(X, reset=True)
        if count > rows.n:
            raise ValueError(
                f"n_samples={rows.n} is fewer than n_clusters={count}. Ask for fewer clusters."
            )
        if not real_number("tol", self.tol) >= 0:
            raise ValueError(f"tol must be at least 0, not {self.tol}.")
        clustering, self.plan_, self.projection_ = fit_kmeans(
            space_of(rows),
            count,
            _weights(sample_weight, rows.n),
            dimensions=component_count(self.n_components),
            eps=self.eps,
            starts=whole_number("n_init", self.n_init),
            most_rounds=whole_number("max_iter", self.max_iter),
            tol=self.tol,
            seed=seed_from(self.random_state),
        )
        self.cluster_centers_ = clustering.centres
        self.labels_ = clustering.assignment.labels
        self.inertia_ = clustering.cost
        self.n_iter_ = clustering.rounds
        self.n_components_ = self.plan_.k if self.plan_ else rows.width
        self._n_features_out = count
        used = len(np.unique(self.labels_))
        if used < count:
            warn(
                f"Only {used} of the {count} clusters hold a row: X may have too few "
                f"distinct rows.",
                ConvergenceWarning,
            )
        return self

    def _assign(self, X: PointsLike) -> Assignment:
        rows = self._rows(X, reset=False)
        rows.dtype = np.result_type(rows.dtype, self.cluster_centers_)  # Never round the centres.
        return space_of(rows).assign(self.cluster_centers_)

    def predict(self, X: PointsLike) -> Array:
        """Return the nearest centre of each row, in the original space."""
        return self._assign(X).labels

    def score(
        self, X: PointsLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return minus the cost of X under these centres, so that higher is better."""
        distances = self._assign(X).distances
        return -float(_weights(sample_weight, len(distances)) @ distances)

    def transform(self, X: PointsLike) -> Array:
        """Return the distance from each row to each centre, of shape (n, n_clusters)."""
        rows = self._rows(X, reset=False)
        out = np.empty((rows.n, len(self.cluster_centers_)), rows.dtype)
        rows.dtype = np.dtype(np.float64)
        space_of(rows).fill_distances(kernel_array(self.cluster_centers_, np.float64), out)
        return out
