"""Makes new entries from the fields of others, for merges and updates, without decoding them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from lowdim._core.gathering import GrowingArray
from lowdim._core.types import Array
from lowdim.metadata.entries import Entries, edges_of, runs_of_text
from lowdim.metadata.values import ITEM, KEY_SHIFT, NESTED, TYPE_MASK, Type


class Layer(NamedTuple):
    """Some rows, with the row of the result that each goes to, or -1 for none."""

    entries: Entries
    targets: Array


class Fields(NamedTuple):
    """A key of a row with its value is a field. Each array has an item for each field."""

    rows: Array  # of the result
    layers: Array
    firsts: Array  # its first entry in that layer
    lengths: Array  # in entries
    keys: Array
    kinds: Array

    def only(self, chosen: Array) -> "Fields":
        return Fields._make(each[chosen] for each in self)


class Rewriting:
    """Where several layers give a row the same key, the last one's value counts."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self._layers = layers
        numbers: dict[str, int] = {}
        self._renumberings = [
            np.array([numbers.setdefault(key, len(numbers)) for key in each.key_names], np.int64)
            for each, _ in layers
        ]
        self.key_names = list(numbers)

    def _fields_of(self, layer: int) -> Fields:
        entries, targets = self._layers[layer]
        tags = entries.checked_tags()
        firsts = np.flatnonzero(tags & (ITEM | NESTED) == 0)
        fields = Fields(
            targets[entries.owners()[firsts]],
            np.full(len(firsts), layer),
            firsts,
            np.diff(firsts, append=len(tags)),
            self._renumberings[layer][tags[firsts] >> KEY_SHIFT],
            tags[firsts] & TYPE_MASK,
        )
        return fields.only(fields.rows >= 0)

    def fields(self, *, keeps_unset: bool = False) -> Fields:
        """Those that count, row by row. As in a dict, a key stays where it first stood."""
        by_layer = map(self._fields_of, range(len(self._layers)))
        fields = Fields._make(map(np.concatenate, zip(*by_layer, strict=True)))
        steps = np.diff(fields.rows)
        if (steps < 0).any() or (steps[np.diff(fields.layers) > 0] == 0).any():
            names = fields.rows * len(self.key_names) + fields.keys
            firsts = np.unique(names, return_index=True)[1]
            lasts = len(names) - 1 - np.unique(names[::-1], return_index=True)[1]
            fields = fields.only(lasts[np.lexsort((firsts, fields.rows[firsts]))])
        return fields if keeps_unset else fields.only(fields.kinds != Type.UNSET)

    def entries(
        self, n: int, *, keeps_unset: bool = False, keys: Collection[str] | None = None
    ) -> Entries:
        """Of n rows, with all their keys or only these. Not even a key of other rows is left."""
        fields = self.fields(keeps_unset=keeps_unset)
        if keys is not None:
            is_wanted = np.array([key in keys for key in self.key_names], bool)
            fields = fields.only(is_wanted[fields.keys])
        field_starts = edges_of(fields.lengths)
        total = int(field_starts[-1])
        layers = fields.layers.repeat(fields.lengths)
        sources = (fields.firsts - field_starts[:-1]).repeat(fields.lengths) + np.arange(total)
        key_numbers, numbers, sizes = np.empty((3, total), np.int64)
        tags = np.empty(total, np.uint32)
        for layer, (entries, _) in enumerate(self._layers):
            places = np.flatnonzero(layers == layer)
            own = sources[places]
            tags[places] = entries.tags.whole()[own]
            key_numbers[places] = self._renumberings[layer][tags[places] >> KEY_SHIFT]
            numbers[places] = entries.numbers.whole()[own]
            sizes[places] = entries.text_sizes(own)
        is_used = np.bincount(key_numbers, minlength=len(self.key_names)) > 0
        tags &= (1 << KEY_SHIFT) - 1
        tags |= (is_used.cumsum() - 1)[key_numbers].astype(np.uint32) << KEY_SHIFT
        edges = edges_of(sizes)
        return Entries.of_arrays(
            [self.key_names[number] for number in np.flatnonzero(is_used).tolist()],
            field_starts[fields.rows.searchsorted(np.arange(n + 1))],
            tags,
            numbers.copy(),
            edges,
            self._text(layers, sources, edges),
        )

    def _text(self, layers: Array, sources: Array, edges: Array) -> Array:
        text = GrowingArray(np.uint8, may_spill=True)
        for run in runs_of_text(edges) if edges[-1] else ():
            offsets = edges[run] - edges[run.start]
            piece = np.empty(edges[run.stop] - edges[run.start], np.uint8)
            for layer in np.flatnonzero(np.bincount(layers[run])).tolist():
                is_own = layers[run] == layer
                bound = self._layers[layer].entries.bound
                bound.copy_texts(sources[run][is_own], offsets[is_own], piece)
            text.append(piece)
        return text.finish()
