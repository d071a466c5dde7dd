"""A projection saved with the plan that it was made for, so that later rows can be held to it."""

from typing import BinaryIO, NamedTuple

import numpy as np

from lowdim._core.container import open_container, write_container
from lowdim._core.native import kernels
from lowdim._core.utf8 import encoded
from lowdim._loading import restore
from lowdim.planning.plan import Plan, keep_plan
from lowdim.projections.base import Projection


def fingerprint(names: list[str] | None) -> int | None:
    """Of the columns that are the dimensions, in their order."""
    return (
        None if not names else kernels.xxh64(np.frombuffer(encoded("\0".join(names)), np.uint8), 0)
    )


class SavedMap(NamedTuple):
    projection: Projection
    plan: Plan | None = None
    rows: int = 0  # how many were projected with it then
    columns: int | None = None  # their fingerprint, which is all that older files have

    def write(self, file: BinaryIO) -> None:
        if self.plan:
            keep_plan(self.projection, self.plan, self.rows, self.columns)
        write_container(file, self.projection._kind, *self.projection._saved())

    @classmethod
    def read(cls, path: str) -> "SavedMap":
        contents = open_container(path)
        projection = restore(contents, path)
        if not isinstance(projection, Projection):
            raise ValueError(
                f"{path} holds a saved {type(projection).__name__}, and not a projection."
            )
        if (use := projection._use) is None:
            return cls(projection)
        try:
            return cls(projection, Plan(**use["plan"]), int(use["rows"]), use["columns"])
        except (TypeError, KeyError, ValueError) as error:
            raise ValueError(f"{path} holds a projection, but its plan is malformed.") from error
