"""Ids and other columns inside a saved file, as an Arrow stream.

A column that had no Arrow type holds each value as JSON, and a null where there was none.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.container import Contents

KINDS = {"int": int, "float": float, "bool": bool, "str": str, "json": object}


class StoredColumns(NamedTuple):
    stream: Any  # bytes as an array, or Pieces on their way to a file
    kinds: dict[str, str]  # of the columns that are held as JSON
    id_column: str | None
    vector_name: str

    @property
    def fields(self) -> dict[str, Any]:
        return {"columns": {"kinds": self.kinds, "ids": self.id_column, "vector": self.vector_name}}

    @property
    def arrays(self) -> dict[str, Any]:
        return {"columns": self.stream}

    @classmethod
    def restore(cls, contents: Contents) -> "StoredColumns | None":
        if (saved := contents.fields.get("columns")) is None:
            return None
        stream = contents.stored("columns", (None,), np.uint8).whole()
        found = cls(stream, dict(saved["kinds"]), saved["ids"], str(saved["vector"]))
        if found.id_column not in (None, *found.types):
            raise ValueError("its ids are not among its columns")
        return found

    def _reader(self) -> Any:
        import pyarrow as pa

        try:
            return pa.ipc.open_stream(pa.py_buffer(self.stream))
        except (pa.ArrowException, OSError) as error:
            raise ValueError("its columns are damaged") from error

    @property
    def metadata(self) -> dict[bytes, bytes]:
        return dict(self._reader().schema.metadata or {})

    @property
    def types(self) -> dict[str, Any]:
        """A Python or Arrow type for each column."""
        return {
            field.name: KINDS[self.kinds[field.name]] if field.name in self.kinds else field.type
            for field in self._reader().schema
        }

    def batches(self) -> Iterator[Any]:
        import pyarrow as pa

        try:
            for batch in self._reader():
                batch.validate(full=True)
                yield batch
        except (pa.ArrowException, OSError) as error:
            raise ValueError("The saved columns are damaged.") from error

    def values(self, batch: Any, name: str, absent: Any = None) -> Any:
        """A list or an Arrow array."""
        if name not in self.kinds:
            return batch[name]
        texts = batch[name].to_pylist()
        values = json.loads(f"[{','.join(text or 'null' for text in texts)}]")
        return [value if text else absent for text, value in zip(texts, values, strict=True)]

    def ids(self) -> Any:
        """An array if they are all int64, or else a list. None if there are none."""
        if self.id_column is None:
            return None
        parts = [self.values(batch, self.id_column) for batch in self.batches()]
        if parts and all(
            str(getattr(part, "type", "")) == "int64" and not part.null_count for part in parts
        ):
            return np.concatenate([part.to_numpy() for part in parts])
        return [
            value
            for part in parts
            for value in (part if isinstance(part, list) else part.to_pylist())
        ]
