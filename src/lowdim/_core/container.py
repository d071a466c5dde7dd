"""The one file format for all that lowdim saves. docs/saved-files.md describes it."""

import io
import json
import math
import mmap
import os
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO, ClassVar, NamedTuple, Self

import numpy as np

from lowdim._core.atomic_writes import atomic_write
from lowdim._core.native import kernels
from lowdim._core.types import Array, PathLike

MAGIC = b"\x89LOWDIM\n"
VERSION = 2
# A file is version 1 unless it has a field or an array that a reader of that would mistake.
_NEEDS_VERSION_2 = {"ids", "codec", "whole_runs", "fractional_runs"}
_PREFIX = struct.Struct("<8sIIQ")  # magic, version, header size, header checksum
_BLOCK_BYTES = 1 << 16
_BLOCKS_KEPT = 1024
_ALIGNMENT = 64
_DTYPES = ("<f4", "<f8", "<i4", "<i8", "<u4", "<u8", "|u1")


class Pieces(NamedTuple):
    """An array to save that is never whole in memory."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    pieces: Iterable[Array]


def _checksum(data: Any, seed: int) -> int:
    return kernels.xxh64(np.frombuffer(data, np.uint8), seed % 2**64)


def _padding(size: int) -> int:
    return -size % _ALIGNMENT


def _blocks(pieces: Iterable[Array], dtype: np.dtype[Any]) -> Iterator[bytes | memoryview]:
    left = b""
    for piece in pieces:
        data = np.ascontiguousarray(piece, dtype).reshape(-1).view(np.uint8).data
        if left:
            missing = _BLOCK_BYTES - len(left)
            left, data = left + bytes(data[:missing]), data[missing:]
            if len(left) < _BLOCK_BYTES:
                continue
            yield left
        whole = len(data) - len(data) % _BLOCK_BYTES
        yield from (data[at : at + _BLOCK_BYTES] for at in range(0, whole, _BLOCK_BYTES))
        left = bytes(data[whole:])
    if left:
        yield left


def write_container(
    file: BinaryIO, kind: str, fields: Mapping[str, Any], arrays: Mapping[str, Array | Pieces]
) -> None:
    listing = [
        {"name": name, "dtype": array.dtype.str, "shape": list(array.shape)}
        for name, array in arrays.items()
    ]
    header = json.dumps({"kind": kind, "fields": fields, "arrays": listing}).encode()
    header += b" " * _padding(_PREFIX.size + len(header))
    version = 2 if _NEEDS_VERSION_2 & {*fields, *arrays} else 1
    seed = _checksum(header, version)
    file.write(_PREFIX.pack(MAGIC, version, len(header), seed) + header)
    for array in arrays.values():
        checksums, size = [], 0
        for block in _blocks(array.pieces if isinstance(array, Pieces) else [array], array.dtype):
            seed += 1  # so that a block is valid only in its own place
            checksums.append(_checksum(block, seed))
            size += file.write(block)
        table = np.array(checksums, "<u8").tobytes()
        file.write(table + bytes(_padding(size + len(table))))


def _damaged(name: str, problem: str) -> ValueError:
    return ValueError(f"{name} is damaged: {problem}. Restore it from a copy, or save it again.")


class StoredArray:
    """An array in a mapped file. Each block is checked when it is first read."""

    def __init__(
        self, name: str, unchecked: Array, checksums: Array, first_seed: int, file: Any
    ) -> None:
        self.unchecked, self._file = unchecked, file
        self._name, self._checksums, self._first_seed = name, checksums, first_seed
        self._checked = np.zeros(len(checksums), bool)

    def whole(self) -> Array:
        if not self._checked.all():
            self._check(np.arange(len(self._checked)))
        return self.unchecked

    def rows(self, span: slice) -> Array:
        """Checks only the blocks that hold them."""
        size = self.unchecked[:1].nbytes
        self._check(
            np.arange(span.start * size // _BLOCK_BYTES, -(-span.stop * size // _BLOCK_BYTES))
        )
        return self.unchecked[span]

    def seal(self) -> tuple[Array, Array, Array, int]:
        """What a kernel needs to check the blocks that it reads."""
        data, checked = self.unchecked.reshape(-1).view(np.uint8), self._checked.view(np.uint8)
        return (
            data,
            np.require(self._checksums, requirements="A"),
            checked,
            self._first_seed % 2**64,
        )

    def _check(self, blocks: Array) -> None:
        data = self.unchecked.reshape(-1).view(np.uint8)
        for block in blocks[~self._checked[blocks]].tolist():
            content = data[block * _BLOCK_BYTES : (block + 1) * _BLOCK_BYTES]
            if _checksum(content, self._first_seed + block) != int(self._checksums[block]):
                raise _damaged(self._name, "its data does not match its checksum")
            self._checked[block] = True
            if block % _BLOCKS_KEPT == _BLOCKS_KEPT - 1:
                self.release()  # Reading through a file then stays flat.

    def release(self) -> None:
        """Gives back the file's pages, which are mapped again when next read."""
        if isinstance(self._file, mmap.mmap):
            self._file.madvise(mmap.MADV_DONTNEED)


class Contents(NamedTuple):
    kind: str
    fields: dict[str, Any]
    arrays: dict[str, StoredArray]

    def array(self, name: str, shape: tuple[int | None, ...], *dtypes: type) -> Array:
        """A checked copy of one array, which must have this shape; None allows any length."""
        return np.array(self.stored(name, shape, *dtypes).whole())

    def stored(self, name: str, shape: tuple[int | None, ...], *dtypes: type) -> StoredArray:
        found = self.arrays[name].unchecked
        sides = zip(shape, found.shape, strict=True)
        if found.dtype not in dtypes or any(side not in (None, real) for side, real in sides):
            raise ValueError(f"its array {name!r} has the wrong type or shape")
        return self.arrays[name]


def open_container(path: PathLike, name: str | None = None) -> Contents:
    with open(os.fspath(path), "rb") as file:
        try:
            data: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (ValueError, OSError):  # an empty file, or a pipe
            data = file.read()
    return parse_container(data, name or os.fspath(path))


def parse_container(data: Any, name: str) -> Contents:
    if data[: len(MAGIC)] != MAGIC:
        raise ValueError(f"{name} was not saved by lowdim, or its start is damaged.")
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
    kind, fields, listing = _parse_header(data[_PREFIX.size : offset], name)

    arrays = {}
    for array_name, dtype, shape in listing:
        size = math.prod(shape) * dtype.itemsize
        blocks = -(-size // _BLOCK_BYTES)
        table_end = offset + size + 8 * blocks
        end = table_end + _padding(table_end)
        if len(data) < end:
            raise _damaged(name, "it is cut short")
        if any(data[table_end:end]):
            raise _damaged(name, "its padding was changed")
        values = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
        checksums = np.frombuffer(data, "<u8", blocks, offset + size)
        arrays[array_name] = StoredArray(name, values, checksums, seed + 1, data)
        offset, seed = end, seed + blocks
    if len(data) != offset:
        raise _damaged(name, "it has extra bytes at its end")
    return Contents(kind, fields, arrays)


def _parse_header(
    text: bytes, name: str
) -> tuple[str, dict[str, Any], list[tuple[str, np.dtype[Any], list[int]]]]:
    try:
        header = json.loads(text)
        listing = []
        for entry in header["arrays"]:
            dtype, shape = _DTYPES[_DTYPES.index(entry["dtype"])], list(entry["shape"])
            sides_fit = all(type(side) is int and side >= 0 for side in shape)
            if not (sides_fit and 0 < len(shape) < 8 and math.prod(filter(None, shape)) < 2**59):
                raise ValueError(shape)
            listing.append((str(entry["name"]), np.dtype(dtype), shape))
        return str(header["kind"]), dict(header["fields"]), listing
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise _damaged(name, "its header is malformed") from error


class Saveable(ABC):
    """Something that `lowdim.load` can bring back."""

    _kind: ClassVar[str]

    @abstractmethod
    def _saved_fields(self) -> dict[str, Any]: ...

    def _saved_arrays(self) -> Mapping[str, Array | Pieces]:
        return {}

    @classmethod
    @abstractmethod
    def _restore(cls, contents: Contents) -> Self: ...

    def save(self, path: PathLike) -> None:
        """Write this to a file that `lowdim.load` reads. A failed write leaves an old file whole.

        Parameters
        ----------
        path : str or path-like
            Used exactly as given: no suffix is added.
        """
        with atomic_write(path) as file:
            self._write(file)

    def _snapshot(self) -> tuple[dict[str, Any], Mapping[str, Array | Pieces]]:
        """The fields and arrays of one moment. What other threads may change overrides this."""
        return self._saved_fields(), self._saved_arrays()

    def _write(self, file: BinaryIO) -> None:
        write_container(file, self._kind, *self._snapshot())

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle is the saved file, so it stays as portable, and holds no lock or cache."""
        self._write(file := io.BytesIO())
        return _unpickle, (type(self), file.getvalue())


def _unpickle(kind: type[Saveable], data: bytes) -> Saveable:
    return kind._restore(parse_container(data, "The pickle"))
