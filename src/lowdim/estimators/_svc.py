"""A linear support vector classifier that is trained in the small space, where that pays."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.svm import LinearSVC
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.extmath import row_norms, safe_sparse_dot
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from lowdim._core.arguments import fraction, real_number
from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows, is_sparse
from lowdim._core.messages import counted
from lowdim._core.rows import ALL, Rows, SparseRows
from lowdim._core.system import memory_limit
from lowdim._core.types import Array, ArrayLike, PointsLike
from lowdim._reduction import Projection, Request, Shape, with_provenance
from lowdim.estimators._accuracy_loss import AccuracyLoss, accuracy_loss
from lowdim.estimators._common import (
    ComponentCount,
    Estimator,
    RandomState,
    component_count,
    seed_from,
)

DEFAULT_DIMENSIONS = 1024  # This many are used where no margin is given to plan for.
# The solver's time follows the values in a row. Less than halving them does not repay the
# projection and the estimate of its loss.
_FEWEST_VALUES_TO_PROJECT = 2 * DEFAULT_DIMENSIONS
_TOLERATED_LOSS = 0.01  # An automatic projection may cost one point of accuracy.
_SOLVER_BYTES_PER_VALUE = 24  # That is a float64 copy, and liblinear's own index and value.
_SOLVER_INDEX_LIMIT = 2**31  # liblinear's indices are int32.
_RADIUS_SLACK = 1 + 1e-6  # A margin may equal the longest row's length, which is rounded.


def eps_for_margin(margin: float) -> float:
    """Return the error in squared lengths that leaves a quarter of a margin, for rows of length 1.

    Keeping |x + w|, |x - w| and |w| within e leaves (margin - e) / sqrt(1 + e). This is the e at
    which that is margin / 4: the lesser root of e**2 - 2 b e + 15 margin**2 / 16, where
    b = margin + margin**2 / 32.
    """
    middle = margin + margin**2 / 32
    return middle - math.sqrt(middle**2 - 15 / 16 * margin**2)


def _values_per_row(rows: Rows) -> float:
    return rows.nonzeros / rows.n if isinstance(rows, SparseRows) else rows.width


def _fits_the_solver(rows: Rows) -> bool:
    """Say whether liblinear can index the rows as they are, and memory can hold its copy."""
    values = rows.n * _values_per_row(rows)
    size = rows.nbytes + _SOLVER_BYTES_PER_VALUE * values
    return max(values, rows.width) < _SOLVER_INDEX_LIMIT and size < memory_limit()


def _for_the_solver(X: Any, rows: Rows) -> Any:
    """Return a float64 copy of dense rows, or sparse ones as liblinear needs them."""
    if not isinstance(rows, SparseRows):
        return np.array(X, np.float64, order="C")
    matrix = rows.block(ALL).canonical().to_scipy(rows.width)
    if max(rows.nonzeros, rows.width) < _SOLVER_INDEX_LIMIT:
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def _row_weights(sample_weight: Any, n: int) -> Array:
    """Return each row's weight, or ones in place of weights that the solver will refuse."""
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    is_usable = weights.shape == (n,) and 0 < weights.sum() < math.inf
    return weights if is_usable else np.ones(n)


def _warn_of_loss(loss: AccuracyLoss, k: int, is_automatic: bool) -> None:
    """Warn if projecting to k dimensions costs over a point of accuracy, and two standard errors.

    `is_automatic` says that the user gave neither `n_components` nor `margin`.
    """
    if loss.share <= max(_TOLERATED_LOSS, 2 * loss.error):
        return
    remedy = "Raise n_components, or leave it and margin at their defaults."
    if is_automatic:
        remedy = "The rows are too large to train on as they are. Raise n_components."
    warn(
        f"Projecting to {counted(k, 'dimension')} costs about {100 * loss.share:.0f} points "
        f"of accuracy on a sample of the rows. {remedy}"
    )


class ProjectedSVC(ClassifierMixin, Estimator):  # type: ignore[misc]
    """scikit-learn's LinearSVC, trained after a random projection where that pays.

    Its weights are mapped back to the original space, so predicting needs no projection. It
    estimates the accuracy that the projection costs, and warns if it keeps a projection that costs
    more than one percentage point.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        Dimensions to train in, at most those of X. "auto" is what `margin` needs, or else 1,024.
        Without a margin, "auto" trains on the rows as they are if they store at most 2,048
        values each on average, or if projecting would cost more than a point of accuracy.
    C : float, default 1.0
        The inverse of the strength of regularization, as in LinearSVC.
    margin : float, optional
        The distance from a separating hyperplane to the nearest row, in the units of X. With
        probability 1 - delta, the projected rows keep a quarter of this margin.
    delta : float in (0, 1), default 0.01
        The chance that the promise for `margin` fails.
    loss, dual, tol, fit_intercept, class_weight, max_iter
        As in LinearSVC.
    random_state : int, RandomState, Generator or None, default None
        The source of the random numbers. Give an integer for repeatable results.

    Attributes
    ----------
    coef_ : ndarray of shape (1, d) for two classes, else (n_classes, d)
        The weights, in the original space.
    intercept_, classes_, n_iter_
        As in LinearSVC.
    n_components_ : int
        The dimensions that it was trained in, which are d if the rows were not projected.
    projection_ : lowdim.Projection or None
        The map, or None if the rows were not projected.
    accuracy_loss_ : float or None
        The estimated accuracy that the projection costs, or would have cost if it was dropped
        for that reason. None if no projection was tried.

    Examples
    --------
    >>> import numpy as np
    >>> from lowdim.estimators import ProjectedSVC
    >>> X = np.eye(4, 3000)
    >>> ProjectedSVC(64, random_state=0).fit(X, ["a", "b", "a", "b"]).predict(X).tolist()
    ['a', 'b', 'a', 'b']
    """

    coef_: Array

    def __init__(
        self,
        n_components: ComponentCount = "auto",
        C: float = 1.0,
        *,
        margin: float | None = None,
        delta: float = 0.01,
        loss: Literal["hinge", "squared_hinge"] = "squared_hinge",
        dual: bool | Literal["auto"] = "auto",
        tol: float = 1e-4,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | Literal["balanced"] | None = None,
        max_iter: int = 1000,
        random_state: RandomState = None,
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
        """Return the fastest map to `n_components`, or to the dimensions that `margin` needs."""
        k = component_count(self.n_components)
        d = X.shape[1]
        if self.margin is None:
            return Request(k=min(d, k or DEFAULT_DIMENSIONS)).fastest(shape).projection(seed=seed)
        if k is not None:
            raise ValueError("Give either n_components or margin, and not both.")
        radius = float(row_norms(X if X.dtype.kind == "f" else X.astype(float)).max())
        if not 0 < real_number("margin", self.margin) <= radius * _RADIUS_SLACK:
            raise ValueError(
                f"margin must be above 0 and at most {radius:.6g}, the length of the longest row, "
                f"not {self.margin}."
            )
        # LinearSVC has one hyperplane for two classes, and otherwise one for each class.
        hyperplanes = 1 if len(self.classes_) == 2 else len(self.classes_)
        # The lengths of w, and of x + w and x - w for each row, must be kept. Each gets an equal
        # share of delta, in a plan for two points, which is a plan for one vector.
        vectors = hyperplanes * (2 * shape.n + 1)
        delta = fraction("delta", self.delta) / vectors
        request = Request(eps=eps_for_margin(self.margin / radius), delta=delta, squared=True)
        return request.fastest(shape._replace(n=2)).projection(seed=seed)

    def fit(self, X: PointsLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train on X, of shape (n, d), dense or sparse, and its classes y."""
        matrix, labels = validate_data(
            self,
            self._matched_by_name(X, reset=True),
            y,
            accept_sparse="csr",
            ensure_all_finite=self.margin is not None,
        )
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        if len(self.classes_) < 2:
            raise ValueError(
                f"y has only one class, {self.classes_[0]}. A classifier needs two or more."
            )
        rows = as_rows(matrix)
        seed = seed_from(self.random_state)
        self.projection_: Projection | None = None
        self.accuracy_loss_: float | None = None
        if not self._is_automatic() or _values_per_row(rows) > _FEWEST_VALUES_TO_PROJECT:
            projection = self._choose_projection(matrix, Shape.of(rows), seed)
            if self._try_projection(projection, rows, labels, sample_weight, seed):
                return self
        rows.require_finite()
        self._train(_for_the_solver(matrix, rows), labels, sample_weight, seed)
        self.n_components_ = rows.width
        return self

    def _is_automatic(self) -> bool:
        """Return whether the user has left it open whether to project, and how far."""
        return component_count(self.n_components) is None and self.margin is None

    def _try_projection(
        self, projection: Projection, rows: Rows, y: Array, sample_weight: Any, seed: int
    ) -> bool:
        """Estimate the projection's loss, then train on the projected rows and return True.

        Return False without training if the choice is automatic, the loss is too large, and the
        solver can take the rows as they are.
        """
        projected = projection(rows).astype(np.float64, copy=False)
        loss = self._accuracy_loss(rows, projected, y, _row_weights(sample_weight, rows.n), seed)
        self.accuracy_loss_ = loss.share
        if self._is_automatic() and loss.share > _TOLERATED_LOSS and _fits_the_solver(rows):
            return False
        _warn_of_loss(loss, projection.k, self._is_automatic())
        self._train(projected, y, sample_weight, seed)
        self.coef_ = projection.adjoint(self.coef_)  # This is exact, as <w, A x> = <A^T w, x>.
        self.projection_ = with_provenance(projection, column_names=self._column_names)
        self.n_components_ = projection.k
        return True

    def _accuracy_loss(
        self, rows: Rows, projected: Array, y: Array, weights: Array, seed: int
    ) -> AccuracyLoss:
        """Estimate the accuracy that the projection costs, with the classes' weights applied."""
        if not real_number("C", self.C) > 0:
            raise ValueError(f"C must be above 0, not {self.C}.")
        if projected.shape[1] >= rows.width:
            return AccuracyLoss(0.0, 0.0)
        weights = weights * compute_sample_weight(self.class_weight, y)
        return accuracy_loss(
            rows, projected, np.searchsorted(self.classes_, y), weights, self.C, seed
        )

    def _train(self, points: Any, y: Array, sample_weight: Any, seed: int) -> None:
        """Run LinearSVC, and set `coef_` and `intercept_`. Dense points may be centred in place."""
        shift = None
        # The intercept absorbs a shift, and the solver is far quicker on centred rows.
        if self.fit_intercept and not is_sparse(points):
            weights = _row_weights(sample_weight, len(points))
            shift = weights @ points / weights.sum()
            points -= shift
        solver = LinearSVC(
            C=self.C,
            loss=self.loss,
            dual=self.dual,
            tol=self.tol,
            fit_intercept=self.fit_intercept,
            class_weight=self.class_weight,
            max_iter=self.max_iter,
            random_state=seed % 2**32,
        )
        solver.fit(points, y, sample_weight=sample_weight)
        self.coef_ = solver.coef_
        # Without `fit_intercept`, the solver gives the number 0 and not an array.
        self.intercept_ = solver.intercept_ + np.zeros(len(solver.coef_))
        if shift is not None:
            self.intercept_ -= solver.coef_ @ shift
        self.n_iter_ = solver.n_iter_

    def decision_function(self, X: PointsLike) -> Array:
        """Return scores of shape (n, n_classes), or (n,) for two: positive means the second."""
        ordered = self._matched_by_name(X, reset=False)
        matrix = validate_data(self, ordered, accept_sparse="csr", reset=False)
        scores: Array = safe_sparse_dot(matrix, self.coef_.T, dense_output=True) + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: PointsLike) -> Array:
        """Return the class of each row."""
        scores = self.decision_function(X)
        indices = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[indices])
