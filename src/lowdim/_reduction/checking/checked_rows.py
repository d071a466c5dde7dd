"""The rows on one side of a check, which give tiles of their Gram matrix and exact pair measures.

`CheckedRows` hides whether the rows are dense or sparse. Dense rows are read a run of columns at a
time, so the memory does not grow with their width. The columns of very wide rows are first cut into
parts, which threads share, and each part is then cut into runs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from lowdim._core.native import kernels
from lowdim._core.rows import (
    ALL,
    BLOCK_VALUES,
    ChosenRows,
    Csr,
    DenseRows,
    Rows,
    SparseRows,
    all_finite,
    compact_columns,
    kernel_array,
)
from lowdim._core.threads import ordered_map, spans
from lowdim._core.types import Array
from lowdim._reduction.checking.gram import (
    BLOCK_COLUMNS,
    Gram,
    RowTerms,
    dense_row_errors,
    sparse_row_errors,
)
from lowdim._reduction.checking.pair_measures import PairMeasures
from lowdim._reduction.checking.points import is_worth_keeping_sparse
from lowdim._reduction.checking.scaling import (
    LEAST_EXPONENT,
    exponent_of,
    median_exponent,
    median_of_three,
)

Result = TypeVar("Result")

# The scale and the centre are chosen from a sample of this many rows. Of wide rows, the sample has
# only a few evenly spaced runs of columns.
_SAMPLED_ROWS = 15
_SAMPLED_RUNS = 4
_SAMPLED_RUN_COLUMNS = 2048
_WORTH_CENTRING = 0.25  # Rows are centred if that leaves less than this share of their squares.
_MOST_BITS_FROM_CENTRING = 60  # Centring cannot gain many more bits than float64 has.

_MOST_COPIED_AT_ONCE = 8 * BLOCK_VALUES  # Fewer values are converted once, and not for each tile.
_MOST_GATHERED_ENTRIES = 2 * BLOCK_VALUES  # Sparse entries take up to four times the room.
_WIDE = 16_384  # From this many columns up, threads share a tile by its columns.
_FEWEST_PARTS = 8  # Wide rows are cut into at least this many parts, for the threads.
_PART_VALUES = 32 * BLOCK_VALUES  # A part holds about this many values at most.


class _TileSums(NamedTuple):
    """The sums over some columns from which a tile is made, in the order that the kernel takes."""

    products: Array
    first_squares: Array  # two lines for the tile's rows: |c|**2 after centring, and |x|**2 before
    second_squares: Array  # the same for its columns

    @classmethod
    def blank(cls, rows: int, columns: int) -> "_TileSums":
        """Return squares of zero, and room for the products, which the kernel first overwrites."""
        return cls(np.empty((rows, columns)), np.zeros((2, rows)), np.zeros((2, columns)))

    def add(self, other: "_TileSums") -> "_TileSums":
        """Add the sums over other columns to these in place, and return these."""
        with np.errstate(over="ignore", invalid="ignore"):
            for total, addend in zip(self, other, strict=True):
                total += addend
        return self


class _ColumnRun(NamedTuple):
    """The values matrix[numbers, start:stop], in the form in which the kernels read them."""

    matrix: Array
    numbers: Array
    start: int
    stop: int


class CheckedRows(ABC):
    """The rows of an input that a check looks at, numbered from 0.

    Attributes
    ----------
    n : int
        The number of rows.
    exponent : int
        The rows are multiplied by 2**-exponent for their Gram matrix.
    is_wide : bool
        Whether one tile, or one call of `measure`, can keep several threads busy.
    multiplications : float
        About how many multiplications the inner product of one pair takes.
    """

    exponent: int
    is_wide: bool
    multiplications: float

    def __init__(self, rows: Rows, numbers: Array | None) -> None:
        if numbers is None:
            numbers = np.arange(rows.n)
        self.n = len(numbers)
        self.dtype = rows.dtype
        self._rows = rows
        self._numbers = np.ascontiguousarray(numbers, np.int64)
        self._largest_magnitude: float | None = None
        # Each run's terms are worked out once. The key is the run's ends and the precision.
        self._terms_of_runs: dict[tuple[int, int, bool], Array] = {}

    @classmethod
    def of(cls, rows: Rows, numbers: Array | None = None) -> "CheckedRows":
        """Return the rows with these numbers, or all of them. There must be at least one."""
        if isinstance(rows, SparseRows) and is_worth_keeping_sparse(rows):
            return _SparseCheckedRows(rows, numbers)
        return _DenseCheckedRows(rows, numbers)

    @abstractmethod
    def _tile_sums(self, first: slice, second: slice, in_double: bool) -> _TileSums:
        """Return the inner products of two runs of rows, and their squared lengths."""

    @abstractmethod
    def errors(self, squares: Array, in_double: bool = False) -> Array:
        """Return `RowTerms.errors` for rows with these squared lengths."""

    @abstractmethod
    def measure(self, i: Array, j: Array, *, with_angles: bool = True) -> PairMeasures:
        """Measure the pairs of rows i and j from their values, which must be finite.

        Without `with_angles`, only the distances are measured.
        """

    @abstractmethod
    def multiply_for_timing(self, count: int) -> float:
        """Do some of the work of a `count` by `count` tile, and return the share that was done."""

    def gram(self, first: slice, second: slice, in_double: bool) -> Gram:
        """Return a new tile. On the diagonal, only its upper triangle is complete.

        With `in_double`, all of its sums are in float64, which is slower and far more accurate.
        """
        sums = self._tile_sums(first, second, in_double)
        first_terms = self._row_terms(first, sums.first_squares, in_double)
        second_terms = self._row_terms(second, sums.second_squares, in_double)
        return Gram(sums.products, first_terms, second_terms)

    def _row_terms(self, span: slice, square_sums: Array, in_double: bool) -> Array:
        """Return the `RowTerms` of a run of rows, as the lines of one array."""
        key = (span.start, span.stop, in_double)
        if key in self._terms_of_runs:
            return self._terms_of_runs[key]
        if not all_finite(square_sums):
            self.require_finite()  # If this passes, the squares have only overflowed.
        squares, uncentred_squares = square_sums
        terms = RowTerms.of(squares, uncentred_squares, self.errors(squares, in_double))
        # A square of 0 may have underflowed, so only the values can show a row of zeros.
        maybe_zero = np.flatnonzero(uncentred_squares == 0)
        if len(maybe_zero):
            numbers = span.start + maybe_zero
            is_zero = ~self.measure(numbers, numbers).have_angles
            terms.inverse_lengths[maybe_zero[is_zero]] = 0
        self._terms_of_runs[key] = np.array(terms)
        return self._terms_of_runs[key]

    def require_finite(self) -> None:
        """Raise an error that names the row if there is a NaN or an infinity."""
        self._magnitude_bound()

    def _magnitude_bound(self) -> float:
        """Return a bound on the magnitude of the values, and raise if one is not finite."""
        if self._largest_magnitude is None:
            self._largest_magnitude = self._find_largest_magnitude()
        return self._largest_magnitude

    def _find_largest_magnitude(self) -> float:
        return self._rows.largest_magnitude()

    def _sampled_numbers(self) -> Array:
        """Return the input's numbers for a few evenly spaced rows."""
        places = np.linspace(0, self.n - 1, min(self.n, _SAMPLED_ROWS))
        return np.asarray(self._numbers[places.astype(np.int64)])

    def _choose_exponent(self, sampled_magnitudes: Array) -> int:
        """Return the exponent of the sample's median, which no one extreme row can move."""
        if not all_finite(sampled_magnitudes):
            self.require_finite()
        exponent = median_exponent(sampled_magnitudes)
        if exponent is None:  # The sample is all zeros.
            return exponent_of(self._magnitude_bound())
        return exponent

    def _rows_of_pairs(self, i: Array, j: Array) -> tuple[Array, Array, Array]:
        """Return the input's numbers for the rows in some pairs, and i and j as places in those."""
        used, places = compact_columns(np.concatenate([i, j]))
        places = places.astype(np.int64, copy=False)
        return self._numbers[used], places[: len(i)], places[len(i) :]


class _DenseCheckedRows(CheckedRows):
    """Dense rows, which are scaled to a usual size of 1, and centred if they share an offset."""

    def __init__(self, rows: Rows, numbers: Array | None) -> None:
        super().__init__(rows, numbers)
        self.multiplications = rows.width
        self.is_wide = rows.width >= _WIDE
        # The kernels read this matrix in place. Without one, each run is copied when it is needed.
        self._matrix: Array | None = None
        if isinstance(rows, DenseRows) and rows.needs_no_copy and rows.source.flags.aligned:
            self._matrix = np.asarray(rows.source)
        elif self.n * rows.width <= _MOST_COPIED_AT_ONCE:
            self._matrix = self._copy(self._numbers, ALL)
            self._numbers = np.arange(self.n)
        # The centre is each column's median among these three rows, so it is never held whole.
        self._central_rows: Array | None = None
        self._choose_scale_and_centre()

    def _choose_scale_and_centre(self) -> None:
        """Take the scale from a sample of rows, and centre them if that shortens most of them.

        Any choice gives exact results, but a poor one leaves more pairs to be measured.
        """
        numbers = self._sampled_numbers()
        runs = [self._copy(numbers, columns) for columns in self._sampled_columns()]
        sample = np.hstack(runs, dtype=np.float64)
        magnitudes = abs(sample).max(axis=1, initial=0)
        self.exponent = self._choose_exponent(magnitudes)
        if len(numbers) < _SAMPLED_ROWS:
            return

        middle = len(numbers) // 2
        three_of_usual_size = np.argsort(magnitudes)[middle - 1 : middle + 2]
        with np.errstate(all="ignore"):
            sample = np.ldexp(sample, -self.exponent)
            centred = sample - median_of_three(sample[three_of_usual_size])
            squares = np.einsum("ij,ij->i", sample, sample)
            centred_squares = np.einsum("ij,ij->i", centred, centred)
        shortened = np.count_nonzero(centred_squares < _WORTH_CENTRING * squares)
        # The three rows are near their own median in any data, so a bare majority is not enough.
        if shortened > middle + 1:
            self._central_rows = numbers[three_of_usual_size]
            # The centred rows are smaller, so they are scaled up again.
            centred_exponent = median_exponent(abs(centred).max(axis=1)) or 0
            shift = max(-_MOST_BITS_FROM_CENTRING, centred_exponent)
            self.exponent = max(LEAST_EXPONENT, self.exponent + shift)

    def _sampled_columns(self) -> list[slice]:
        """Return a few evenly spaced runs of columns."""
        runs = spans(self._rows.width, _SAMPLED_RUN_COLUMNS)
        if not runs:
            return [ALL]
        return runs[:: math.ceil(len(runs) / _SAMPLED_RUNS)]

    def _centre(self, columns: slice, scale: float) -> Array:
        """Return a run of the scaled centre, or an empty array if the rows are not centred."""
        if self._central_rows is None:
            return np.empty(0)
        with np.errstate(all="ignore"):
            centre = median_of_three(self._copy(self._central_rows, columns))
            return centre.astype(np.float64) * scale

    def _find_largest_magnitude(self) -> float:
        """Return the largest magnitude, without a copy of any whole row that is wide."""
        if not self.is_wide or self._matrix is not None:
            return super()._find_largest_magnitude()

        def largest_in(part: slice) -> float:
            runs = (self._copy(self._numbers, run) for run in self._runs_in(part, self.n))
            return float(np.max([kernels.largest_magnitude(run.reshape(-1)) for run in runs]))

        largest = float(self._fold_parts(largest_in, np.maximum, self.n))
        if math.isfinite(largest):
            return largest
        return super()._find_largest_magnitude()  # This raises the error that names the row.

    def _copy(self, numbers: Array, columns: slice) -> Array:
        """Return a run of columns of the rows with these numbers, as a new array of floats."""
        if self._matrix is not None:
            return np.asarray(self._matrix[numbers, columns])
        if isinstance(self._rows, DenseRows):
            return ChosenRows(self._rows, numbers).dense(ALL, columns)
        return self._rows.take(numbers).dense(ALL, columns)

    def _column_run(self, numbers: Array, columns: slice) -> _ColumnRun:
        """Return a run of columns of the rows with these numbers, in place if that is possible."""
        if self._matrix is not None:
            return _ColumnRun(self._matrix, numbers, columns.start, columns.stop)
        values = self._copy(numbers, columns)
        return _ColumnRun(values, np.arange(len(numbers)), 0, values.shape[1])

    def _runs_in(self, part: slice, row_count: int) -> Iterator[slice]:
        """Cut a part's columns into runs whose copies, if any are needed, take a few megabytes."""
        if self._matrix is not None and self._central_rows is None:
            longest = max(1, part.stop)
        else:
            longest = max(BLOCK_COLUMNS, BLOCK_VALUES // max(1, row_count))
        for start in range(part.start, part.stop, longest):
            yield slice(start, min(start + longest, part.stop))

    def _fold_parts(
        self,
        work: Callable[[slice], Result],
        combine: Callable[[Result, Result], Result],
        row_count: int,
    ) -> Result:
        """Do the work for each part of the columns, and combine the results in order.

        The parts do not depend on the number of threads, so neither does the rounding.
        """
        width = self._rows.width
        if not self.is_wide:
            return work(slice(0, width))
        longest = max(_WIDE // _FEWEST_PARTS, _PART_VALUES // max(1, row_count))
        parts = spans(width, min(longest, math.ceil(width / _FEWEST_PARTS)))
        return reduce(combine, ordered_map(work, parts))

    def _sums_in(self, part: slice, first: slice, second: slice, in_double: bool) -> _TileSums:
        """Return a tile's sums over one part of the columns."""
        first_numbers = self._numbers[first]
        second_numbers = self._numbers[second]
        sums = _TileSums.blank(len(first_numbers), len(second_numbers))
        scale = math.ldexp(1, -self.exponent)
        is_diagonal = first == second
        is_blank = True
        for columns in self._runs_in(part, len(first_numbers)):
            centre = self._centre(columns, scale)
            first_run = self._column_run(first_numbers, columns)
            second_run = first_run if is_diagonal else self._column_run(second_numbers, columns)
            kernels.add_gram(
                first_run, second_run, scale, centre, is_diagonal, in_double, is_blank, sums
            )
            is_blank = False
        if is_blank:  # The rows have no columns.
            sums.products.fill(0)
        return sums

    def _tile_sums(self, first: slice, second: slice, in_double: bool) -> _TileSums:
        def sums_in(part: slice) -> _TileSums:
            return self._sums_in(part, first, second, in_double)

        return self._fold_parts(sums_in, _TileSums.add, first.stop - first.start)

    def errors(self, squares: Array, in_double: bool = False) -> Array:
        return dense_row_errors(squares, self._rows.width, in_double)

    def measure(self, i: Array, j: Array, *, with_angles: bool = True) -> PairMeasures:
        numbers, first, second = self._rows_of_pairs(i, j)

        def measure_run(columns: slice) -> PairMeasures:
            run = self._column_run(numbers, columns)
            return PairMeasures.of(run, first, second, with_angles)

        def measure_part(part: slice) -> PairMeasures:
            runs = list(self._runs_in(part, len(numbers)))
            if not runs:  # The rows have no columns.
                return PairMeasures.zeros(len(i))
            return reduce(PairMeasures.plus, map(measure_run, runs))

        return self._fold_parts(measure_part, PairMeasures.plus, len(numbers))

    def multiply_for_timing(self, count: int) -> float:
        columns = min(self._rows.width, _SAMPLED_RUN_COLUMNS)
        self._sums_in(slice(0, columns), slice(0, count), slice(count, 2 * count), in_double=False)
        return max(1, columns) / max(1, self._rows.width)


class _SparseCheckedRows(CheckedRows):
    """Sparse rows, which are never centred, and whose products are always summed in float64."""

    def __init__(self, rows: SparseRows, numbers: Array | None) -> None:
        super().__init__(rows, numbers)
        self.multiplications = rows.nonzeros / rows.n
        self.is_wide = False
        lengths = np.diff(rows.source.starts)
        self._most_entries = int(lengths.max(initial=1))
        sample = self._block(self._sampled_numbers())
        self.exponent = self._choose_exponent(abs(sample.values))
        # Each run's squared lengths are worked out once. The key is the run's ends.
        self._squares_of_runs: dict[tuple[int, int], Array] = {}
        # If the rows have few entries, they are gathered once, and not for each tile.
        self._gathered: SparseRows | None = None
        if lengths[self._numbers].sum() <= _MOST_GATHERED_ENTRIES:
            block = self._block(self._numbers)
            self._gathered = SparseRows(rows.name, block, rows.width, rows.dtype)

    def _block(self, numbers: Array) -> Csr:
        """Return the rows with these numbers, with their columns sorted and none repeated."""
        block = self._rows.take(numbers).block(ALL)
        assert isinstance(block, Csr)
        return block.canonical()

    def _run(self, span: slice) -> Csr:
        """Return a run of the checked rows, as `_block` does."""
        if self._gathered is None:
            return self._block(self._numbers[span])
        return self._gathered.block(span)

    def _square_sums(self, span: slice, block: Csr) -> Array:
        """Return a run's two lines of squared lengths of `_TileSums`, which are equal here."""
        key = (span.start, span.stop)
        if key not in self._squares_of_runs:
            with np.errstate(all="ignore"):
                values = np.ldexp(block.values, -self.exponent, dtype=np.float64)
                squares = np.bincount(block.row_numbers(), values**2, len(block.starts) - 1)
            self._squares_of_runs[key] = np.array([squares, squares], np.float64)
        return self._squares_of_runs[key]

    def _tile_sums(self, first: slice, second: slice, in_double: bool) -> _TileSums:
        first_block = self._run(first)
        second_block = first_block if first == second else self._run(second)
        products = np.empty((first.stop - first.start, second.stop - second.start))
        kernels.sparse_gram(first_block, second_block, math.ldexp(1, -self.exponent), products)
        first_squares = self._square_sums(first, first_block)
        second_squares = self._square_sums(second, second_block)
        return _TileSums(products, first_squares, second_squares)

    def errors(self, squares: Array, in_double: bool = False) -> Array:
        return sparse_row_errors(squares, self._most_entries)

    def measure(self, i: Array, j: Array, *, with_angles: bool = True) -> PairMeasures:
        if self._gathered is not None:
            first = kernel_array(i, np.int64)
            second = kernel_array(j, np.int64)
            return PairMeasures.of(self._gathered.source, first, second, with_angles)
        numbers, first, second = self._rows_of_pairs(i, j)
        return PairMeasures.of(self._block(numbers), first, second, with_angles)

    def multiply_for_timing(self, count: int) -> float:
        self._tile_sums(slice(0, count), slice(count, 2 * count), in_double=True)
        return 1.0
