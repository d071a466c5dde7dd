"""Projection, compression, search and sketches on Dask.

A projection is a seed, a codec is small and a sketch is a sum, so almost nothing travels
between machines. These functions use whichever Dask scheduler is current.
"""

try:
    import dask  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Running on a cluster needs Dask. Install lowdim with its extra: pip install '.[dask]'"
    ) from error

from lowdim.distributed._compressing import compress
from lowdim.distributed._projecting import project, reduce
from lowdim.distributed._searching import search
from lowdim.distributed._sketching import sketch

__all__ = ["compress", "project", "reduce", "search", "sketch"]
