"""Encodes users' metadata as a flat list of typed entries, and decodes it again.

A value is one entry, which has a tag, a 64-bit number and some text. The tag holds the value's key,
its type and its place. The place says whether it is a row's own field, an item of such a field's
list, or deeper. The number of a list or a dict counts its members, whose entries follow it.
"""

import datetime
import operator
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import accumulate, chain, islice, repeat
from typing import Any, TypeAlias

import numpy as np

from lowdim._core.errors import RowError
from lowdim._core.inputs import is_instance
from lowdim._core.messages import counted, quoted
from lowdim._core.types import Array

# These limit one row's levels of nesting, its values, and its bytes of text.
MOST_DEPTH = 32
MOST_VALUES = 1 << 16
MOST_BYTES = 1 << 24
# Within these sizes no row can pass the limits above, so columns of numbers need no check.
_MOST_QUICK_COLUMNS = 1000
_QUICK_KEY_LENGTH = 1000
_BATCH_ROWS = 256  # So many are encoded together, which shares the cost of checking them.
# A tag has 32 bits: 26 for its key, 2 for its place and 4 for its type.
KEY_SHIFT = 6
MOST_KEYS = 1 << 26
TYPE_MASK = 15
# An entry is a row's own field, an item of a list that is one, or deeper.
FIELD = 0
ITEM = 16
NESTED = 32
_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=datetime.UTC)
_FLOAT = struct.Struct("<d")
_INTEGER = struct.Struct("<q")

# A dotted key is a row's own key, or else a path through dicts. A tuple is exactly that path.
Key: TypeAlias = str | tuple[str, ...]


class Type(IntEnum):
    """The type of an entry's value. These numbers are saved, and the kernels know them too."""

    NULL = 0
    BOOLEAN = 1
    INTEGER = 2
    FLOAT = 3  # The number has its bits.
    LONG_INTEGER = 4  # The text has its hexadecimal digits.
    TEXT = 5
    DATE = 6  # For both, the number counts microseconds from 1970, in UTC if there is a zone.
    DATETIME = 7  # The text is empty, or the zone's offset in microseconds, a space and its name.
    LIST = 8
    OBJECT = 9
    UNSET = 10  # In an update: the row loses this key.


UNSET = object()  # This is the one value of Type.UNSET.
# These are the types of the entries for Python's plain scalars.
_FLAT_TYPES = {
    type(None): Type.NULL.value,
    bool: Type.BOOLEAN.value,
    int: Type.INTEGER.value,
    float: Type.FLOAT.value,
    str: Type.TEXT.value,
}


# The types of one family can be compared with each other.
FAMILIES = {
    Type.BOOLEAN: "booleans",
    **dict.fromkeys((Type.INTEGER, Type.FLOAT, Type.LONG_INTEGER), "numbers"),
    Type.TEXT: "text",
    **dict.fromkeys((Type.DATE, Type.DATETIME), "dates"),
    Type.OBJECT: "dicts",
}


def type_names(types: Iterable[Type]) -> str:
    """Return the families of some types in words, such as "numbers and text"."""
    return " and ".join(sorted({FAMILIES[kind] for kind in types}))


def as_bytes(text: str) -> bytes:
    """Encode a text as UTF-8, keeping any lone surrogates."""
    return text.encode("utf-8", "surrogatepass")


def microseconds(moment: datetime.date) -> int:
    """Return the microseconds from 1970. A date is its midnight, and no zone means UTC."""
    if not isinstance(moment, datetime.datetime):
        moment = datetime.datetime.combine(moment, datetime.time())
    elif getattr(moment, "nanosecond", 0):
        raise ValueError(f"the time {moment} is finer than a microsecond. Round it")
    epoch = _EPOCH if moment.utcoffset() is None else _UTC_EPOCH
    return (moment - epoch) // _MICROSECOND


def python_value(value: Any) -> Any:
    """Convert a value of NumPy or pandas to Python's own, and return any other as it is."""
    if isinstance(value, np.datetime64):
        if not isinstance(value.item(), int):  # NumPy gives an integer if no datetime can hold it.
            return value.item()
        rounded = value.astype("M8[us]")
        if rounded != value or isinstance(rounded.item(), int):
            raise ValueError(f"the time {value} does not fit a datetime. Round it to microseconds")
        return rounded.item()
    if isinstance(value, np.ndarray):
        return python_value(value[()]) if not value.ndim else list(value)
    if isinstance(value, np.bool_ | np.integer | np.floating) and value.dtype.kind != "m":
        return float(value) if isinstance(value, np.floating) else value.item()
    is_missing = type(value).__name__ in ("NAType", "NaTType")
    return None if is_missing else value


def _bits_of(value: float) -> int:
    """Return the 64 bits of a float, as a signed integer."""
    bits: int = _INTEGER.unpack(_FLOAT.pack(value))[0]
    return bits


def _scalar(value: Any) -> tuple[Type, int, bytes]:
    """Return the type, the number and the text of the entry for a value without members."""
    if isinstance(value, str):
        return Type.TEXT, 0, as_bytes(value)
    if isinstance(value, bool):
        return Type.BOOLEAN, value, b""
    if isinstance(value, int):
        if -(2**63) <= value < 2**63:
            return Type.INTEGER, value, b""
        return Type.LONG_INTEGER, 0, f"{value:x}".encode()
    if isinstance(value, float):
        return Type.FLOAT, _bits_of(value), b""
    if value is None:
        return Type.NULL, 0, b""
    if value is UNSET:
        return Type.UNSET, 0, b""
    if isinstance(value, datetime.datetime):
        zone = ""
        offset = value.utcoffset()
        if offset is not None:
            zone = f"{offset // _MICROSECOND} {getattr(value.tzinfo, 'key', None) or ''}"
        return Type.DATETIME, microseconds(value), zone.encode()
    if isinstance(value, datetime.date):
        return Type.DATE, microseconds(value), b""
    raise TypeError(f"{type(value).__name__} is neither a JSON value nor a date. Give it as text")


class Encoder:
    """Gathers the entries of rows, in lists with an item for each entry.

    `keys` gives each key its number. `starts` has each row's first entry, and then the number of
    entries.
    """

    def __init__(self) -> None:
        self.keys: dict[str, int] = {}
        self.starts = [0]
        self.tags = list[int]()
        self.numbers = list[int]()
        self.texts: list[bytes] = []
        self._bytes = 0  # of this row

    def add_rows(self, rows: Iterable[Any]) -> None:
        """Append the entries of some rows, each of which is a dict or None."""
        unread = iter(rows)
        while batch := list(islice(unread, _BATCH_ROWS)):
            if not self._add_flat_rows(batch):
                for row in batch:
                    self._add_row(row)

    def _add_flat_rows(self, rows: list[Any]) -> bool:
        """Append the entries of plain dicts of plain scalars, and return whether all were such.

        This is a quick path that gives the same entries as `_add_row`. If any row needs that
        method, or may pass a limit, nothing is appended.
        """
        if set(map(type, rows)) != {dict} or max(map(len, rows)) > MOST_VALUES:
            return False
        keys = list(chain.from_iterable(rows))
        values = list(chain.from_iterable(map(dict.values, rows)))
        kinds = list(map(_FLAT_TYPES.get, map(type, values)))
        if None in kinds or set(map(type, keys)) != {str}:
            return False
        with_float_bits = (_bits_of(each) if type(each) is float else each for each in values)
        numbers = [each if isinstance(each, int) else 0 for each in with_float_bits]
        texts = [as_bytes(each) if type(each) is str else b"" for each in values]
        if min(numbers) < -(2**63) or max(numbers) >= 2**63:
            return False
        if sum(map(len, keys)) + sum(map(len, texts)) > MOST_BYTES:
            return False
        key_bits = {key: self._key(key) for key in dict.fromkeys(keys)}
        self.starts[-1:] = accumulate(map(len, rows), initial=len(self.tags))
        self.tags += map(operator.or_, map(key_bits.get, keys), kinds)
        self.numbers += numbers
        self.texts += texts
        return True

    def _add_row(self, row: Any) -> None:
        """Append the entries of one row, which is a dict or None."""
        if row is not None and not isinstance(row, Mapping):
            raise TypeError(
                f"metadata, row {len(self.starts) - 1}: it must be a dict, not "
                f"{type(row).__name__}."
            )
        self._bytes = 0
        # A mapping may repeat a key, and a row has one value for each.
        for key, value in dict(row.items()).items() if row else ():
            try:
                self._add(self._key(key), FIELD, value, 1)
            except (TypeError, ValueError) as error:
                row_error = RowError("metadata", len(self.starts) - 1, f"{quoted(key)}: {error}.")
                if isinstance(error, TypeError):
                    raise TypeError(str(row_error)) from None
                raise row_error from None
        self.starts.append(len(self.tags))

    def _key(self, key: object) -> int:
        """Return a key's bits of a tag, numbering the key if it is new."""
        if not isinstance(key, str):
            raise TypeError(f"keys must be text, not {type(key).__name__}")
        self._bytes += len(key)
        return self.keys.setdefault(key, len(self.keys)) << KEY_SHIFT

    def _add(self, key: int, place: int, value: Any, depth: int) -> None:
        """Append the entry of one value, and then those of its members.

        `key` and `place` are bits of the tag. `depth` is 1 for a row's own field.
        """
        is_simple = type(value) in (str, int, float)
        if not is_simple:
            value = python_value(value)
        if not is_simple and isinstance(value, list | tuple | Mapping):
            kind = Type.OBJECT if isinstance(value, Mapping) else Type.LIST
            number = len(value)
            text = b""
        else:
            kind, number, text = _scalar(value)
        self._bytes += len(text)
        if len(self.tags) - self.starts[-1] >= MOST_VALUES or self._bytes > MOST_BYTES:
            raise ValueError(
                f"a row's metadata may have {MOST_VALUES:,} values and {MOST_BYTES:,} bytes of text"
            )
        self.tags.append(key | place | kind)
        self.numbers.append(number)
        self.texts.append(text)
        if kind in (Type.LIST, Type.OBJECT) and depth > MOST_DEPTH:
            raise ValueError(f"lists and dicts may be nested {MOST_DEPTH} deep")
        if kind is Type.LIST:
            for item in value:
                self._add(key, ITEM if place == FIELD else NESTED, item, depth + 1)
        elif kind is Type.OBJECT:
            for name, member in value.items():
                self._add(self._key(name), NESTED, member, depth + 1)


def _column(name: object, values: Any, n: int) -> Sequence[Any]:
    """Return one column of a table as a sequence of n values."""
    if is_instance(values, "pandas", "Series"):
        values = values.astype(object).where(values.notna(), None).tolist()
    elif hasattr(values, "to_pylist"):
        values = values.to_pylist()
    elif hasattr(values, "to_list"):
        values = values.to_list()
    elif isinstance(values, np.ndarray) and values.ndim:
        values = list(values) if values.dtype.kind in "mM" else values.tolist()
    if not isinstance(values, list | tuple | range):
        raise TypeError(
            f"metadata is one dict, so each of its values must be a column, but {quoted(name)} is "
            f"{type(values).__name__}. For a row's own fields, give a list with a dict for each."
        )
    if len(values) != n:
        raise ValueError(
            f"The metadata {quoted(name)} has {counted(len(values), 'value')} for "
            f"{counted(n, 'row')}."
        )
    return values


def number_columns(metadata: Any, n: int) -> tuple[list[str], Array, Array] | None:
    """Return the keys, one row's tags and all rows' numbers, or None.

    This is a quick path for a dict of NumPy arrays, each of n booleans, signed integers or floats.
    Any other metadata gives None. All rows have the same tags, and the numbers come row by row.
    """
    if not isinstance(metadata, Mapping) or not 0 < len(metadata) <= _MOST_QUICK_COLUMNS:
        return None
    types = {"b": Type.BOOLEAN, "i": Type.INTEGER, "f": Type.FLOAT}
    for key, column in metadata.items():
        is_plain = type(key) is str and len(key) < _QUICK_KEY_LENGTH and type(column) is np.ndarray
        if not (is_plain and column.shape == (n,) and column.dtype.kind in types):
            return None
    tags = [at << KEY_SHIFT | types[each.dtype.kind] for at, each in enumerate(metadata.values())]
    columns = [
        each.astype(np.float64 if each.dtype.kind == "f" else np.int64).view(np.int64)
        for each in metadata.values()
    ]
    return list(metadata), np.array(tags, np.uint32), np.column_stack(columns).ravel()


def _column_names(metadata: Any) -> list[Any] | None:
    """Return the names of a table's columns, or None if the metadata is no table."""
    if isinstance(metadata, Mapping):
        return list(metadata)
    # In pandas, a column or an index label answers as an attribute, whatever its name.
    if is_instance(metadata, "pandas", "Series"):
        return None
    if hasattr(metadata, "column_names") and not is_instance(metadata, "pandas", "DataFrame"):
        return list(metadata.column_names)
    names = getattr(metadata, "columns", None)
    return None if names is None else list(names)


def rows_of(metadata: Any, n: int) -> Iterator[Any]:
    """Return an iterator of a dict for each of n rows, from such dicts or from columns."""
    names = _column_names(metadata)
    if names is not None:
        if len(set(names)) < len(names):
            raise ValueError("Two columns of the metadata have one name. Rename one.")
        columns = [_column(name, metadata[name], n) for name in names]
        rows = zip(*columns, strict=True) if columns else [()] * n
        return map(dict, map(zip, repeat(names), rows))
    if isinstance(metadata, str | bytes | set) or not hasattr(metadata, "__iter__"):
        raise TypeError(
            f"metadata must be a dict for each row, or columns, not {type(metadata).__name__}."
        )
    metadata = list(metadata)
    if len(metadata) != n:
        raise ValueError(f"metadata has {counted(len(metadata), 'dict')} for {counted(n, 'row')}.")
    return (row for row in metadata)


def _moment(number: int, zone_text: str) -> datetime.datetime:
    """Return the time that an entry's number and text stand for."""
    if not zone_text:
        return _EPOCH + number * _MICROSECOND
    offset, _, name = zone_text.partition(" ")
    zone = datetime.timezone(int(offset) * _MICROSECOND)
    moment = (_EPOCH + (number + int(offset)) * _MICROSECOND).replace(tzinfo=zone)
    if name:
        import zoneinfo

        try:
            return moment.astimezone(zoneinfo.ZoneInfo(name))
        except (LookupError, OSError, OverflowError):  # This machine does not know the zone.
            pass
    return moment


def decode_rare(kind: int, number: int, text: str) -> Any:
    """Return a value of a type that the kernels do not decode, or None if it is malformed."""
    try:
        match kind:
            case Type.DATE:
                return _moment(number, "").date()
            case Type.DATETIME:
                return _moment(number, text)
            case Type.LONG_INTEGER:
                return int(text, 16)
            case Type.UNSET:
                return UNSET
    except (ValueError, OverflowError):
        return None
    return None


def count_rows(metadata: Any) -> int:
    """Return the number of rows in a list of dicts, or in columns."""
    if isinstance(metadata, Mapping):
        return len(next(iter(metadata.values()), ()))
    return len(metadata)
