"""`hstack`, which treats arrays side by side as one matrix, and joins only a block at a time."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.inputs import FLOAT32, as_numbers, float_type, is_instance, is_sparse, labels_of
from lowdim._core.part_names import Part
from lowdim._core.public_names import public
from lowdim._core.rows import ALL, DenseRows, Rows
from lowdim._core.types import Array, ArrayLike, Shaped


def _is_tensor(part: Any) -> bool:
    return is_instance(part, "torch", "Tensor")


def _flattened(part: Any) -> Any:
    """Return a part as a 2-D view, with one row for each index of its first axis.

    A part whose strides allow no such view keeps its axes, and is flattened a block at a time.
    """
    is_contiguous = part.is_contiguous() if _is_tensor(part) else part.flags.c_contiguous
    if is_contiguous or part.ndim == 1:
        return part.reshape(len(part), math.prod(part.shape[1:]))
    while part.ndim > 2 and part.shape[1] == 1:
        part = part[:, 0]
    return part


def _run_of_columns(part: Any, rows: slice | Array, first: int, stop: int) -> Any:
    """Return columns `first` up to `stop` of some rows of a part, as if the part were 2-D.

    From a part with more axes, only the slices of its second axis that cover those columns are
    copied.
    """
    if part.ndim == 2:
        return part[rows, first:stop]
    step = math.prod(part.shape[2:])  # the columns for each index of the second axis
    start = first // step
    covering = part[rows, start : -(-stop // step)]
    flat = covering.reshape(len(covering), covering.shape[1] * step)
    return flat[:, first - start * step : stop - start * step]


class JoinedTile(NamedTuple):
    """A rectangle of arrays that stand side by side, which a kernel reads where they lie."""

    parts: list[Array]
    first_row: int
    first_column: int  # This counts from the start of the first of these parts.
    width: int


class StackedRows(DenseRows):
    """The rows that `hstack` returns. `source` is the list of their parts, from left to right."""

    # This is None unless the parts have names. Release 0.2.0's pickles lack the attribute.
    named_parts: tuple[Part, ...] | None = None

    def __init__(
        self, arrays: list[Any], dtype: np.dtype[Any], named_parts: tuple[Part, ...] | None = None
    ) -> None:
        # Part i holds the columns from _edges[i] up to _edges[i + 1].
        self._edges = np.cumsum([0, *(math.prod(array.shape[1:]) for array in arrays)])
        Rows.__init__(self, "X", len(arrays[0]), int(self._edges[-1]), dtype)
        self.source = list(map(_flattened, arrays))
        self.ndim = 2
        self.named_parts = named_parts

    @property
    def nbytes(self) -> int:
        return sum(int(part.nbytes) for part in self.source)

    def _select(self, rows: slice | Array, columns: slice) -> Array:
        """Copy these rows and columns into one array, from each of the parts that hold them."""
        first, stop, _ = columns.indices(self.width)
        count = len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows)
        out = np.empty((count, stop - first), self.dtype)
        first_part = int(self._edges.searchsorted(first, "right")) - 1
        for index in range(first_part, len(self.source)):
            edge = int(self._edges[index])
            if edge >= stop:
                break
            begin = max(first, edge)
            end = min(stop, int(self._edges[index + 1]))
            if begin == end:
                continue
            values = _run_of_columns(self.source[index], rows, begin - edge, end - edge)
            out[:, begin - first : end - first] = values.float() if _is_tensor(values) else values
        return out

    @property
    def has_kernel_layout(self) -> bool:
        """True if every part is an aligned, C-ordered matrix of `dtype`, as `tile` needs."""
        return all(
            isinstance(part, np.ndarray)
            and part.ndim == 2
            and part.dtype == self.dtype
            and part.flags.c_contiguous
            and part.flags.aligned
            for part in self.source
        )

    def tile(self, rows: slice, columns: slice = ALL) -> JoinedTile:
        """Return these rows and columns as the parts that hold them, without a copy."""
        first, stop, _ = columns.indices(self.width)
        first_part = int(self._edges.searchsorted(first, "right")) - 1
        end_part = int(self._edges.searchsorted(stop, "left"))
        skipped = first - int(self._edges[first_part])
        return JoinedTile(self.source[first_part:end_part], rows.start, skipped, stop - first)

    def with_parts_in_order(self, order: Sequence[int]) -> "StackedRows":
        """Return the same named parts in another order, without copying them."""
        assert self.named_parts is not None
        arrays = [self.source[index] for index in order]
        return StackedRows(arrays, self.dtype, tuple(self.named_parts[index] for index in order))

    def with_columns_in_order(self, index: int, order: Sequence[int]) -> "StackedRows":
        """Return the same rows, with the named columns of the part at `index` in another order."""
        assert self.named_parts is not None
        arrays = list(self.source)
        parts = list(self.named_parts)
        columns = parts[index].columns or ()
        arrays[index] = arrays[index][:, list(order)]
        parts[index] = parts[index]._replace(columns=tuple(columns[place] for place in order))
        return StackedRows(arrays, self.dtype, tuple(parts))

    def __len__(self) -> int:
        return self.n

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("The parts are not one array, so they must be copied.")
        return self.dense(ALL).astype(dtype or self.dtype, copy=False)

    def __repr__(self) -> str:
        return f"<{self.n:,} rows of {self.width:,} columns, in {len(self.source):,} parts>"


def _name_of(key: Any) -> str | None:
    """Return a dict's key as text, or None if that text might differ between processes."""
    if isinstance(key, tuple):
        names = [_name_of(item) for item in key]
        return None if None in names else ", ".join(map(str, names))
    return str(key) if isinstance(key, str | bytes | numbers.Real) else None


def _as_part(given: Any, name: str) -> Any:
    """Return one of `hstack`'s parts as an array or tensor that has an axis for the rows."""
    if given is None:
        raise TypeError(
            f"{name} is None, as the gradient of a frozen or unused parameter is. "
            "Leave it out, or give zeros."
        )
    if is_sparse(given):
        raise TypeError(f"{name} is sparse. Join sparse parts with scipy.sparse.hstack.")
    if isinstance(given, Mapping):
        raise TypeError(f"{name} is a dict. Give one dict, with a name for each array.")
    part = as_numbers(given, name)
    if not part.ndim and isinstance(given, numbers.Number | np.generic | np.ndarray):
        raise ValueError(f"{name} is one number. Each part needs a first axis, of the rows.")
    if not part.ndim:
        raise ValueError(
            f"{name} is a {type(given).__name__} with no axes. "
            "Each part needs a first axis, of the rows."
        )
    return part


@public
def hstack(parts: Iterable[ArrayLike | Shaped] | Mapping[Any, ArrayLike | Shaped]) -> StackedRows:
    """Put arrays side by side as the columns of one set of rows, without copying them.

    Parameters
    ----------
    parts : list or dict of arrays or CPU tensors
        Each has a first axis of n, and is flattened after it. A dict gives its values in its own
        order. A map, codec or index that is made from these rows keeps the names and shapes of
        the parts, and matches later parts to them by name. A map that was made from a width
        alone, such as `Hadamard(d, k)`, takes them in the order given.

    Returns
    -------
    rows of shape (n, d)
        An object that lowdim accepts wherever it takes rows. The results are identical to those for
        the concatenated array.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> X = lowdim.hstack({"weight": np.ones((8, 20, 30)), "bias": np.ones((8, 20))})
    >>> X.shape, lowdim.Hadamard(620, 64)(X).shape
    ((8, 620), (8, 64))
    """
    if hasattr(parts, "shape") or not isinstance(parts, Iterable):
        raise TypeError(f"parts must be a list or dict of arrays, not {type(parts).__name__}.")
    arrays: list[Any] = []
    types = set()
    named_parts = []
    keyed_parts = parts.items() if isinstance(parts, Mapping) else enumerate(parts)
    for key, given in keyed_parts:
        name = f"Part {key!r:.60}"
        part = _as_part(given, name)
        if arrays and len(part) != len(arrays[0]):
            raise ValueError(
                f"{name} has a first axis of {len(part):,}, and the parts before it of "
                f"{len(arrays[0]):,}. Each must have one entry there for each row."
            )
        arrays.append(part)
        types.add(FLOAT32 if _is_tensor(part) else float_type(part.dtype, name))
        part_name = _name_of(key)
        if part_name is not None:
            columns = labels_of(given) if part.ndim == 2 else None
            shape = tuple(map(int, part.shape[1:]))
            named_parts.append(Part(part_name, shape, tuple(columns) if columns else None))
    if not arrays:
        raise ValueError("parts is empty. Give at least one array.")
    if isinstance(parts, Mapping):
        has_names = len(named_parts) == len(arrays)
    else:  # A list's parts are known by their places, which are worth keeping for their columns.
        has_names = any(part.columns for part in named_parts)
    return StackedRows(arrays, np.result_type(*types), tuple(named_parts) if has_names else None)
