"""MinHash signatures of sets, whose slots agree with chance equal to the Jaccard similarity.

The Jaccard similarity of A and B is size(A & B) / size(A | B). If each element has a random value,
the least value in A equals the least in B just when the union's least belongs to both, and that
has this same chance. A signature holds many such least values.

Plain MinHash hashes every element once for each slot. This is Fast Similarity Sketching (Dahlgaard,
Knudsen and Thorup) instead. In each round, every element is hashed to one slot, with a value that
any earlier round beats, and the rounds stop once no slot is empty. docs/definitions.md has the
formulas.

Each position of a signature is a *slot*. To *sign* a set is to compute its signature.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._applications.similarity.hasher import Hasher, SignatureFormat, as_signatures
from lowdim._applications.similarity.set_inputs import (
    as_arrow_lists,
    as_lists,
    is_indicator_matrix,
    text_members,
)
from lowdim._applications.similarity.sets import Sets
from lowdim._core.arguments import valid_seed, whole_number
from lowdim._core.inputs import as_table, is_sparse
from lowdim._core.keys import BadKeyError, IntegerKeys, hash_keys
from lowdim._core.native import kernels
from lowdim._core.public_names import public
from lowdim._core.randomness import Purpose, derive_key
from lowdim._core.rows import Csr
from lowdim._core.threads import ordered_map, run_blocks
from lowdim._core.types import Array, ArrayLike, Shaped

MOST_SLOTS = 2**16  # A slot's value has 18 bits for the round, and there are two rounds a slot.
_EMPTY = np.iinfo(np.uint64).max  # The empty set has this in every slot.
_BATCH_ELEMENTS = 1 << 16  # These are enough to repay handing them to a thread.
_MOST_SPARSE_ROWS = 4096  # This bounds the signatures of one batch.
_WORK_PER_SET = 64  # Besides its elements, a set costs about as much as this many more.


def _sparse_batches(matrix: Any) -> Iterator[Sets]:
    """Yield batches of a sparse matrix's rows, each as the set of its non-zero columns."""
    rows = as_table(matrix, "sets")
    rows.require_finite()
    for span in rows.spans(_BATCH_ELEMENTS, _MOST_SPARSE_ROWS):
        block = rows.block(span)
        assert isinstance(block, Csr)
        starts, columns, values = block.canonical()
        is_member = values != 0
        members_before = np.append(0, np.cumsum(is_member))
        yield Sets(members_before[starts], IntegerKeys(columns[is_member]).hashes)


def _sizes_of(sets: Sequence[Any]) -> Array | None:
    """Return the size of each set, or None unless all are lists, tuples, sets or frozensets."""
    items = sets if type(sets) is list else list(sets)
    sizes = np.empty(len(items), np.int64)
    return sizes if kernels.set_sizes(items, sizes) else None


class _Batch(NamedTuple):
    """Consecutive sets, for one thread to sign."""

    rows: slice
    starts: Array  # Each set's start among the batch's elements is here, and then their end.


class SetSigner:
    """Computes MinHash signatures, by the quickest way for each form in which sets are held."""

    def __init__(self, size: int, seed: int) -> None:
        self._size = size
        self._salt = derive_key(seed, Purpose.MINHASH)

    def _allocate(self, count: int) -> Array:
        return np.empty((count, self._size), np.uint64)

    def sign_hashed(self, sets: Sets) -> Array:
        """Sign sets whose elements are hashed already. An element may be repeated."""
        signatures = self._allocate(len(sets.starts) - 1)
        kernels.minhash(self._salt, sets, signatures)
        return signatures

    def sign(self, sets: Any) -> Array:
        """Sign sets in any of the forms that `MinHash` takes."""
        column = as_arrow_lists(sets)
        if column is not None:
            return self._sign_arrow(column)
        if is_indicator_matrix(sets):
            matrix = np.asarray(sets, bool)
            sets = Csr.from_dense(matrix).to_scipy(matrix.shape[1])
        sizes = _sizes_of(sets) if isinstance(sets, list | tuple) else None
        if sizes is not None:
            return self._sign_sequence(sets, sizes)
        if hasattr(sets, "columns"):
            raise TypeError("sets is a data frame, and not of zeros and ones. Give one column.")
        parts: Iterator[Array]
        if is_sparse(sets):
            parts = ordered_map(self.sign_hashed, _sparse_batches(sets))
        else:
            parts = self._sign_stream(sets)
        return np.concatenate([self._allocate(0), *parts])

    def _batches(self, starts: Array) -> list[_Batch]:
        """Cut sets into batches of about equal work, which is their elements and their slots."""
        work_before = starts - starts[0] + self._size * np.arange(len(starts))
        cuts = np.searchsorted(work_before, np.arange(0, work_before[-1], _BATCH_ELEMENTS))
        edges = np.unique(np.append(cuts, len(starts) - 1)).tolist()
        return [
            _Batch(slice(first, stop), starts[first : stop + 1] - starts[first])
            for first, stop in itertools.pairwise(edges)
        ]

    def _sign_objects(self, sets: Sequence[Any], starts: Array, first_row: int, out: Array) -> None:
        """Sign one batch of Python sets into `out`, or name the first member that is no key.

        `starts` has the running totals of the sets' sizes, from 0. `first_row` is the number of the
        batch's first set, for the error.
        """
        lists = as_lists(sets, first_row)
        good_members = kernels.minhash_lists(self._salt, lists, starts, out)
        if good_members < starts[-1]:
            row = int(np.searchsorted(starts, good_members, "right")) - 1
            place = good_members - int(starts[row])
            raise TypeError(f"sets, row {first_row + row}: {BadKeyError(place, lists[row][place])}")

    def _sign_sequence(self, sets: Sequence[Any], sizes: Array, first_row: int = 0) -> Array:
        """Sign Python sets that are all in memory and know their sizes.

        Reading objects needs the GIL and signing does not, so the threads take turns. The batches
        are planned first, since any NumPy call within one would hand the GIL over early.
        """
        signatures = self._allocate(len(sets))

        def sign_batch(batch: _Batch) -> None:
            rows = batch.rows
            self._sign_objects(sets[rows], batch.starts, first_row + rows.start, signatures[rows])

        run_blocks(sign_batch, self._batches(np.append(0, np.cumsum(sizes))))
        return signatures

    def _sign_stream(self, sets: Iterable[Any]) -> Iterator[Array]:
        """Yield the signatures of an iterable of sets, reading about eight batches at a time."""
        stream = iter(sets)
        first_row = 0
        count = 1
        while True:
            lists = as_lists(list(itertools.islice(stream, count)), first_row)
            if not lists:
                return
            sizes = np.fromiter(map(len, lists), np.int64, len(lists))
            yield self._sign_sequence(lists, sizes, first_row)
            first_row += count
            # The sizes of these sets decide how many to read next, so no loop here visits each.
            work = int(sizes.sum()) + _WORK_PER_SET * count
            count = max(1, min(4 * count, 8 * _BATCH_ELEMENTS * count // work))

    def _sign_arrow_lists(self, lists: Any, starts: Array, first_row: int, out: Array) -> None:
        """Sign one batch of Arrow lists of any type. The arguments are as in `_sign_objects`."""
        if not lists.null_count:
            with suppress(BadKeyError):
                kernels.minhash(self._salt, Sets(starts, hash_keys(lists.flatten())), out)
                return
        # Something is wrong, and the slow way names its row.
        self._sign_objects(lists.to_pylist(), starts, first_row, out)

    def _arrow_tasks(self, chunk: Any, first_row: int, out: Array) -> Iterator[Callable[[], None]]:
        """Yield a call for each batch of an Arrow array of lists, which signs it into `out`."""
        list_offsets = chunk.offsets.to_numpy().astype(np.int64)
        texts = text_members(chunk)
        for rows, starts in self._batches(list_offsets):
            if texts is None:
                row = first_row + rows.start
                yield partial(self._sign_arrow_lists, chunk[rows], starts, row, out[rows])
            else:
                data, text_offsets = texts
                offsets = text_offsets[list_offsets[rows.start] : list_offsets[rows.stop] + 1]
                yield partial(kernels.minhash_texts, self._salt, starts, data, offsets, out[rows])

    def _sign_arrow(self, column: Any) -> Array:
        """Sign an Arrow column of lists, without making Python objects of their members."""
        signatures = self._allocate(len(column))
        tasks: list[Callable[[], None]] = []
        first_row = 0
        for chunk in filter(len, getattr(column, "chunks", [column])):
            tasks.extend(self._arrow_tasks(chunk, first_row, signatures[first_row:]))
            first_row += len(chunk)
        run_blocks(lambda task: task(), tasks)
        return signatures


@public
class MinHash(Hasher):
    """A hasher of sets, whose signatures give unbiased estimates of Jaccard similarity.

    It uses Fast Similarity Sketching (Dahlgaard, Knudsen and Thorup), which costs about one hash
    an element. The signature of a union is `np.minimum` of the signatures of its parts.

    Parameters
    ----------
    size : int, default 128
        The number of slots in a signature. The standard error of an estimate is at most 0.5 /
        sqrt(size).
    seed : int, default 0
        The seed of the random numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdim
    >>> hasher = lowdim.MinHash()
    >>> a, b, both = hasher([{"x", "y"}, {"z"}, {"x", "y", "z"}])
    >>> hasher.similarity(np.minimum(a, b), both)
    1.0
    """

    _kind = "minhash"

    def __init__(self, size: int = 128, *, seed: int = 0) -> None:
        self._size = whole_number("size", size, 1, MOST_SLOTS)
        self._seed = valid_seed(seed)
        self._signer = SetSigner(self._size, self._seed)

    @property
    def size(self) -> int:
        """The number of slots in a signature."""
        return self._size

    @property
    def seed(self) -> int:
        """The seed of the hash functions. Only signatures with equal seeds can be compared."""
        return self._seed

    @property
    def _format(self) -> SignatureFormat:
        return SignatureFormat(
            slots=self._size,
            length=self._size,
            dtype=np.uint64,
            slot_agreement=lambda jaccard: jaccard,
            empty_value=_EMPTY,
        )

    def _saved_fields(self) -> dict[str, Any]:
        return {"size": self._size, "seed": self._seed}

    def __call__(self, sets: Iterable[Any] | Shaped) -> Array:
        """Return the signature of each set.

        Parameters
        ----------
        sets : iterable of iterables of str, bytes or int; or a sparse or 0/1 matrix
            A row of a matrix is the set of the columns in which it is not zero. An Arrow or
            polars column of lists is the quickest.

        Returns
        -------
        uint64 ndarray of shape (n, size)
            The signatures.
        """
        return self._signer.sign(sets)

    def similarity(self, a: ArrayLike, b: ArrayLike) -> Any:
        """Estimate the Jaccard similarity from two signatures, or arrays of them that broadcast.

        Two signatures give a float, and arrays an array. An empty set has a similarity of 0 to
        everything.
        """
        a = as_signatures(self, a, "a")
        b = as_signatures(self, b, "b")
        similarity = ((a == b) & (a != _EMPTY)).mean(axis=-1)
        return similarity if similarity.ndim else float(similarity)
