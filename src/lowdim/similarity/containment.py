"""Short texts inside long ones, found exactly through an inverted index of the short ones."""

from collections.abc import Iterable

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.threads import ordered_map
from lowdim._core.types import Array
from lowdim.similarity.matching import LINK, CrossDuplicates
from lowdim.similarity.texts import Shingler, count_unspaced, in_batches, sets_of, warn_of_unspaced

_BUCKETS_PER_ELEMENT, _MOST_BUCKETS = 4, 1 << 24  # Most lookups then find an empty one.


class Sought:
    """The short texts. It can be sent to other machines."""

    def __init__(self, shingler: Shingler, texts: Iterable[str], threshold: float) -> None:
        self._shingler, self._threshold = shingler, threshold
        self._sets = starts, elements = sets_of(shingler, self._noted(texts))
        self.n = len(starts) - 1
        sizes = np.diff(starts)
        owners = np.repeat(np.arange(self.n), sizes)
        _, numbers, counts = np.unique(elements, return_inverse=True, return_counts=True)
        # A text that holds enough of a set holds one of any this many of its elements.
        needed = sizes - np.ceil(threshold * sizes - 1e-6).astype(np.int64) + 1
        rarest_first = np.argsort(owners << 32 | counts[numbers], kind="stable")
        chosen = rarest_first[np.arange(len(elements)) < np.repeat(starts[:-1] + needed, sizes)]
        size = min(_MOST_BUCKETS, 1 << (_BUCKETS_PER_ELEMENT * len(chosen)).bit_length())
        buckets = (elements[chosen] & np.uint64(size - 1)).astype(np.int64)
        chosen = chosen[np.argsort(buckets)]
        edges = np.append(0, np.cumsum(np.bincount(buckets, minlength=size)))
        self._index = (edges, elements[chosen]), owners[chosen]

    def _noted(self, texts: Iterable[str]) -> Iterable[str]:
        """Warns of those that no longer text can be found to hold."""
        length, total, short, unspaced = self._shingler.length, 0, 0, 0
        for batch in in_batches(texts):
            total += len(batch)
            if not self._shingler.by_character:
                unspaced += count_unspaced(batch)
                short += sum(0 < len(text.split(None, length)) < length for text in batch)
            yield from batch
        warn_of_unspaced(unspaced, total)
        if short > unspaced:
            warn(
                f"{short:,} of the texts to find have fewer than {length} words, so only their "
                "exact copies are found. A lower --shingle (shingle) finds them inside others."
            )

    def _in_batch(self, texts: list[str]) -> tuple[int, Array]:
        shingles = self._shingler.shingles(texts, as_sets=False)[:2]
        links = kernels.find_contained(shingles, self._sets, self._index, self._threshold)
        return len(texts), links.view(LINK)

    def links(self, texts: Iterable[str]) -> tuple[int, Array]:
        """How many texts there are, and what each holds."""
        with Progress("Searching", None, "texts") as progress:
            parts = []
            for part in ordered_map(self._in_batch, in_batches(texts)):
                parts.append(part)
                progress.advance(part[0])
        return _in_turn(parts)

    def matches(self, parts: Iterable[tuple[int, Array]]) -> CrossDuplicates:
        """From the `links` of consecutive runs of texts."""
        n, links = _in_turn(parts)
        links["second"] += n
        return CrossDuplicates(n, np.arange(n + self.n), links)


def _in_turn(parts: Iterable[tuple[int, Array]]) -> tuple[int, Array]:
    done, found = 0, [np.empty(0, LINK)]
    for count, links in parts:
        found.append(links.copy())
        found[-1]["first"] += done
        done += count
    return done, np.concatenate(found)
