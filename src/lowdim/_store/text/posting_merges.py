"""Merges inverted indexes a few postings at a time, so that memory holds little but the result.

A first pass counts the kept postings of each term. A k-way merge of the sorted dictionaries then
gives each term that is still in use its new number, and so the place of its postings. A second pass
copies each posting straight there, as a counting sort does. No text is tokenized again.

A posting says that a term occurs so many times in the row of a certain slot.
"""

import heapq
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lowdim._core.errors import CorruptionError
from lowdim._core.stored_array import StoredArray
from lowdim._core.threads import check_stop, spans
from lowdim._core.types import Array

_POSTINGS_AT_A_TIME = 1 << 18
_TERMS_AT_A_TIME = 1 << 8  # for each index, and a large text has hundreds of indexes


class InvertedIndex(Protocol):
    """The parts of an index that a merge reads. TermIndex, in term_index.py, describes them."""

    @property
    def text(self) -> StoredArray: ...
    @property
    def edges(self) -> StoredArray: ...
    @property
    def starts(self) -> StoredArray: ...
    @property
    def slots(self) -> StoredArray: ...
    @property
    def counts(self) -> StoredArray: ...
    @property
    def peaks(self) -> StoredArray: ...
    @property
    def lengths(self) -> StoredArray: ...
    @property
    def damage(self) -> str: ...


class Postings(NamedTuple):
    """Some postings of one index, ascending by term and then by row."""

    terms: Array
    slots: Array
    counts: Array


def _checked_edges(edges: Array, total: int, damage: str) -> Array:
    """Return the edges, once they are known to ascend from 0 to `total`."""
    if edges[0] or edges[-1] != total or (edges[1:] < edges[:-1]).any():
        raise CorruptionError(damage)
    return edges


def _kept_postings(index: InvertedIndex, is_kept: Array) -> Iterator[Postings]:
    """Yield the postings of the flagged rows, a block at a time."""
    starts = _checked_edges(index.starts.whole(), len(index.slots), index.damage)
    for span in spans(len(index.slots), _POSTINGS_AT_A_TIME):
        check_stop()
        slots = index.slots.rows(span)
        if slots.max() >= len(is_kept):
            raise CorruptionError(index.damage)
        first = int(starts.searchsorted(span.start, "right")) - 1
        end = int(starts.searchsorted(span.stop))
        sizes = np.diff(starts[first : end + 1].clip(span.start, span.stop))
        terms = np.arange(first, end).repeat(sizes)
        chosen = is_kept[slots]
        yield Postings(terms[chosen], slots[chosen], index.counts.rows(span)[chosen])
        index.slots.release()
        index.counts.release()


def _rows_with_each_term(index: InvertedIndex, is_kept: Array) -> Array:
    """Return how many of the kept rows have each term."""
    sizes = np.zeros(len(index.peaks), np.uint32)
    for postings in _kept_postings(index, is_kept):
        firsts, lengths = _runs(postings.terms)
        sizes[postings.terms[firsts]] += lengths.astype(np.uint32)
    return sizes


def _runs(values: Array) -> tuple[Array, Array]:
    """Return the start and the length of each run of equal values."""
    firsts = np.flatnonzero(np.diff(values, prepend=-1))
    return firsts, np.diff(firsts, append=len(values))


def _spellings(index: InvertedIndex, sizes: Array, label: int) -> Iterator[tuple[bytes, int]]:
    """Yield the bytes of each term that has postings (`sizes` counts them), in order.

    Each comes with `label`, the number of its index, which tells the indexes apart in a merge.
    """
    edges = _checked_edges(index.edges.whole(), len(index.text), index.damage)
    text = index.text.whole().data
    for span in spans(len(sizes), _TERMS_AT_A_TIME):
        check_stop()
        used = span.start + np.flatnonzero(sizes[span])
        limits = zip(edges[used].tolist(), edges[used + 1].tolist(), strict=True)
        yield from [(text[start:stop].tobytes(), label) for start, stop in limits]


def _merged_dictionary(
    indexes: Sequence[InvertedIndex], sizes: Sequence[Array]
) -> tuple[Array, Array, list[Array]]:
    """Return the merged dictionary's bytes and term offsets, and a renumbering for each index.

    `sizes` has, for each index, the number of kept rows with each term. A term with none is left
    out. A renumbering maps an index's term numbers to those of the merged dictionary.
    """
    text = bytearray()
    edges = array("q", [0])
    numbers = [array("I") for _ in indexes]
    previous = None
    for term, label in heapq.merge(*map(_spellings, indexes, sizes, range(len(indexes)))):
        if term != previous:
            text += term
            edges.append(len(text))
            previous = term
        numbers[label].append(len(edges) - 2)
    renumberings = []
    for index_sizes in sizes:
        renumbering = np.zeros(len(index_sizes), np.uint32)
        renumbering[index_sizes > 0] = numbers.pop(0)
        renumberings.append(renumbering)
    return np.frombuffer(text, np.uint8), np.frombuffer(edges, np.int64), renumberings


def merged_arrays(parts: Sequence[tuple[InvertedIndex, Array]]) -> dict[str, Array]:
    """Return the arrays of an index of the flagged rows. No term of another row is left.

    Each part is an index and a flag for each of its rows. The keys are TermIndex's field names.
    """
    indexes = [index for index, _ in parts]
    sizes = [_rows_with_each_term(index, is_kept) for index, is_kept in parts]
    text, edges, renumberings = _merged_dictionary(indexes, sizes)
    starts = np.zeros(len(edges), np.int64)
    for index_sizes, renumbering in zip(sizes, renumberings, strict=True):
        is_used = index_sizes > 0
        starts[1:][renumbering[is_used]] += index_sizes[is_used]
    starts.cumsum(out=starts)
    ends = starts[:-1].copy()  # of each term's postings so far
    slots = np.empty(starts[-1], np.uint32)
    counts = np.empty(starts[-1], np.uint32)
    peaks = np.zeros((len(ends), 2), np.uint32)  # each term's largest count and shortest row
    peaks[:, 1] = np.iinfo(np.uint32).max
    lengths: list[Array] = []
    for (index, is_kept), renumbering in zip(parts, renumberings, strict=True):
        new_slots = sum(map(len, lengths)) + is_kept.cumsum() - 1
        row_lengths = index.lengths.whole()
        lengths.append(row_lengths[is_kept])
        for postings in _kept_postings(index, is_kept):
            firsts, run_lengths = _runs(postings.terms)
            terms = renumbering[postings.terms[firsts]]
            places = (ends[terms] - firsts).repeat(run_lengths) + np.arange(len(postings.terms))
            ends[terms] += run_lengths
            slots[places] = new_slots[postings.slots]
            counts[places] = postings.counts
            largest = np.maximum.reduceat(postings.counts, firsts)
            shortest = np.minimum.reduceat(row_lengths[postings.slots], firsts)
            peaks[terms, 0] = np.maximum(peaks[terms, 0], largest)
            peaks[terms, 1] = np.minimum(peaks[terms, 1], shortest)
    return {
        "text": text,
        "edges": edges,
        "starts": starts,
        "slots": slots,
        "counts": counts,
        "peaks": peaks,
        "lengths": np.concatenate(lengths),
    }
