"""The rows in their principal coordinates, where a candidate map is just a small matrix."""

import math

import numpy as np

from lowdim._core.inputs import as_rows
from lowdim._core.passes import MemoryPasses
from lowdim._core.rows import BLOCK_VALUES, HASHED_WIDTH, Rows, SparseRows
from lowdim._core.threads import run_blocks, spans
from lowdim._core.types import Array
from lowdim._reduction.fitting.principal.directions import principal_directions
from lowdim._reduction.planning.plan import Plan
from lowdim._reduction.projections.fitted import FirstStage, Fitted
from lowdim._reduction.projections.hadamard import Hadamard
from lowdim._reduction.projections.sparse import Sparse
from lowdim._reduction.projections.subspace import rounding_level

# Beyond these sizes exact principal directions cost too much, and a random map goes first.
_LARGEST_EIGENPROBLEM = 4096
_MOST_VALUES = 1 << 26
_WEAKEST_VARIANCE = 1e-13  # Beside the top variance, an eigenproblem cannot find a smaller share.
# The rows are shared among threads in up to so many parts, each worth a call to BLAS.
_MOST_PARTS = 16
_FEWEST_PART_ROWS = 500


def row_parts(n: int) -> list[slice]:
    """Cut n rows into runs that do not depend on the threads, so that no result does either."""
    return spans(n, max(_FEWEST_PART_ROWS, math.ceil(n / _MOST_PARTS)))


def _product(left: Array, right: Array) -> Array:
    """Return left @ right on lowdim's threads. BLAS's own would spin on during the next step."""
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))

    def multiply(part: slice) -> None:
        np.matmul(left[part], right, out=out[part])

    run_blocks(multiply, row_parts(len(left)), blas=True)
    return out


def stage_width(planned: Plan) -> int:
    """Return the dimensions of a random first stage, which leave some of eps for the fit."""
    return planned.k + planned.k // 4


def random_stage(planned: Plan, k: int, seed: int) -> Sparse | Hadamard:
    """Return a random map to k dimensions, of the kind that the plan found quickest."""
    if planned.method == "sparse":
        return Sparse(planned.d, k, seed=seed, nonzeros=planned.nonzeros)
    return Hadamard(planned.d, k, seed=seed)


def _first_stage(rows: Rows, planned: Plan, seed: int) -> tuple[FirstStage, Rows]:
    """Return the stage that narrows the rows before the fitted matrix, and the narrowed rows."""
    narrow = rows
    columns = None
    if isinstance(rows, SparseRows):
        narrow, columns = rows.without_unused_columns()
    k = stage_width(planned)
    has_few_rows = narrow.n <= _LARGEST_EIGENPROBLEM and narrow.n * narrow.width <= _MOST_VALUES
    if columns is not None and narrow.n > k // 2:
        has_few_rows = False  # Texts have a direction for each row, and the search slows with them.
    if has_few_rows or narrow.width <= max(k, _LARGEST_EIGENPROBLEM):
        return columns, narrow
    stage = random_stage(planned, k, seed)
    return stage, as_rows(stage(rows))


class PrincipalFrame:
    """The centred rows in the basis of all their principal directions, the strongest first.

    Attributes
    ----------
    rank : int
        How many directions hold more than rounding.
    unit : float
        The root mean square distance of the rows from their mean.
    coordinates : ndarray of shape (n, rank)
        The rows along the directions, in float32 and in multiples of `unit`.
    variances : ndarray of shape (rank,)
        The variance of each coordinate. They sum to 1.
    """

    def __init__(self, rows: Rows, planned: Plan, seed: int) -> None:
        self._d = None if rows.width == HASHED_WIDTH else rows.width
        self._stage, narrow = _first_stage(rows, planned, seed)
        n = narrow.n
        count = min(n, narrow.width)
        directions = principal_directions(MemoryPasses(narrow), count, np.float64, seed=seed)
        # The directions' sums of squares are of the rows times `directions.scale`, as is all below.
        mean = directions.survey.mean * directions.scale
        uncentred_squares = directions.squares.sum() + n * float(mean @ mean)
        rounding = rounding_level(uncentred_squares, n, narrow.width, narrow.dtype) ** 2
        threshold = max(_WEAKEST_VARIANCE * directions.squares[0], rounding)
        self.rank = int(np.count_nonzero(directions.squares > threshold))
        self._basis = np.ascontiguousarray(directions.basis[:, : self.rank])
        squares = directions.squares[: self.rank]
        spread = math.sqrt(squares.sum() / n) or 1.0
        self.unit = spread / directions.scale
        self.variances = squares / n / spread**2
        self.coordinates = np.empty((n, self.rank), np.float32)
        for part in spans(n, BLOCK_VALUES // narrow.width):
            centred = narrow.dense(part) * np.float64(directions.scale) - mean
            self.coordinates[part] = centred @ self._basis / spread

    def apply(self, matrix: Array) -> Array:
        """Return the coordinates times a matrix of shape (rank, k), in float32."""
        return _product(self.coordinates, matrix.astype(np.float32, copy=False))

    def projection(self, matrix: Array) -> Fitted:
        """Return the map of the original rows that acts as this matrix does on the coordinates."""
        return Fitted(self._d, _product(self._basis, matrix), self._stage)
