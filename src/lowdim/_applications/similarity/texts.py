"""Finds near-duplicate texts in two passes, so that the texts need not be held in memory.

A text is compared as the set of its *shingles*, which are its runs of a few words or characters.
The first pass keeps only each text's MinHash band keys, and a digest by which exact copies are
known. The second reads the candidates again, and keeps their shingles for the exact comparison.

A MinHash signature is cut into *bands* of a few *slots* (hash values), and each band is hashed to a
*key*. A text is a *candidate* if it has the same key as another in some band.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, filterfalse
from typing import NamedTuple

import numpy as np

from lowdim._applications.similarity.banding import Banding, bands_needed, choose_banding
from lowdim._applications.similarity.buckets import candidate_rows
from lowdim._applications.similarity.candidates import Candidates, originals_of
from lowdim._applications.similarity.matching import Duplicates, duplicates_across
from lowdim._applications.similarity.minhash import MOST_SLOTS, SetSigner
from lowdim._applications.similarity.sets import GrowingSets, Sets
from lowdim._core.errors import warn
from lowdim._core.gathering import GrowingArray
from lowdim._core.keys import spans_between
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.threads import ordered_map
from lowdim._core.types import Array
from lowdim._core.utf8 import normalised

# A low threshold needs more slots, and the time to sign grows in step with them.
_USUAL_SLOTS = 128
_AFFORDABLE_SLOTS = 1024
# A batch of either size is enough to repay handing it to a thread.
_BATCH_TEXTS = 4096
_BATCH_CHARACTERS = 1 << 19

# A text is *unspaced* if its start has Thai, Lao, Tibetan, Burmese, Khmer, Japanese or Chinese, in
# a run far longer than any word.
_SCRIPTS = r"\u0e00-\u109f\u1780-\u17ff\u3001-\u30ff\u3400-\u9fff"
_UNSPACED = re.compile(rf"(?:[{_SCRIPTS}][^\s{_SCRIPTS}]*+){{20}}")
_CHARACTERS_SEARCHED = 200

# Such a function reads again the texts of some ascending row numbers.
Reread = Callable[[Array], Iterable[str]]


class Shingles(NamedTuple):
    """The hashed shingles of a batch of texts. Text i has hashes[starts[i] : starts[i + 1]]."""

    starts: Array
    hashes: Array
    digests: Array  # Texts with the same words have the same digest.

    @property
    def sets(self) -> Sets:
        return Sets(self.starts, self.hashes)


class Summaries(NamedTuple):
    """All that the first pass keeps of a batch of texts."""

    keys: Array  # Each text has a uint32 key for each band.
    digests: Array  # Texts with the same words have the same digest, and only an empty one has 0.
    unspaced: int = 0  # This many texts are written without spaces between their words.


def join_normalised(
    texts: list[str], normalise: Callable[[str], bytes] = normalised
) -> tuple[bytes, Array]:
    """Return the normalised texts end to end, and the edges between them."""
    joined = "".join(texts)
    if joined.isascii():  # ASCII keeps its length when it is normalised, so one call serves.
        return normalise(joined), np.cumsum([0, *map(len, texts)])
    parts = list(map(normalise, texts))
    return b"".join(parts), np.cumsum([0, *map(len, parts)])


def _slots_for(threshold: float, recall: float) -> int:
    """Return the number of slots to use in a signature.

    Bands of one slot would propose most pairs. So this allows for bands of three, or else of two,
    if those meet the recall within `_AFFORDABLE_SLOTS`.
    """
    for rows in (3, 2):
        slots = bands_needed(threshold, rows, recall) * rows
        if slots <= _AFFORDABLE_SLOTS:
            return max(slots, _USUAL_SLOTS)
    return max(bands_needed(threshold, 1, recall), _USUAL_SLOTS)


class Shingler(NamedTuple):
    """The settings that turn texts into shingles and band keys. Workers are sent a copy."""

    length: int  # A shingle has this many words, or characters.
    by_character: bool
    banding: Banding
    seed: int

    @classmethod
    def plan(
        cls, threshold: float, recall: float, length: int, by_character: bool, seed: int
    ) -> "Shingler":
        """Choose bands that find a pair at the threshold with probability `recall`."""
        slots = _slots_for(threshold, recall)
        banding = choose_banding(slots, threshold, recall) if slots <= MOST_SLOTS else None
        if banding is None:
            raise ValueError(
                f"threshold={threshold} is too low for recall={recall}. Raise the one or "
                f"lower the other."
            )
        return cls(length, by_character, banding, seed)

    def shingles(self, texts: list[str], *, as_sets: bool) -> Shingles:
        """Return the shingles of texts. With `as_sets`, each text's are sorted and distinct."""
        data, edges = join_normalised(texts)
        spans = spans_between(edges)
        starts = np.zeros(len(edges), np.int64)
        digests = np.empty(len(spans), np.uint64)
        hashes = kernels.shingles(
            data, spans, self.length, self.by_character, as_sets, starts[1:], digests
        )
        return Shingles(starts, hashes.view(np.uint64), digests)

    def summarise(self, texts: list[str]) -> Summaries:
        """Return the band keys and digests of a batch of texts."""
        shingles = self.shingles(texts, as_sets=False)
        signatures = SetSigner(self.banding.slots, self.seed).sign_hashed(shingles.sets)
        keys = self.banding.keys(signatures).astype(np.uint32)
        is_empty = shingles.sets.sizes == 0
        digests = np.where(is_empty, np.uint64(0), shingles.digests | np.uint64(1))
        return Summaries(keys, digests, 0 if self.by_character else count_unspaced(texts))


def count_unspaced(texts: list[str]) -> int:
    """Count the texts that are in a script without spaces between its words."""
    not_ascii = filterfalse(str.isascii, texts)
    return sum(bool(_UNSPACED.search(text, 0, _CHARACTERS_SEARCHED)) for text in not_ascii)


def are_many_unspaced(unspaced: int, total: int) -> bool:
    return 4 * unspaced > total


def warn_of_unspaced(unspaced: int, total: int) -> None:
    if are_many_unspaced(unspaced, total):
        warn(
            f"{unspaced:,} of the {total:,} texts have no spaces between their words, so "
            "near-copies will be missed. Give --characters (characters=True), and --shingle 5."
        )


def in_batches(texts: Iterable[str]) -> Iterator[list[str]]:
    """Yield lists of texts that suit one thread. The last may be empty, so there is always one."""
    batch = []
    characters = 0
    for text in texts:
        batch.append(text)
        characters += len(text)
        if characters >= _BATCH_CHARACTERS or len(batch) == _BATCH_TEXTS:
            yield batch
            batch = []
            characters = 0
    yield batch


def summarise_all(shingler: Shingler, texts: Iterable[str]) -> Iterator[Summaries]:
    """Yield the summaries of each batch of texts in turn, which is the first pass."""
    with Progress("Signing", None, "texts") as progress:
        for part in ordered_map(shingler.summarise, in_batches(texts)):
            progress.advance(len(part.digests))
            yield part


def _shingle_sets(shingler: Shingler, texts: Iterable[str]) -> Sets:
    """Return each text's set of shingles, which is the second pass."""
    sets = GrowingSets()
    for shingles in ordered_map(partial(shingler.shingles, as_sets=True), in_batches(texts)):
        sets.append(shingles.sets)
    return sets.finish()


class SignedTexts:
    """The band keys of some texts, followed by those of any others to compare them with."""

    def __init__(
        self, shingler: Shingler, summaries: Iterable[Summaries], others: Iterable[Summaries] = ()
    ) -> None:
        """Collect all the summaries. If they are generators, this runs the whole first pass."""
        keys = GrowingArray(np.uint32, may_spill=False)
        digests = GrowingArray(np.uint64, may_spill=False)
        counts = [0, 0]
        unspaced = 0
        for side, batches in enumerate((summaries, others)):
            for batch in batches:
                counts[side] += len(batch.digests)
                unspaced += batch.unspaced
                keys.append(batch.keys)
                digests.append(batch.digests)
        warn_of_unspaced(unspaced, sum(counts))
        self._shingler = shingler
        self._n = counts[0]  # The others are numbered on from this.
        all_digests = digests.finish()
        self._keys = keys.finish().reshape(-1, shingler.banding.bands)
        self._originals = originals_of(all_digests, all_digests == 0, self._n)

    def _candidate_rows(self, count: int, boundary: int | None) -> Array:
        """Return the candidates among the first `count` rows, without copies and empty texts.

        With `boundary`, a row counts only if it shares a key with a row on the other side of it.
        """
        distinct = np.flatnonzero(self._originals[:count] == np.arange(count))
        return candidate_rows(self._keys[:count], distinct, boundary)

    def among_themselves(self, reread: Reread, threshold: float) -> Duplicates:
        """Return the near-duplicates among the texts. Call this last, as it frees the band keys."""
        rows = self._candidate_rows(self._n, None)
        keys = self._keys[rows]
        del self._keys
        sets = _shingle_sets(self._shingler, reread(rows))
        return Duplicates(self._originals[: self._n], rows, keys, sets, threshold)

    def against_others(self, reread: Reread, reread_others: Reread, threshold: float) -> Duplicates:
        """Return the matches between the texts and the others."""
        n = self._n
        rows = self._candidate_rows(len(self._keys), n)
        texts = chain(reread(rows[rows < n]), reread_others(rows[rows >= n] - n))
        sets = _shingle_sets(self._shingler, texts)
        candidates = Candidates(self._originals, rows, self._keys[rows], sets, threshold)
        return duplicates_across(candidates, n)
