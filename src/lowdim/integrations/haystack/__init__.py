"""A Haystack document store on a `lowdim.Collection`, with its retrievers."""

try:
    import haystack  # noqa: F401
except ImportError as error:
    raise ImportError(
        "This needs Haystack. Install lowdim with its extra: pip install '.[haystack]'"
    ) from error

from lowdim.integrations.haystack._retrievers import (
    LowdimBM25Retriever,
    LowdimEmbeddingRetriever,
    LowdimHybridRetriever,
)
from lowdim.integrations.haystack._store import LowdimDocumentStore

__all__ = [
    "LowdimBM25Retriever",
    "LowdimDocumentStore",
    "LowdimEmbeddingRetriever",
    "LowdimHybridRetriever",
]
