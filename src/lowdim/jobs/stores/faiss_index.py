"""A FAISS index that holds its vectors whole."""

from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core.types import Array
from lowdim.files.interfaces import Source, WholeSource
from lowdim.files.options import ReadOptions
from lowdim.files.transport.streams import Input
from lowdim.jobs.stores import library

_PICKLE_NOTE = "index.pkl (LangChain's texts and ids, in a pickle, which is never opened)"


def _inverted_lists(faiss: Any, index: Any) -> tuple[Array, Array]:
    """In the order of their ids."""
    ids, vectors, lists = [], [], index.invlists
    for number in range(index.nlist):
        if size := lists.list_size(number):
            ids.append(faiss.rev_swig_ptr(lists.get_ids(number), size))
            vectors.append(faiss.rev_swig_ptr(lists.get_codes(number), size * lists.code_size))
    all_ids = np.concatenate(ids)
    order = np.argsort(all_ids, kind="stable")
    return np.concatenate(vectors).view(np.float32).reshape(-1, index.d)[order], all_ids[order]


def _contents(faiss: Any, given: Any, input: Input) -> tuple[Array, Array]:
    """The vectors, and their ids."""
    index = faiss.downcast_index(given)
    if isinstance(index, faiss.IndexIDMap):
        vectors, numbers = _contents(faiss, index.index, input)
        return vectors, faiss.vector_to_array(index.id_map)[numbers]
    if isinstance(index, faiss.IndexRefine):
        return _contents(faiss, index.refine_index, input)
    if isinstance(index, faiss.IndexHNSW | faiss.IndexNSG):
        return _contents(faiss, index.storage, input)
    if type(index) is faiss.IndexIVFFlat:
        return _inverted_lists(faiss, index)
    if isinstance(index, faiss.IndexFlat):
        return index.reconstruct_n(0, index.ntotal), np.arange(index.ntotal)
    raise input.error(
        f"this FAISS index, an {type(index).__name__}, holds only codes or transformed vectors. "
        "Index the original vectors instead, or save index.reconstruct_n(0, index.ntotal) with "
        "numpy.save if those approximations will do."
    )


def open_index(input: Input, options: ReadOptions) -> Source:
    faiss, path = library(input, "faiss", "a FAISS index", "faiss-cpu"), Path(input.path)
    source = WholeSource(input, options)
    source.format, source.vector_name, source.vector_note = "FAISS", "vector", "its vectors"
    source.refuse_column_options()
    if options.fields:
        raise input.error("a FAISS index has no columns of text.")
    if path.is_dir():
        source.skipped = [_PICKLE_NOTE] if (path / "index.pkl").exists() else []
        path /= "index.faiss"
    with input.explaining("a FAISS index of floats"):
        index = faiss.read_index(str(path), faiss.IO_FLAG_READ_ONLY)
    if not index.ntotal:
        raise input.no_rows("the FAISS index has no rows.")
    metrics = {faiss.METRIC_L2: "l2", faiss.METRIC_INNER_PRODUCT: "dot"}
    if index.metric_type not in metrics:
        raise input.error("this FAISS index has a metric that lowdim lacks: neither L2 nor IP.")
    vectors, ids = _contents(faiss, index, input)
    source.metric = metrics[index.metric_type]
    if np.array_equal(ids, np.arange(len(ids))):
        source.hold(vectors)
    else:
        source.hold(vectors, {"id": ids.tolist()})
        source.id_column, source.columns = "id", {"id": int}
    return source
