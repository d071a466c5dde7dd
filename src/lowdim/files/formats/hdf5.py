"""HDF5: a named dataset, the X of an AnnData (.h5ad) file, or the counts of a 10x Genomics one."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lowdim._core.inputs import float_type
from lowdim._core.messages import listed, printable, quoted
from lowdim._core.types import Array
from lowdim._core.utf8 import decoded
from lowdim.files.formats._binary_rows import csr_pieces, dense_batch
from lowdim.files.interfaces import Piece, WholeSource, batch_rows
from lowdim.files.options import ReadOptions
from lowdim.files.transport.streams import Input

# No real compression comes near this, so a dataset that stores less was never written.
_MOST_COMPRESSION = 100_000


def _text(value: Any) -> str:
    return decoded(value) if isinstance(value, bytes) else str(value)


def _is_tenx(node: Any) -> bool:
    parts = ("data", "indices", "indptr", "shape", "barcodes")
    return hasattr(node, "keys") and all(part in node for part in parts)


def _shape(node: Any) -> Any:
    if _is_tenx(node):
        return node["shape"][:2][::-1]
    is_sparse = _sparse_layout(node)
    return node.attrs.get("shape", node.attrs.get("h5sparse_shape")) if is_sparse else node.shape


def _sparse_layout(node: Any) -> str | None:
    if _is_tenx(node):
        return "csr"  # Its genes by cells in columns are cells by genes in rows.
    layout = _text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", "")))[:3]
    return layout if layout in ("csr", "csc") else None


def _is_matrix(node: Any) -> bool:
    is_dense = len(getattr(node, "shape", None) or ()) == 2 and node.dtype.kind in "biuf"
    return is_dense or _sparse_layout(node) is not None


def _values(node: Any, span: slice) -> list[Any]:
    """One of AnnData's columns: plain, categorical, or with a mask for missing values."""
    if hasattr(node, "dtype"):
        values = node[span].tolist()
        return list(map(_text, values)) if node.dtype.kind in "OS" else list(values)
    if "categories" in node:
        categories = _values(node["categories"], slice(None))
        return [categories[code] if code >= 0 else None for code in node["codes"][span].tolist()]
    pairs = zip(_values(node["values"], span), node["mask"][span], strict=True)
    return [None if is_missing else value for value, is_missing in pairs]


def _value_type(node: Any) -> type:
    while not hasattr(node, "dtype"):
        node = node["categories" if "categories" in node else "values"]
    return {"b": bool, "i": int, "u": int, "f": float}.get(node.dtype.kind, str)


class Hdf5Source(WholeSource):
    def __init__(self, input: Input, options: ReadOptions) -> None:
        super().__init__(input, options)
        input.make_seekable()
        self._paths: dict[str, str] = {}  # of the columns
        with self._open() as file:
            self._path = self._choose(file)
            node = file[self._path]
            self.vector_note = f"the dataset {printable(self._path)}"
            self._layout = _sparse_layout(node)
            self.n, self.width = map(int, _shape(node))
            stored = (
                [node[part] for part in ("data", "indices", "indptr")] if self._layout else [node]
            )
            for dataset in stored:
                self._require_written(dataset)
            self.dtype = float_type(stored[0].dtype, input.name)
            if self._layout:
                self.nonzeros_per_row = len(stored[0]) / max(1, self.n)
            self._find_columns(file)
            if self._layout == "csc":
                import scipy.sparse

                matrix = scipy.sparse.csc_array(
                    tuple(part[:] for part in stored), (self.n, self.width)
                )
                matrix.check_format(full_check=True)
                self.hold(matrix, self._columns(file, slice(None)))

    def _open(self) -> Any:
        try:
            import h5py
        except ImportError:
            raise self.input.error(
                "reading HDF5 needs h5py. Install it, or lowdim's extra: pip install '.[hdf5]'"
            ) from None
        # HDF5 cannot lock or resolve the nameless copy of a pipe, but reads an open file.
        is_copy = self.input.path.startswith("/dev/fd/")
        return h5py.File(self.input.hold_open() if is_copy else self.input.path, "r")

    def _require_written(self, dataset: Any) -> None:
        if dataset.external or dataset.is_virtual:
            raise self.input.error(
                f"{printable(dataset.name)} is stored in other files; give those."
            )
        if dataset.nbytes > _MOST_COMPRESSION * (dataset.id.get_storage_size() + 100):
            raise self.input.cut_short(f"a dataset of shape {dataset.shape}")

    def _choose(self, file: Any) -> str:
        found: list[str] = []
        file.visititems(lambda path, node: found.append(path) if _is_matrix(node) else None)
        names = listed(map(printable, found), 12)
        if self.options.vector:
            if (path := self.options.vector[0].strip("/")) not in found:
                raise self.input.error(f"there is no matrix {quoted(path)}. It has: {names}.")
            return path
        if "X" in found and "obs" in file:
            return "X"
        if not found:
            raise self.input.error("there is no 2-D dataset of numbers.")
        if len(found) > 1:
            raise self.input.error(
                f"it holds several matrices: {names}. Choose one with --dataset."
            )
        return found[0]

    def _find_columns(self, file: Any) -> None:
        cells = file.get("obs")
        if _is_tenx(node := file[self._path]):
            self.id_column, self._paths = "barcode", {"barcode": f"{self._path}/barcodes"}
            self.notes.append("10x Genomics, as cells by genes")
            genes = node.get("features/id", node.get("genes"))
            if getattr(genes, "shape", None) == (self.width,):
                self._require_written(genes)
                self.dimension_names = _values(genes, slice(None))
        elif cells is not None and "_index" in cells.attrs and not self._path.startswith("var"):
            index = _text(cells.attrs["_index"])
            names = [index, *map(_text, cells.attrs.get("column-order", ()))]
            self.id_column = "id" if index == "_index" and "id" not in names else index
            self._paths = {
                self.id_column if name == index else name: f"obs/{name}" for name in names
            }
        elif cells is not None and getattr(cells, "dtype", np.dtype("f")).names:
            self.skipped.append("obs (in AnnData's layout from before version 0.7; save it again)")
        elif "ids" in file and getattr(file["ids"], "shape", None) == (self.n,):
            self.id_column, self._paths = "ids", {"ids": "ids"}
        if (ids := self.options.ids) is not None:
            if ids not in self._paths and getattr(file.get(ids), "shape", None) != (self.n,):
                raise self.input.error(f"there is no dataset {quoted(ids)} of {self.n:,} ids.")
            self.id_column = ids
            self._paths.setdefault(ids, ids)
        self.columns = {name: _value_type(file[path]) for name, path in self._paths.items()}
        if self.options.exclude:
            raise self.input.error("a dataset has no named columns for --exclude.")

    def _columns(self, file: Any, span: slice) -> dict[str, list[Any]]:
        columns = {name: _values(file[path], span) for name, path in self._paths.items()}
        for name, values in columns.items():
            if len(values) != len(range(self.n or 0)[span]):
                raise self.input.error(f"{quoted(name)} does not have a value for each row.")
        return columns

    def pieces(self) -> Iterator[Piece]:
        if self._layout == "csc":
            yield from super().pieces()
            return
        with self._open() as file:
            node, n = file[self._path], self.n or 0
            if self._layout == "csr":

                def read_entries(run: slice) -> tuple[Array, Array]:
                    return node["indices"][run], node["data"][run]

                yield from csr_pieces(
                    self, node["indptr"][:], read_entries, partial(self._columns, file)
                )
                return
            # Whole chunks at a time, or each would be unpacked again for every batch.
            step = batch_rows(self.width)
            chunk_rows = min((node.chunks or (1,))[0], 8 * step)
            step = max(1, step // chunk_rows) * chunk_rows
            for start in range(0, n, step):
                span = slice(start, min(n, start + step))
                yield partial(dense_batch, self.input, node[span], self._columns(file, span))
