"""The one file format for all that lowdim saves. docs/saved-files.md describes it.

A file is a fixed prefix, a JSON header, and then each array: its bytes, an XXH64 checksum for each
block of them, and padding. The header's checksum is the seed from which the blocks' seeds count up,
so a block is valid only in its own place, under its own header.
"""

import io
import json
import math
import os
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, BinaryIO, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from lowdim._core import remote, system
from lowdim._core.errors import CorruptionError
from lowdim._core.messages import shown_path
from lowdim._core.native import kernels
from lowdim._core.paths import with_home
from lowdim._core.stored_array import BLOCK_BYTES, MappedArray, StoredArray, StreamedArray
from lowdim._core.types import Array, PathLike

MAGIC = b"\x89LOWDIM\n"
VERSION = 4
# A file is version 1 unless it has a field or an array that a reader of that would mistake.
_VERSIONS_NEEDED = {
    "whole_runs": 2,
    "fractional_runs": 2,
    "ids": 2,
    "codec": 2,
    "segments": 3,
    "recall_for": 4,
}
_PREFIX = struct.Struct("<8sIIQ")  # magic, version, header size, header checksum
_RUN_BYTES = 1 << 20  # hashed and written at a time
_ALIGNMENT = 64  # a cache line, so that mapped arrays suit the kernels
_DTYPES = {name: np.dtype(name) for name in ("<f4", "<f8", "<i4", "<i8", "<u4", "<u8", "|u1")}
_BLOCK_SIZES_VERSION = 3  # the first in which an array may have its own size of block
_CHECKSUM_BYTES = 8
# A header that claims more than these is malformed. The second keeps byte counts within 63 bits.
_MOST_AXES = 7
_TOO_MANY_VALUES = 2**59
_MOST_BLOCK_BYTES = 2**40


def _checksum(data: Any, seed: int) -> int:
    return kernels.xxh64(np.frombuffer(data, np.uint8), seed % 2**64)


def _padding(size: int) -> int:
    return -size % _ALIGNMENT


def _runs_of_blocks(array: StreamedArray) -> Iterator[Array]:
    """Yield an array's bytes in runs of whole blocks. Only the last block may be short."""
    block = array.block_bytes
    run_bytes = max(1, _RUN_BYTES // block) * block
    partial_block = np.empty(0, np.uint8)
    for piece in array.pieces:
        data = np.ascontiguousarray(piece, array.dtype).reshape(-1).view(np.uint8)
        if len(partial_block):
            missing = block - len(partial_block)
            partial_block = np.append(partial_block, data[:missing])
            data = data[missing:]
            if len(partial_block) < block:
                continue
            yield partial_block
        blocks_end = len(data) - len(data) % block
        for start in range(0, blocks_end, run_bytes):
            yield data[start : min(blocks_end, start + run_bytes)]
        partial_block = data[blocks_end:].copy()
    yield partial_block


def write_container(
    file: BinaryIO,
    kind: str,
    fields: Mapping[str, Any],
    arrays: Mapping[str, Array | StreamedArray],
) -> None:
    """Write JSON fields and arrays as a saved file, in the oldest version that can hold them."""
    version = max((_VERSIONS_NEEDED.get(name, 1) for name in (*fields, *arrays)), default=1)
    streams = []
    listing = []
    for name, array in arrays.items():
        stream = (
            array
            if isinstance(array, StreamedArray)
            else StreamedArray(array.dtype, array.shape, [array])
        )
        entry: dict[str, Any] = {"name": name, "dtype": stream.dtype.str}
        entry["shape"] = list(map(int, stream.shape))
        if stream.block_bytes != BLOCK_BYTES:
            entry["block"] = stream.block_bytes
            version = max(version, _BLOCK_SIZES_VERSION)
        streams.append(stream)
        listing.append(entry)
    header = json.dumps({"kind": kind, "fields": fields, "arrays": listing}).encode()
    header += b" " * _padding(_PREFIX.size + len(header))
    seed = _checksum(header, version)
    file.write(_PREFIX.pack(MAGIC, version, len(header), seed) + header)
    for stream in streams:
        seed = _write_array(file, stream, seed)


def _write_array(file: BinaryIO, array: StreamedArray, last_seed: int) -> int:
    """Write an array and its checksums, whose seeds follow `last_seed`. Return the last of them."""
    checksums = []
    size = 0
    for run in _runs_of_blocks(array):
        run_checksums = np.empty(-(-len(run) // array.block_bytes), np.uint64)
        kernels.hash_blocks(run, array.block_bytes, (last_seed + 1) % 2**64, run_checksums)
        checksums.append(run_checksums)
        last_seed += len(run_checksums)
        size += file.write(run.data)
    table = np.concatenate(checksums).tobytes()
    file.write(table + bytes(_padding(size + len(table))))
    return last_seed


def _damaged(name: str, problem: str) -> CorruptionError:
    return CorruptionError(
        f"{name} is damaged: {problem}. Restore it from a copy, or save it again."
    )


class Contents(NamedTuple):
    """The contents of a saved file, whose arrays are checked only as they are read."""

    kind: str  # what was saved, such as "hadamard"
    fields: dict[str, Any]
    arrays: dict[str, StoredArray]

    def array(self, name: str, shape: tuple[int | None, ...], *dtypes: type) -> Array:
        """Return a copy of the array that `stored` returns, with all its checksums verified."""
        return np.array(self.stored(name, shape, *dtypes).whole())

    def stored(self, name: str, shape: tuple[int | None, ...], *dtypes: type) -> StoredArray:
        """Return an array that must have one of the types, and this shape; None is any length."""
        array = self.arrays[name]
        is_right = array.unchecked.dtype in dtypes
        for side, real in zip(shape, array.unchecked.shape, strict=True):
            is_right &= side in (None, real)
        if not is_right:
            raise ValueError(f"its array {name!r} has the wrong type or shape")
        return array


class _ArrayEntry(NamedTuple):
    """The header's description of one array."""

    name: str
    dtype: np.dtype[Any]
    shape: list[int]
    block_bytes: int  # covered by each checksum


def open_container(path: PathLike, name: str | None = None) -> Contents:
    """Map a saved file or URL into memory. Messages call it `name`, or else by its path."""
    path = os.fspath(path)
    with ExitStack() as stack:
        file: BinaryIO
        if remote.is_url(path):
            import tempfile  # It is slow to import.

            file = stack.enter_context(tempfile.TemporaryFile())
            remote.RemoteFile(path).download(file)
            file.seek(0)
            name = name or shown_path(path)
        else:
            file = stack.enter_context(system.open_replaceable(path))
        try:
            data: Any = system.map_file(file)
        except (ValueError, OSError):  # An empty file or a pipe cannot be mapped.
            data = file.read()
    return parse_container(data, name or path)


def parse_container(data: Any, name: str) -> Contents:
    """Return the contents of a saved file's bytes, after checking its header and its length."""
    if data[: len(MAGIC)] != MAGIC:
        raise CorruptionError(f"{name} was not saved by lowdim, or its start is damaged.")
    if len(data) < _PREFIX.size:
        raise _damaged(name, "it is cut short")
    _, version, header_size, seed = _PREFIX.unpack(data[: _PREFIX.size])
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, from a newer lowdim; "
            f"this one reads up to version {VERSION}. Upgrade lowdim."
        )
    offset = _PREFIX.size + header_size
    if len(data) < offset:
        raise _damaged(name, "it is cut short")
    if _checksum(data[_PREFIX.size : offset], version) != seed:
        raise _damaged(name, "its header does not match its checksum")
    try:
        header = json.loads(bytes(data[_PREFIX.size : offset]))
        entries = [_array_entry(entry) for entry in header["arrays"]]
        kind = str(header["kind"])
        fields = dict(header["fields"])
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise _damaged(name, "its header is malformed") from error
    return Contents(kind, fields, _map_arrays(data, name, entries, offset, seed))


def _array_entry(entry: dict[str, Any]) -> _ArrayEntry:
    """Return an entry of the header's list of arrays, or raise an error if it is malformed."""
    shape = list(entry["shape"])
    if set(map(type, shape)) != {int} or len(shape) > _MOST_AXES or min(shape) < 0:
        raise ValueError(shape)
    if math.prod(filter(None, shape)) >= _TOO_MANY_VALUES:
        raise ValueError(shape)
    block_bytes = entry.get("block", BLOCK_BYTES)
    if type(block_bytes) is not int or not 0 < block_bytes <= _MOST_BLOCK_BYTES:
        raise ValueError(block_bytes)
    return _ArrayEntry(str(entry["name"]), _DTYPES[entry["dtype"]], shape, block_bytes)


def _map_arrays(
    data: Any, name: str, entries: list[_ArrayEntry], offset: int, last_seed: int
) -> dict[str, StoredArray]:
    """Return views of the arrays that fill a file from `offset` to its end."""
    # The kernels raise this message, and take only valid UTF-8, which a path need not be.
    damage = str(_damaged(name, "its data does not match its checksum"))
    damage = damage.encode("utf-8", "backslashreplace").decode()
    arrays: dict[str, StoredArray] = {}
    for array_name, dtype, shape, block_bytes in entries:
        size = math.prod(shape) * dtype.itemsize
        blocks = -(-size // block_bytes)
        table_end = offset + size + _CHECKSUM_BYTES * blocks
        end = table_end + _padding(table_end)
        if len(data) < end:
            raise _damaged(name, "it is cut short")
        if data[table_end:end] != bytes(end - table_end):
            raise _damaged(name, "its padding was changed")
        values = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
        arrays[array_name] = MappedArray(values, data, offset, block_bytes, last_seed + 1, damage)
        offset = end
        last_seed += blocks
    if len(data) != offset:
        raise _damaged(name, "it has extra bytes at its end")
    return arrays


class Saveable(ABC):
    """An object that can be saved to a file, which `lowdim.load` brings back."""

    _kind: ClassVar[str]

    @abstractmethod
    def _saved_fields(self) -> dict[str, Any]: ...

    def _saved_arrays(self) -> Mapping[str, Array | StreamedArray]:
        return {}

    @classmethod
    @abstractmethod
    def _restore(cls, contents: Contents) -> Self: ...

    def save(self, path: PathLike) -> None:
        """Write the object to a file that `lowdim.load` reads. If that fails, an old file stays.

        Parameters
        ----------
        path : str or path-like
            The file's name, which is used exactly as given: no suffix is added.
        """
        from lowdim._core.atomic_writes import atomic_write  # It is slow to import.

        with atomic_write(with_home(path)) as file:
            self._write(file)

    def _saved(self) -> tuple[dict[str, Any], Mapping[str, Array | StreamedArray]]:
        """Return the fields and arrays. A class that other threads may change overrides this."""
        return self._saved_fields(), self._saved_arrays()

    def _write(self, file: BinaryIO) -> None:
        write_container(file, self._kind, *self._saved())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle this as its saved file, which is portable, and holds no lock or cache."""
        file = io.BytesIO()
        self._write(file)
        return _unpickle, (type(self), file.getvalue())


# Saveable things are public classes, so the members that save them are private. The rest of lowdim
# reaches those members through the functions below.

_SaveableT = TypeVar("_SaveableT", bound=Saveable)


def kind_of(saveable: Saveable | type[Saveable]) -> str:
    """Return the name by which a saved file says what it holds, such as "hadamard"."""
    return saveable._kind  # noqa: SLF001


def saved_fields(saveable: Saveable) -> dict[str, Any]:
    """Return the JSON fields that define a saveable thing."""
    return saveable._saved_fields()  # noqa: SLF001


def saved_arrays(saveable: Saveable) -> Mapping[str, Array | StreamedArray]:
    """Return the arrays that define a saveable thing."""
    return saveable._saved_arrays()  # noqa: SLF001


def write_saved(saveable: Saveable, file: BinaryIO) -> None:
    """Write to an open file what `save` would write to a path."""
    saveable._write(file)  # noqa: SLF001


def restore_saved(kind: type[_SaveableT], contents: Contents) -> _SaveableT:
    """Rebuild an object of this class from the contents of its file."""
    return kind._restore(contents)  # noqa: SLF001


def _unpickle(kind: type[Saveable], data: bytes) -> Saveable:
    """Rebuild a pickled object. Released pickles name this function, so it must stay here."""
    return restore_saved(kind, parse_container(data, "The pickle"))
