"""Finds short texts inside long ones exactly, through an inverted index of the short ones.

The *containment* of a short text S in a long text L is size(S & L) / size(S), over their sets of
shingles. MinHash cannot find such pairs, since their Jaccard similarity may be near 0. Instead, the
index holds a few of the rarest shingles of each S, so many that any L that reaches the threshold
must have some (the prefix filter, in sets.py). Each shingle of L is looked up, and each S that it
leads to often enough is checked exactly. This is done in each form of punctuation, and a pair's
best counts.

A *shingle* is a run of a few consecutive words or characters, hashed. A *form* is one way to treat
punctuation: each mark is either deleted or made a space. A *link* is a record of a long text's
number ("first"), a short one's ("second"), and the containment ("similarity").
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lowdim._applications.similarity.candidates import LINK
from lowdim._applications.similarity.matching import CrossDuplicates
from lowdim._applications.similarity.punctuation import FORMS, PunctuatedTexts
from lowdim._applications.similarity.sets import GrowingSets, Sets, prefix_lengths
from lowdim._applications.similarity.texts import (
    Shingler,
    are_many_unspaced,
    count_unspaced,
    in_batches,
    warn_of_unspaced,
)
from lowdim._core.errors import warn
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.threads import ordered_map, run_blocks
from lowdim._core.types import Array

_MOST_BUCKETS = 1 << 24
_BUCKETS_PER_FILTER_WORD = 4  # At most 2% of the absent shingles then pass the Bloom filter.
# A text often has one indexed shingle of a set by chance, but seldom five. So up to this many more
# are indexed than the prefix filter needs, and a match must have as many more.
_EXTRA_ELEMENTS = 4
_MOST_OWNERS_OF_EXTRA = 4  # An element that more sets have would cost more than it saves.


class BatchLinks(NamedTuple):
    """The links from some consecutive long texts, numbered from 0, to the short ones they hold."""

    text_count: int
    links: Array


def _join_batches(batches: Iterable[BatchLinks]) -> BatchLinks:
    """Join consecutive batches, numbering the long texts through them all."""
    text_count = 0
    parts = [np.empty(0, LINK)]
    for batch in batches:
        links = batch.links.copy()
        links["first"] += text_count
        parts.append(links)
        text_count += batch.text_count
    return BatchLinks(text_count, np.concatenate(parts))


class _InvertedIndex(NamedTuple):
    """Sets of shingles, with a hash table from the rarest elements of each to its number.

    The kernels mirror these fields.
    """

    sets: Sets
    least_hits: Array  # A text that holds enough of a set has this many of its indexed elements.
    buckets: Sets  # An indexed element's low bits are its bucket.
    owners: Array  # Each element of the buckets is from the set of this number.
    bloom_filter: Array  # This rules out most elements that are not indexed.


def _bloom_filter(elements: Array, word_count: int) -> Array:
    """Return a Bloom filter with this many words, a power of two.

    An element's lowest bits choose a word, and its highest twelve choose two bits of that word.
    """
    bits = np.uint64(1) << (elements >> 58) | np.uint64(1) << (elements >> 52 & 63)
    words = np.zeros(word_count, np.uint64)
    np.bitwise_or.at(words, (elements & np.uint64(word_count - 1)).astype(np.int64), bits)
    return words


def _inverted_index(sets: Sets, threshold: float) -> _InvertedIndex:
    """Index enough of each set's rarest elements to find any text with this share of the set."""
    starts, elements = sets
    sizes = sets.sizes
    owners = np.repeat(np.arange(len(sizes)), sizes)
    _, numbers, counts = np.unique(elements, return_inverse=True, return_counts=True)
    owner_counts = counts[numbers]
    rarest_first = np.argsort(owners << 32 | owner_counts)
    prefixes = prefix_lengths(sizes, threshold)
    rare_counts = np.bincount(owners[owner_counts <= _MOST_OWNERS_OF_EXTRA], minlength=len(sizes))
    extras = np.clip(rare_counts - prefixes, 0, _EXTRA_ELEMENTS)
    indexed_ends = starts[:-1] + prefixes + extras
    indexed = rarest_first[np.arange(len(elements)) < np.repeat(indexed_ends, sizes)]

    bucket_count = min(_MOST_BUCKETS, 1 << len(indexed).bit_length())
    buckets = (elements[indexed] & np.uint64(bucket_count - 1)).astype(np.int64)
    indexed = indexed[np.argsort(buckets)]
    edges = np.append(0, np.cumsum(np.bincount(buckets, minlength=bucket_count)))
    filter_words = max(1, bucket_count // _BUCKETS_PER_FILTER_WORD)
    return _InvertedIndex(
        sets=sets,
        least_hits=(1 + extras).astype(np.uint8),
        buckets=Sets(edges, elements[indexed]),
        owners=owners[indexed],
        bloom_filter=_bloom_filter(elements[indexed], filter_words),
    )


class ContainmentIndex:
    """An index of the short texts in each form of punctuation. It can be sent to other machines."""

    def __init__(self, shingler: Shingler, texts: Iterable[str], threshold: float) -> None:
        """Read all the short `texts`, and index their shingles for this least containment."""
        self._shingler = shingler
        self._threshold = threshold
        self.n = 0
        sets = {form: GrowingSets() for form in FORMS}
        short = 0
        unspaced = 0
        for batch in in_batches(texts):
            punctuated = PunctuatedTexts(batch)
            for form in FORMS:
                sets[form].append(punctuated.shingles(shingler, form, as_sets=True))
            self.n += len(batch)
            short += self._count_short(batch, punctuated)
            if not shingler.by_character:
                unspaced += count_unspaced(batch)
        warn_of_unspaced(unspaced, self.n)
        # An unspaced text is one long word, so it is short too, but needs no second warning.
        already_warned_of = unspaced if are_many_unspaced(unspaced, self.n) else 0
        if short > already_warned_of:
            self._warn_of_short(short)
        self._indexes = run_blocks(
            lambda form: _inverted_index(sets[form].finish(), threshold), FORMS
        )

    def _count_short(self, texts: list[str], punctuated: PunctuatedTexts) -> int:
        """Count the texts that are not blank, but are shorter than one shingle without marks."""
        words = punctuated.shingles(self._shingler._replace(length=1), FORMS[0], as_sets=False)
        has_text = np.array([bool(text.strip()) for text in texts], bool)
        return int(np.count_nonzero(has_text & (words.sizes < self._shingler.length)))

    def _warn_of_short(self, count: int) -> None:
        unit = "characters" if self._shingler.by_character else "words"
        warn(
            f"{count:,} of the texts to find have fewer than {self._shingler.length} {unit}, so "
            "they are not found inside longer ones. A lower --shingle (shingle) finds them there, "
            "unless they are all punctuation."
        )

    def _search_batch(self, texts: list[str]) -> BatchLinks:
        """Return each pair's link in the form of punctuation that gives the most containment."""
        joined, rule = PunctuatedTexts(texts).for_kernel(self._shingler)
        links = kernels.find_contained(joined, rule, self._indexes, self._threshold).view(LINK)
        links = links[np.argsort(-links["similarity"], kind="stable")]
        _, best = np.unique(links["first"] * self.n + links["second"], return_index=True)
        return BatchLinks(len(texts), links[best])

    def links(self, texts: Iterable[str]) -> BatchLinks:
        """Search long texts for the short ones."""
        batches = []
        with Progress("Searching", None, "texts") as progress:
            for batch in ordered_map(self._search_batch, in_batches(texts)):
                batches.append(batch)
                progress.advance(batch.text_count)
        return _join_batches(batches)

    def matches(self, batches: Iterable[BatchLinks]) -> CrossDuplicates:
        """Return the whole result, from the `links` of consecutive batches of long texts."""
        long_count, links = _join_batches(batches)
        links["second"] += long_count
        originals = np.arange(long_count + self.n)  # Copies were searched like any other text.
        return CrossDuplicates(long_count, originals, links)
