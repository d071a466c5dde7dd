"""`pca` and its result, and the fit that the command, the estimator and Dask share with it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arguments import flag, fraction, valid_seed, whole_number
from lowdim._core.caching import cached_property
from lowdim._core.errors import warn
from lowdim._core.inputs import as_rows
from lowdim._core.memory import allocate
from lowdim._core.messages import counted
from lowdim._core.passes import Foldable, MemoryPasses
from lowdim._core.public_names import public
from lowdim._core.rows import ALL, HASHED_WIDTH, Csr, Rows, SparseRows
from lowdim._core.threads import run_blocks, serial_blas, spans
from lowdim._core.types import Array, PointsLike
from lowdim._reduction.checking.report import DataSize, Report, advise_if_no_smaller
from lowdim._reduction.checking.verify import check_sample, sample_numbers
from lowdim._reduction.fitting.matrices import inner_products, tall_product
from lowdim._reduction.fitting.principal.deflation import accurate_directions
from lowdim._reduction.fitting.principal.directions import Directions
from lowdim._reduction.fitting.principal.krylov import MOST_STEPS
from lowdim._reduction.fitting.principal.rounded import points_along, rounded_directions
from lowdim._reduction.projections.base import with_provenance
from lowdim._reduction.projections.principal import Principal, PrincipalAxes, axes_of

_WIDEST_DENSE = 2**26  # With more columns, one dense component would take over half a gigabyte.
_MOST_SAMPLED_VALUES = 2**24  # A result keeps about so many values of dense rows, for its report.
_ROWS_PER_TASK = 8192  # A thread takes this many rows of a basis at a time.


class Fit(NamedTuple):
    """A map onto principal components, with the variance along each."""

    projection: Principal
    variances: Array
    shares: Array  # These are the variances as shares of that in all directions.

    def first(self, k: int) -> "Fit":
        """Return the fit with only its first k components."""
        axes = axes_of(self.projection)
        projection = Principal(self.projection.d, axes._replace(table=axes.table[:, :k]))
        return Fit(projection, self.variances[:k], self.shares[:k])

    def summary(self) -> str:
        """Return two sentences on how much the components keep, and what they do not promise."""
        k = self.projection.k
        what = "variance" if axes_of(self.projection).centre.any() else "sum of squares"
        return (
            f"{counted(k, 'principal component')} {'keeps' if k == 1 else 'keep'} "
            f"{self.shares.sum():.1%} of the {what}. Such a map never stretches a distance, but "
            "promises nothing of how far one shrinks."
        )


def _fix_signs(basis: Array) -> Array:
    """Make each column's largest entry positive, in place, as scikit-learn does.

    Return the sign by which each column was multiplied.
    """
    parts = spans(len(basis), _ROWS_PER_TASK)
    extremes = run_blocks(lambda part: (basis[part].min(axis=0), basis[part].max(axis=0)), parts)
    lowest = np.min([low for low, _ in extremes], axis=0)
    highest = np.max([high for _, high in extremes], axis=0)
    signs = np.where(-lowest > highest, -1, 1).astype(basis.dtype)
    run_blocks(lambda part: np.multiply(basis[part], signs, out=basis[part]), parts)
    return signs


def _checked_arguments(
    passes: Foldable, k: int, center: bool, tol: float, seed: int
) -> tuple[int, bool, float, int]:
    """Return the arguments of `pca` in their plain types, and refuse any that is invalid."""
    k = whole_number("k", k)
    center = flag("center", center)
    tol = fraction("tol", tol)
    if k > min(passes.n, passes.d):
        have = counted(passes.n, "row") if passes.n < passes.d else counted(passes.d, "column")
        raise ValueError(f"k={k:,} is more components than {have} can have. Lower k.")
    return k, center, tol, valid_seed(seed)


def fit_pca(passes: Foldable, k: int, center: bool = True, tol: float = 1e-3, seed: int = 0) -> Fit:
    """Fit k principal components to rows anywhere. The arguments are those of `pca`."""
    k, center, tol, seed = _checked_arguments(passes, k, center, tol, seed)
    directions = accurate_directions(passes, k, center, tol, seed)
    shortfall = directions.shortfall
    if shortfall > tol:
        amount = f"about {shortfall:.2g}" if shortfall < 1 else "an unknown share"
        warn(
            f"The components could not be brought within tol={tol:g} in {MOST_STEPS} steps: the "
            f"variance kept may be short of the best by {amount}. Raise tol."
        )
    return fit_along(directions, passes, center)


def fit_along(directions: Directions, passes: Foldable, center: bool = True) -> Fit:
    """Return the map onto directions that were found for these rows, with its variances."""
    basis = np.ascontiguousarray(directions.basis, passes.dtype)
    _fix_signs(basis)
    survey = directions.survey if center else directions.survey.uncentred()
    columns = survey.columns if len(basis) < passes.d else None
    axes = PrincipalAxes(basis, survey.mean, columns, survey.full_columns)
    d = None if passes.d == HASHED_WIDTH else passes.d
    projection = with_provenance(Principal(d, axes), column_names=passes.names)
    with np.errstate(over="ignore", under="ignore"):
        # The square of the scale could overflow, so it divides twice.
        variances = directions.squares / max(1, passes.n - 1) / directions.scale / directions.scale
    return Fit(projection, variances, directions.squares / (directions.total or 1))


def _refined_by_points(
    directions: Directions, passes: MemoryPasses, center: bool
) -> tuple[Fit, Array]:
    """Return the fit and the points for the principal directions within the span of a basis.

    This is a Rayleigh-Ritz step. The points along the basis give the exact scatter matrix in its
    span, whose eigenvectors then rotate both the basis and the points.
    """
    points = points_along(directions, passes.rows)
    with serial_blas:
        squares, rotation = np.linalg.eigh(inner_products(points))
        rotation = rotation[:, ::-1]
        basis = (directions.basis @ rotation).astype(passes.dtype)
    signs = _fix_signs(basis)
    tall_product(points, rotation * signs, out=points)
    refined = directions._replace(basis=basis, squares=squares[::-1])
    return fit_along(refined, passes, center), points


def _fit_and_points(
    passes: MemoryPasses, k: int, center: bool, tol: float, seed: int
) -> tuple[Fit, Array]:
    """Fit k principal components to rows in memory, and project the rows."""
    k, center, tol, seed = _checked_arguments(passes, k, center, tol, seed)
    directions = rounded_directions(passes, k, center, tol, seed)
    if directions is not None:
        return _refined_by_points(directions, passes, center)
    fit = fit_pca(passes, k, center, tol, seed)
    return fit, fit.projection(passes.rows)


@public
@dataclass(frozen=True, eq=False, repr=False)
class PrincipalComponents:
    """Points along their principal directions, with the map that made them.

    Attributes
    ----------
    points : ndarray of shape (n, k)
        The rows' coordinates along the principal directions.
    projection : Projection
        The map that gives `(X - mean) @ components.T` for later rows. It can be saved to a file.
    components : ndarray of shape (k, d)
        The principal directions, as orthonormal rows in order of falling variance. For named
        features, or sparse rows of more than 2**26 columns, this and `mean` are SciPy sparse
        arrays.
    variances : ndarray of shape (k,)
        The variance of each column of `points`, which is its sum of squares divided by n - 1. It is
        0 for a direction that holds only rounding error.
    mean : ndarray of shape (d,)
        The mean row, or zeros if `center` was False.
    report : Report
        What the map did to the distances among up to 2,000 rows. It is measured when first read.
    """

    points: Any
    _fit: Fit
    _sample: tuple[Rows, Array] | None  # The report is on these rows, which have these numbers.
    _bytes_before: int = 0  # All the rows took this many bytes.

    @property
    def projection(self) -> Principal:
        return self._fit.projection

    @property
    def variances(self) -> Array:
        return self._fit.variances

    @cached_property
    def components(self) -> Any:
        return in_all_columns(self.projection, axes_of(self.projection).table.T)

    @cached_property
    def mean(self) -> Any:
        whole = in_all_columns(self.projection, axes_of(self.projection).centre[None])
        return whole[0] if isinstance(whole, np.ndarray) else whole

    @cached_property
    def report(self) -> Report | None:
        if not self._sample:
            return None
        rows, numbers = self._sample
        whole = DataSize(int(self.points.shape[0]), self._bytes_before, int(self.points.nbytes))
        return check_sample(rows, as_rows(self.projection(rows)), numbers, whole, None, False)

    def __repr__(self) -> str:
        is_sparse = self._sample is not None and isinstance(self._sample[0], SparseRows)
        advice = advise_if_no_smaller(self.report, is_sparse)
        return f"{self._fit.summary()}\n{self.report or ''}\n{advice}".rstrip()


def in_all_columns(projection: Principal, vectors: Array) -> Any:
    """Return rows that have a value for each column that the map uses, in all its d columns.

    The result is a SciPy sparse array if a dense one would be too wide.
    """
    columns = axes_of(projection).columns
    if columns is None:
        return vectors.copy()
    d = projection.d or HASHED_WIDTH
    if d > _WIDEST_DENSE:
        starts = np.arange(len(vectors) + 1) * len(columns)
        return Csr(starts, np.tile(columns, len(vectors)), vectors.flatten()).to_scipy(d)
    dense = allocate((len(vectors), d), vectors.dtype, "The components", "Use the projection.")
    dense[:, columns] = vectors
    return dense


@public
def pca(
    X: PointsLike, k: int, *, center: bool = True, tol: float = 1e-3, seed: int = 0
) -> PrincipalComponents:
    """Find the k directions in which the rows vary most, and the rows' coordinates along them.

    With many rows and columns it uses a randomized block Krylov iteration (Musco and Musco, 2015).
    For many float32 rows of a few hundred columns, it finds the directions from values that are
    rounded to bytes, if that is within `tol`. The points and variances are those of the exact rows.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The rows, as a dense array, a sparse matrix or a list of {name: weight} dicts. Sparse rows
        are centred, and stay sparse.
    k : int
        The number of directions, which is at most n and at most d.
    center : bool, default True
        Whether to subtract the mean row. False gives the truncated singular value decomposition.
    tol : float in (0, 1), default 0.001
        The share by which the variance kept may fall short of the best possible. There is a warning
        if this tolerance was not reached.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    PrincipalComponents
        The rows' coordinates in `points`, with the directions and their variances.

    Examples
    --------
    >>> import lowdim
    >>> found = lowdim.pca([[0, 0], [3, 4], [6, 8]], 1)
    >>> found.components.round(6).tolist(), found.variances.round(6).tolist()
    ([[0.6, 0.8]], [25.0])
    """
    passes = MemoryPasses(X)
    fit, points = _fit_and_points(passes, k, center, tol, seed)
    numbers = sample_numbers(passes.n, seed)
    if not passes.is_sparse:
        numbers = numbers[:: 1 + len(numbers) * passes.d // _MOST_SAMPLED_VALUES]
    sample = passes.rows.take(numbers).run(ALL)
    return PrincipalComponents(points, fit, (sample, numbers), passes.rows.nbytes)
