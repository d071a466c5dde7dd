"""A linear support vector classifier that is trained in the small space."""

import math
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.svm import LinearSVC
from sklearn.utils.extmath import row_norms, safe_sparse_dot
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from lowdim._core.arguments import fraction, real_number
from lowdim._core.inputs import as_rows
from lowdim._core.types import Array
from lowdim.estimators._common import Estimator, component_count, seed_from
from lowdim.planning.method_choice import Request, Shape
from lowdim.projections.base import Projection

DEFAULT_DIMENSIONS = 1024  # where no margin is given to plan for


def eps_for_margin(margin: float) -> float:
    """The error in squared lengths that leaves a quarter of a margin, for rows of length 1.

    Keeping |x + w|, |x - w| and |w| within e leaves (margin - e) / sqrt(1 + e). This is the e at
    which that is margin / 4.
    """
    middle = margin + margin**2 / 32
    return middle - math.sqrt(middle**2 - 15 / 16 * margin**2)


class ProjectedSVC(ClassifierMixin, Estimator):  # type: ignore[misc]
    """scikit-learn's LinearSVC, trained after a random projection.

    Its weights are lifted back to the original space, so predicting needs no projection.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        Dimensions to train in, at most those of X. "auto" is 1,024, or what `margin` needs.
    C : float, default 1.0
    margin : float, optional
        The distance from a separating hyperplane to the nearest row, in the units of X. With
        probability 1 - delta, the projected rows keep a quarter of it.
    delta : float in (0, 1), default 0.01
    loss, dual, tol, fit_intercept, class_weight, max_iter
        As in LinearSVC.
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    coef_ : ndarray of shape (1, d) for two classes, else (n_classes, d)
    intercept_, classes_, n_iter_
        As in LinearSVC.
    n_components_ : int
    projection_ : lowdim.Projection

    Examples
    --------
    >>> X = np.eye(4, 3000)
    >>> ProjectedSVC(64, random_state=0).fit(X, ["a", "b", "a", "b"]).predict(X).tolist()
    ['a', 'b', 'a', 'b']
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        C: float = 1.0,
        *,
        margin: float | None = None,
        delta: float = 0.01,
        loss: str = "squared_hinge",
        dual: bool | str = "auto",
        tol: float = 1e-4,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 1000,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.C = C
        self.margin = margin
        self.delta = delta
        self.loss = loss
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.max_iter = max_iter
        self.random_state = random_state

    def _choose_projection(self, X: Any, shape: Shape, seed: int) -> Projection:
        k, d = component_count(self.n_components), X.shape[1]
        if self.margin is None:
            return Request(k=min(d, k or DEFAULT_DIMENSIONS)).fastest(shape).projection(seed=seed)
        if k is not None:
            raise ValueError("Give either n_components or margin, and not both.")
        radius = float(row_norms(X if X.dtype.kind == "f" else X.astype(float)).max())
        if not 0 < real_number("margin", self.margin) <= radius * (1 + 1e-6):
            raise ValueError(
                f"margin must be above 0 and at most {radius:.6g}, the length of the longest row, "
                f"not {self.margin}."
            )
        hyperplanes = 1 if len(self.classes_) == 2 else len(self.classes_)
        # Two points are one pair, so this gives each vector its share of delta.
        delta = fraction("delta", self.delta) / (hyperplanes * (2 * shape.n + 1))
        request = Request(eps=eps_for_margin(self.margin / radius), delta=delta, squared=True)
        return request.fastest(shape._replace(n=2)).projection(seed=seed)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train on X, of shape (n, d), dense or sparse, and its classes y."""
        X, y = validate_data(
            self, X, y, accept_sparse="csr", ensure_all_finite=self.margin is not None
        )
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(
                f"y has only one class, {self.classes_[0]}. A classifier needs two or more."
            )
        rows, seed = as_rows(X), seed_from(self.random_state)
        self.projection_ = self._choose_projection(X, Shape.of(rows), seed)
        self.n_components_ = self.projection_.k

        small = self.projection_(rows).astype(np.float64, copy=False)
        # The intercept absorbs a shift, and the solver is far quicker on centred rows.
        shift = np.zeros(self.n_components_)
        if self.fit_intercept:
            weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
            is_usable = weights.shape == y.shape and weights.sum() > 0  # else the solver objects
            shift = np.average(small, axis=0, weights=weights if is_usable else None)
        small -= shift
        shared = ("C", "loss", "dual", "tol", "fit_intercept", "class_weight", "max_iter")
        solver = LinearSVC(
            **{name: getattr(self, name) for name in shared}, random_state=seed % 2**32
        )
        solver.fit(small, y, sample_weight=sample_weight)
        self.coef_ = self.projection_.adjoint(solver.coef_)
        self.intercept_ = solver.intercept_ - solver.coef_ @ shift
        self.n_iter_ = solver.n_iter_
        return self

    def decision_function(self, X: Any) -> Array:
        """Scores of shape (n, n_classes); for two classes (n,), and positive is the second."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores: Array = safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """The class of each row."""
        scores = self.decision_function(X)
        return np.asarray(
            self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
        )
