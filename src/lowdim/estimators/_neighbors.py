"""Nearest neighbours as a transformer."""

from typing import Any, Literal, Self, TypeAlias

import numpy as np
from scipy import sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from lowdim._core.arguments import choice, whole_number
from lowdim._core.metrics import Metric
from lowdim._core.types import Array, PointsLike
from lowdim._store import Index
from lowdim.estimators._common import Estimator, RandomState, as_scikit_learn_would, seed_from

Mode: TypeAlias = Literal["distance", "connectivity"]

_METRICS: dict[str, Metric] = {"euclidean": "l2", "l2": "l2", "cosine": "cosine"}
_MODES = ("distance", "connectivity")


class ProjectedNeighbors(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """scikit-learn's KNeighborsTransformer on a `lowdim.Index`.

    Its graph feeds any estimator that takes metric="precomputed", such as TSNE or DBSCAN.

    Parameters
    ----------
    n_neighbors : int, default 5
        The number of neighbours. In "distance" mode `transform` finds one more, as each fitted row
        is its own nearest.
    mode : {"distance", "connectivity"}, default "distance"
        Whether the graph holds distances or ones.
    metric : {"euclidean", "l2", "cosine"}, default "euclidean"
        The measure of distance. "euclidean" and "l2" are the same.
    recall : float in (0, 1], default 0.99
        The least expected share of the true neighbours that is found.
    random_state : int, RandomState, Generator or None, default None
        The source of the random numbers. Give an integer for repeatable results.

    Attributes
    ----------
    index_ : lowdim.Index
        The index of the fitted rows.
    n_samples_fit_ : int
        The number of fitted rows.

    Examples
    --------
    >>> from lowdim.estimators import ProjectedNeighbors
    >>> model = ProjectedNeighbors(n_neighbors=1).fit([[0.0], [1.0], [5.0]])
    >>> model.kneighbors([[4.0]], return_distance=False).tolist()
    [[2]]
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        mode: Mode = "distance",
        metric: Literal["euclidean", "l2", "cosine"] = "euclidean",
        recall: float = 0.99,
        random_state: RandomState = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.recall = recall
        self.random_state = random_state

    def fit(self, X: PointsLike, y: object = None) -> Self:
        """Index X, of shape (n, d), dense or sparse."""
        whole_number("n_neighbors", self.n_neighbors)
        choice("mode", self.mode, _MODES)
        metric = _METRICS[choice("metric", self.metric, _METRICS)]
        rows = self._validated(X, reset=True)
        seed = seed_from(self.random_state)
        self.index_ = Index(rows, metric=metric, recall=self.recall, seed=seed)
        self.n_samples_fit_ = rows.shape[0]
        self._n_features_out = self.n_samples_fit_
        return self

    def kneighbors(
        self,
        X: PointsLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> Any:
        """Return distances and row numbers, each of shape (m, n_neighbors), nearest first.

        Without X the fitted rows are the queries, and none counts as its own neighbour.
        """
        check_is_fitted(self)
        if n_neighbors is None:
            n_neighbors = self.n_neighbors
        count = whole_number("n_neighbors", n_neighbors)
        candidates = self.n_samples_fit_ - 1 if X is None else self.n_samples_fit_
        if count > candidates:
            raise ValueError(
                f"n_neighbors={count} is too many for n_samples={self.n_samples_fit_} fitted rows."
            )
        if X is not None:
            distances, ids = self.index_.search(self._validated(X, reset=False), count)
        else:
            distances, ids = self.index_.neighbors(count)
        return (distances, ids) if return_distance else ids

    def kneighbors_graph(
        self,
        X: PointsLike | None = None,
        n_neighbors: int | None = None,
        mode: Mode = "connectivity",
    ) -> Any:
        """Return a CSR matrix of shape (m, n_samples_fit_), of ones or of distances."""
        distances, ids = self.kneighbors(X, n_neighbors)
        return self._as_graph(distances, ids, mode)

    def _as_graph(self, distances: Array, ids: Array, mode: Mode) -> Any:
        """Return lists of neighbours as a CSR matrix with a row for each list."""
        values = distances if choice("mode", mode, _MODES) == "distance" else np.ones(ids.shape)
        parts = (values.ravel(), ids.ravel(), np.arange(len(ids) + 1) * ids.shape[1])
        graph = sparse.csr_matrix(parts, shape=(len(ids), self.n_samples_fit_))
        return as_scikit_learn_would(graph)

    def fit_transform(self, X: PointsLike, y: object = None) -> Any:
        """Fit to X, and return the graph among the rows of X, by `Index.neighbors`.

        Each row comes first among its own neighbours, even if it has copies, as UMAP needs.
        """
        n = self.fit(X).n_samples_fit_
        others = self._neighbours_in_graph - 1
        if not 0 < others < n:  # No other row is wanted, or too many are, which this refuses.
            return self.transform(X)
        distances, ids = self.kneighbors(None, others)
        distances = np.column_stack([np.zeros(n), distances])
        ids = np.column_stack([np.arange(n), ids])
        return self._as_graph(distances, ids, self.mode)

    def transform(self, X: PointsLike) -> Any:
        """Return the graph from the rows of X to the fitted rows."""
        return self.kneighbors_graph(X, self._neighbours_in_graph, self.mode)

    @property
    def _neighbours_in_graph(self) -> int:
        """The entries in a row of the graph. In "distance" mode the row itself is not counted."""
        return self.n_neighbors + 1 if self.mode == "distance" else self.n_neighbors

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags
