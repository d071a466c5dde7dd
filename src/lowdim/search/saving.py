"""A state's fields and arrays in a saved file, as docs/saved-files.md has them."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowdim._core.arguments import choice, fraction, valid_seed, whole_number
from lowdim._core.container import Contents
from lowdim.compression.codec import METRICS, Codec
from lowdim.search import tuning
from lowdim.search.binary_codes import Codes
from lowdim.search.compressed_rows import CodeSpace, CompressedRows
from lowdim.search.exact_rows import ExactRows
from lowdim.search.ids import Ids
from lowdim.search.rabitq import Coder, is_centred
from lowdim.search.row_store import RowStore
from lowdim.search.snapshot import State, encoded


def saved(state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state must have no removed rows."""
    coder, store, codes = state.coder, state.store, state.codes
    names = ("recall", "seed", "width", "is_sparse", "exponent")
    fields = {"metric": store.metric} | {name: getattr(coder, name) for name in names}
    arrays: dict[str, Any] = {"centre": coder.centre}
    if isinstance(store, CompressedRows):  # Its one-bit codes are worked out again on loading.
        fields |= {"codec": store.space.codec._saved_fields(), "exponent": store.space.exponent}
    else:
        arrays |= (codes if codes.slots is None else codes.of_slots(np.arange(store.n))).arrays()
    labels = state.labels.bytes_at(np.arange(store.n)) if state.labels else ()
    arrays["labels"] = np.frombuffer(b"\n".join(labels), np.uint8)
    for more_fields, more_arrays in (
        state.ids.saved(),
        state.tuning.saved() if state.tuning else ({}, {}),
    ):
        fields |= more_fields
        arrays |= more_arrays
    return fields, arrays | store.arrays()


def _exact(contents: Contents, coder: Coder) -> tuple[Codes, ExactRows]:
    n = len(contents.arrays["starts" if coder.is_sparse else "rows"].unchecked) - coder.is_sparse
    store = ExactRows(
        RowStore.restore(contents, n, coder.width, coder.is_sparse), coder.metric, coder.width
    )
    factors = contents.array("factors", (-(-n // 64), 3, 64), np.float32)
    # Older files have codes for wide sparse rows, which the inverted index does not need.
    code_bytes = coder.dimensions // 8 if len(coder.centre) else None
    bits = contents.stored("bits", (len(factors), code_bytes, 64), np.uint8).whole()
    largest_own = float(np.nan_to_num(abs(factors[:, 0])).max(initial=0))
    return Codes(n, bits[:, : coder.dimensions // 8], factors, largest_own), store


def restored(contents: Contents) -> State:
    fields = contents.fields
    coder = Coder(
        choice("metric", fields["metric"], METRICS),
        fraction("recall", fields["recall"], allow_one=True),
        valid_seed(fields["seed"]),
        whole_number("width", fields["width"]),
        bool(fields["is_sparse"]),
        whole_number("exponent", fields["exponent"], -500, 500),
        contents.array("centre", (None,), np.float64),
    )
    if len(coder.centre) != (coder.width if is_centred(coder.width, coder.is_sparse) else 0):
        raise ValueError("its centre does not fit its width")
    store: ExactRows | CompressedRows
    if "codec" in fields:
        codec = Codec._restore(contents._replace(fields=fields["codec"]))
        if codec.d != coder.width or coder.is_sparse:
            raise ValueError("its codec does not fit its width")
        stored = contents.stored("codes", (None, codec.size), np.uint8)
        space = CodeSpace(codec, coder.metric, coder.exponent)
        store = CompressedRows.starting_with(
            space, RowStore.starting_with(stored.whole(), (stored,))
        )
        coder = replace(coder, metric="dot" if coder.metric == "dot" else "l2", exponent=0)
        codes = encoded(coder, Codes.empty(coder.dimensions), store, 0)
    else:
        codes, store = _exact(contents, coder)
    labels = None
    if lines := contents.array("labels", (None,), np.uint8).tobytes():
        labels = Ids.of_bytes((lines.split(b"\n") + [b""] * store.n)[: store.n])
    return tuning.restored(
        State(coder, codes, store, Ids.restore(contents, store.n), labels), contents
    )
