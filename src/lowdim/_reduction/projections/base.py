"""The base of every projection, which checks its input and output, compares and saves."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from lowdim._core.arguments import valid_seed, whole_number
from lowdim._core.column_names import in_order, run_in_order, transpose_in_order
from lowdim._core.container import Contents, Saveable, kind_of, saved_fields
from lowdim._core.inputs import FLOAT64, as_rows
from lowdim._core.memory import allocate
from lowdim._core.public_names import public
from lowdim._core.rows import HASHED_WIDTH, DenseRows, Rows
from lowdim._core.stored_array import StreamedArray
from lowdim._core.threads import spans, thread_count
from lowdim._core.types import Array, PointsLike
from lowdim._reduction.projections.operator import (
    Transposed,
    as_opaque_object,
    as_operand,
    by_columns,
)
from lowdim._reduction.projections.provenance import PROVENANCE_FIELDS, Provenance

COLUMN_LIMIT = 2**63  # Columns are 64-bit integers.
MAX_K = 2**28  # One output row then takes a gigabyte.
_MATRIX_ROWS_AT_ONCE = 256  # This bounds the part of the identity that `matrix` holds.


@public
class Projection(Saveable):
    """A linear map from d dimensions to k. It never changes, so threads may share it.

    Attributes
    ----------
    d : int or None
        The number of input columns. With None, the map accepts rows of any width, and rows of
        {name: weight}.
    k : int
        The number of output columns.
    method : str
        The name of this kind of map.
    shape : tuple
        The shape of the map as a matrix, which is (k, d).
    dtype : numpy.dtype
        The type of that matrix, which is float64.
    T : linear operator
        The transpose. `f @ A` and `f.T @ B` are matrix products, and `f(X)` is `X @ f.T`. SciPy's
        `aslinearoperator` accepts both `f` and `f.T`.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> f = lowdim.Hadamard(512, 64, seed=1)
    >>> X = np.random.default_rng(0).normal(size=(10, 512))
    >>> np.allclose(f(X), X @ f.matrix().T)
    True
    """

    __array_ufunc__ = None  # NumPy then leaves `Y @ f` to this class.

    _d: int | None
    _k: int
    _provenance: Provenance

    def __init__(self, d: int | None, k: int) -> None:
        if d is not None:
            d = whole_number("d", d, 1, COLUMN_LIMIT)
        self._initialise(_d=d, _k=whole_number("k", k, 1, MAX_K), _provenance=Provenance())

    def _initialise(self, **attributes: object) -> None:
        """Set attributes from a constructor. Assignment is refused even there."""
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A projection never changes, so {name} cannot be set. Make another.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A projection never changes, so {name} cannot be deleted.")

    @property
    def d(self) -> int | None:
        return self._d

    @property
    def k(self) -> int:
        return self._k

    @property
    def method(self) -> str:
        return self._kind

    @property
    def shape(self) -> tuple[int, int | None]:
        return self._k, self._d

    @property
    def dtype(self) -> np.dtype[Any]:
        return FLOAT64

    @property
    def _is_centred(self) -> bool:
        """True for a map that subtracts a centre first, and so is affine and not linear."""
        return False

    @abstractmethod
    def _apply(self, rows: Rows, first_column: int, out: Array, threads: int) -> None:
        """Fill `out`, of shape (n, k), with the projected rows. Refuse any that is not finite.

        The rows may hold only some consecutive columns of the map's d, the first of which is number
        `first_column`. The other columns count as zero.
        """

    @abstractmethod
    def _apply_adjoint(self, rows: Rows, out: Array, threads: int) -> None:
        """Fill `out` with `rows @ self.matrix()`."""

    def __call__(
        self, X: PointsLike | Rows, *, out: Array | None = None, threads: int | None = None
    ) -> Array:
        """Project the rows of X.

        Parameters
        ----------
        X : array-like of shape (n, d) or (d,)
            An array, SciPy sparse matrix, data frame or CPU tensor; if d is None, also a list
            of {name: weight} rows. It is not changed. If the map was made from named columns or
            parts, those of X are matched to them by name.
        out : ndarray of shape (n, k) or (k,), optional
            An array that receives the result, and must have the result's dtype. It may be
            memory-mapped.
        threads : int, optional
            The number of threads. The default is LOWDIM_THREADS, or else every core that this
            process may use.

        Returns
        -------
        ndarray of shape (n, k) or (k,)
            The projected rows, as float32 for float32 and narrower input, and otherwise as float64.
        """
        rows = as_rows(in_order(X, self._provenance.column_names, "X", "this projection"))
        if isinstance(X, list | tuple) and not X:
            rows = DenseRows("X", np.empty((0, 0)), rows.dtype)
        elif self._d is not None:
            if rows.width == HASHED_WIDTH and self._d != HASHED_WIDTH:
                raise ValueError(
                    "X has named features, which need a Gaussian, Sign or Sparse map with d=None."
                )
            rows.require_width(self._d, "this projection")
        return self._project(rows, 0, out, threads)

    def partial(
        self,
        X: PointsLike | Rows,
        first_column: int,
        *,
        out: Array | None = None,
        threads: int | None = None,
    ) -> Array:
        """Project a range of columns. The results for all the ranges sum to the whole projection.

        Parameters
        ----------
        X : array-like of shape (n, width) or (width,)
            Columns `first_column` to `first_column + width` of the points. Named columns or
            parts may be in any order within that range.
        first_column : int
            The position of X's first column among all d columns.
        out, threads
            As when calling the projection.

        Returns
        -------
        ndarray of shape (n, k) or (k,)
            These columns' share of the projected rows.
        """
        first_column = whole_number("first_column", first_column, 0)
        rows = as_rows(
            run_in_order(X, self._provenance.column_names, first_column, "X", "this projection")
        )
        limit = self._d or COLUMN_LIMIT
        if first_column + rows.width > limit:
            raise ValueError(
                f"first_column={first_column:,} and the {rows.width:,} columns of X reach past "
                f"the {limit:,} that this projection takes."
            )
        return self._project(rows, first_column, out, threads)

    def adjoint(self, Y: PointsLike | Rows, *, threads: int | None = None) -> Array:
        """Map back to d dimensions with the transposed matrix: `Y @ f.matrix()`.

        This keeps inner products, <f(x), y> = <x, f.adjoint(y)>. It undoes the projection only if
        the projection is an isometry.

        Parameters
        ----------
        Y : array-like of shape (n, k) or (k,)
            The projected rows.
        threads : int, optional
            As when calling the projection.

        Returns
        -------
        ndarray of shape (n, d) or (d,)
            The rows, mapped back.
        """
        d = self._known_width("adjoint")
        rows = as_rows(Y, "Y")
        rows.require_width(self._k, "the adjoint")
        out = allocate((rows.n, d), rows.dtype, "The result", "Pass fewer rows at a time.")
        rows.require_finite()
        self._apply_adjoint(rows, out, thread_count(threads))
        return out[0] if rows.is_single else out

    def matmat(self, A: PointsLike) -> Array:
        """Return `f @ A`, for a dense or sparse A of shape (d, m) or (d,)."""
        self._require_linear()
        A = transpose_in_order(A, self._provenance.column_names, "A", "this projection")
        return self._left_multiply(as_operand(A, "A", self._d, "f @ A"))

    def rmatmat(self, B: PointsLike) -> Array:
        """Return `f.T @ B`, for a dense or sparse B of shape (k, m) or (k,)."""
        self._require_linear()
        return by_columns(self.adjoint, as_operand(B, "B", self._k, "f.T @ B"))

    def matvec(self, x: PointsLike) -> Array:
        """Return `f @ x`."""
        return self.matmat(x)

    def rmatvec(self, y: PointsLike) -> Array:
        """Return `f.T @ y`."""
        return self.rmatmat(y)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Wrap the map as one object, so that NumPy and SciPy never expand it to a matrix."""
        return as_opaque_object(self)

    def __matmul__(self, A: PointsLike) -> Array:
        return self.matmat(A)

    def __rmatmul__(self, Y: PointsLike) -> Array:
        self._require_linear()
        return self.adjoint(Y)

    @property
    def T(self) -> Transposed:
        return Transposed(self)

    def _left_multiply(self, A: Rows) -> Array:
        """Return `f @ A`, which is the projection of each column of A."""
        return by_columns(self, A)

    def _require_linear(self) -> None:
        if self._is_centred:
            raise ValueError(
                "This map centres its rows first, so it is not linear and is no matrix. Call it on "
                "the rows, fit it with center=False, or use matrix() for its linear part."
            )

    def matrix(self) -> Array:
        """Return the matrix M, a new float64 array of shape (k, d). Then f(X) is `X @ M.T`."""
        shape = (self._k, self._known_width("matrix"))
        out = allocate(shape, np.float64, "The matrix", "Call the projection, which needs none.")
        self._fill_matrix(out)
        return out

    def _fill_matrix(self, out: Array) -> None:
        """Fill `out` with the matrix, whose row i is the adjoint of the unit vector i."""
        for span in spans(self._k, _MATRIX_ROWS_AT_ONCE):
            units = np.eye(span.stop - span.start, self._k, span.start)
            self._apply_adjoint(as_rows(units), out[span], thread_count())

    def _saved(self) -> tuple[dict[str, Any], Mapping[str, Array | StreamedArray]]:
        """Return the JSON fields and the arrays of a saved file: the map's and its provenance's."""
        fields = self._saved_fields() | self._provenance.saved_fields()
        arrays = {**self._saved_arrays(), **self._provenance.saved_arrays()}
        return fields, arrays

    def _known_width(self, action: str) -> int:
        """Return d, or raise if the map takes any width. `action` names what needs d."""
        if self._d is None:
            raise ValueError(f"{action} needs a width. Make the same projection with a d.")
        return self._d

    def _project(
        self, rows: Rows, first_column: int, out: Array | None, threads: int | None
    ) -> Array:
        """Project rows whose width has been checked, and return `out` or else a new array.

        The kernels write only to contiguous, aligned memory. Any other `out` gets a copy of the
        result.
        """
        threads = thread_count(threads)
        shape = (self._k,) if rows.is_single else (rows.n, self._k)
        if out is not None:
            _require_usable_out(out, shape, rows)
        if out is not None and out.flags.c_contiguous and out.flags.aligned:
            result = np.asarray(out)
        else:
            remedy = "Project fewer rows at a time, or pass a memory-mapped array as out."
            result = allocate(shape, rows.dtype, "The result", remedy)
        if rows.n and rows.width:
            self._apply(rows, first_column, result.reshape(rows.n, self._k), threads)
        else:
            result[...] = 0
        if out is None:
            return result
        if not np.may_share_memory(out, result):
            out[...] = result
        return out


def _require_usable_out(out: Any, shape: tuple[int, ...], rows: Rows) -> None:
    """Refuse an `out` that cannot receive the result for these rows."""
    if not isinstance(out, np.ndarray) or out.dtype != rows.dtype:
        given = getattr(out, "dtype", type(out).__name__)
        raise TypeError(f"out must be a NumPy array of {rows.dtype} for this input, not {given}.")
    if out.shape != shape:
        raise ValueError(f"out must have shape {shape}, not {out.shape}.")
    if not out.flags.writeable:
        raise ValueError("out is read-only. Pass an array that can be written.")
    source = getattr(rows, "source", None)
    if out.flags.c_contiguous and isinstance(source, np.ndarray):
        if np.may_share_memory(out, source):
            raise ValueError("out overlaps X, which must not change. Pass a separate array.")


# Projections are public, so they keep their provenance in a private member. The rest of lowdim
# reaches it through the functions below.

_ProjectionT = TypeVar("_ProjectionT", bound=Projection)


def provenance_of(projection: Projection) -> Provenance:
    """Return what a projection was made for."""
    return projection._provenance  # noqa: SLF001


def with_provenance(projection: _ProjectionT, **changes: Any) -> _ProjectionT:
    """Return the same map, with these fields of its `Provenance` replaced.

    The two share their arrays and whatever has been cached, so this takes no time or memory.
    """
    provenance = replace(provenance_of(projection), **changes)
    copy = object.__new__(type(projection))
    vars(copy).update(vars(projection), _provenance=provenance)
    return copy


def with_saved_provenance(projection: _ProjectionT, contents: Contents) -> _ProjectionT:
    """Return a map that is being loaded, with the provenance that its file holds."""
    return with_provenance(projection, **vars(Provenance.restore(contents)))


class RandomProjection(Projection):
    """A map that its arguments and seed define completely, in every release."""

    # A rotation sets this to False: it needs d, and cannot give more dimensions than that.
    _accepts_any_width: ClassVar[bool] = True

    _seed: int

    def __init__(self, d: int | None, k: int, *, seed: int = 0) -> None:
        super().__init__(d, k)
        self._initialise(_seed=valid_seed(seed))
        if self._accepts_any_width:
            return
        name = type(self).__name__
        if self._d is None:
            raise TypeError(f"{name} needs d. For input of any width, use Sparse or Gaussian.")
        if self._k > self._d:
            raise ValueError(
                f"{name} keeps k of d rotated coordinates, so k={k} cannot exceed d={d}. "
                "Lower k, or use Gaussian."
            )

    @property
    def seed(self) -> int:
        """The seed from which the map's random entries are made."""
        return self._seed

    def _saved_fields(self) -> dict[str, Any]:
        return {"d": self._d, "k": self._k, "seed": self._seed}

    @classmethod
    def _restore(cls, contents: Contents) -> Self:
        # The saved fields, other than the provenance's, are the constructor's arguments.
        names = contents.fields.keys() - PROVENANCE_FIELDS
        projection = cls(**{name: contents.fields[name] for name in names})
        return with_saved_provenance(projection, contents)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RandomProjection):
            return NotImplemented
        return self._kind == kind_of(other) and self._saved_fields() == saved_fields(other)

    def __hash__(self) -> int:
        return hash((self._kind, *self._saved_fields().values()))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self._saved_fields().items())
        return f"{type(self).__name__}({arguments})"
