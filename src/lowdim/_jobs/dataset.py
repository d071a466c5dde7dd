"""`lowdim.read`, and the `Dataset` that it returns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from lowdim._core.arguments import flag
from lowdim._core.public_names import public
from lowdim._core.types import Array, PathLike
from lowdim._files.interfaces import FOLDED_KEYS
from lowdim._files.options import ReadOptions
from lowdim._files.transport.streams import FileError, NoRowsError
from lowdim._jobs.joined_inputs import JoinedInputs, matrix_of
from lowdim._jobs.stores.folded_keys import Columns, as_column

Format: TypeAlias = Literal[
    "npy", "npz", "csv", "tsv", "parquet", "arrow", "jsonl", "json", "json-rows", "json-columns",
    "xlsx", "arff", "svmlight", "mtx", "safetensors", "fvecs", "ivecs", "bvecs", "fbin", "ibin",
    "u8bin", "i8bin", "word2vec", "word2vec-binary", "glove", "hdf5", "matlab", "lowdim", "text",
]  # fmt: skip

# Errors are worded for the commands, so `read` adds this note to them.
_FLAGS_NOTE = "In Python, any flag that this names is an argument of read, such as header=False."


@public
@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """The vectors, ids and other columns that `read` found.

    It prints as a description of which columns were taken.

    Attributes
    ----------
    vectors : ndarray or scipy.sparse.csr_array of shape (n, d)
        The rows. For a plain .npy or .fbin file, they are memory-mapped and read-only. Words and
        named features have 2**63 - 1 columns, which `reduce` and any map with d=None accept.
    ids : ndarray of shape (n,) or None
        The name of each row, if the file has a column of them.
    metadata : dict of str to ndarray of shape (n,)
        The other columns. Those of text formats stay text, so "007" is not 7.
    """

    vectors: Any
    ids: Array | None
    metadata: dict[str, Array]
    _description: str = field(default="")

    def __repr__(self) -> str:
        return self._description


def _column_names(given: str | int | Iterable[str | int] | None) -> tuple[str, ...]:
    """Return one column or several, by name or by position, as the flags would give them."""
    if isinstance(given, str | int):
        return (str(given),)
    return tuple(map(str, given or ()))


@public
def read(
    path: PathLike | Iterable[PathLike],
    *,
    format: Format | None = None,
    vector: str | int | Iterable[str | int] | None = None,
    ids: str | int | None = None,
    exclude: str | int | Iterable[str | int] | None = None,
    transpose: bool = False,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    quote: str | None = None,
    sheet: str | None = None,
) -> Dataset:
    """Read vectors from a file of any supported format, plain or compressed.

    The format and the layout are detected from the file. If the file could be read in two ways,
    `read` raises a ValueError that names the option to give. docs/files.md lists the formats and
    the rules.

    Parameters
    ----------
    path : str, path-like, or a list of them
        Several files, or a folder of them, are one data set. "-" is standard input. A collection,
        a Chroma folder, a LanceDB table or a FAISS index is read too.
    format : str, optional
        The file's format, such as "csv", if it should not be detected.
    vector : str, int or a list of them, optional
        The columns of the vector: names, positions from 1, or ranges such as "v0:v99". It also
        names the array to read from an .npz, safetensors, HDF5 or JSON file.
    ids : str or int, optional
        The column that names the rows.
    exclude : str, int or a list of them, optional
        Columns to keep out of the vector. They go to `metadata`.
    transpose : bool, default False
        Whether the file's columns are the points.
    header : bool, optional
        Whether a table starts with the names of its columns.
    delimiter : str, optional
        The mark between a table's cells, such as ";".
    decimal : str, optional
        The decimal mark, such as ",".
    encoding : str, optional
        The encoding of a text file, such as "cp1251".
    quote : str, optional
        The mark around a table's cells, or "none" if quote marks are plain text.
    sheet : str, optional
        The name of a workbook's sheet.

    Returns
    -------
    Dataset
        The `vectors`, with their `ids` and the other columns as `metadata`.

    Examples
    --------
    >>> import csv
    >>> import lowdim
    >>> with open("points.csv", "w", newline="") as file:
    ...     csv.writer(file).writerows([["name", "x", "y"], ["fox", 1.5, 2], ["sea", 0.5, 4]])
    >>> data = lowdim.read("points.csv", ids="name")
    >>> data.ids.tolist(), data.vectors.tolist()
    (['fox', 'sea'], [[1.5, 2.0], [0.5, 4.0]])
    """
    options = ReadOptions(
        format=format,
        vector=_column_names(vector),
        ids=None if ids is None else str(ids),
        exclude=_column_names(exclude),
        transpose=flag("transpose", transpose),
        header=None if header is None else flag("header", header),
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        quote=quote,
        sheet=sheet,
    )
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise ValueError("path is an empty list. Give at least one file.")
    try:
        joined = JoinedInputs.open(paths, options)
        rows, columns, _ = joined.gather(may_spill=False)
    except NoRowsError:
        raise
    except FileError as error:
        error.add_note(_FLAGS_NOTE)
        raise
    metadata: Any = {name: as_column(values) for name, values in columns.items()}
    row_ids = None if joined.id_column is None else metadata.pop(joined.id_column, None)
    # Chroma, and a collection with very many keys or odd ones, give each row's metadata as a dict,
    # in the one column FOLDED_KEYS. `Columns` shows those dicts as a column for each key.
    if joined.sources[0].format in ("collection", "Chroma") and FOLDED_KEYS in columns:
        metadata = Columns(columns[FOLDED_KEYS])
    return Dataset(matrix_of(rows), row_ids, metadata, "\n".join(joined.describe()))
