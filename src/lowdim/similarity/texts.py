"""Near-duplicate texts, in two passes: band keys of all, then the shingles of the candidates."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import NamedTuple

import numpy as np

from lowdim._core.errors import warn
from lowdim._core.gathering import GrowingArray
from lowdim._core.keys import spans_between
from lowdim._core.native import kernels
from lowdim._core.progress import Progress
from lowdim._core.threads import ordered_map
from lowdim._core.types import Array
from lowdim._core.utf8 import normalised
from lowdim.similarity.banding import Banding, bands_needed, choose_banding
from lowdim.similarity.buckets import candidate_rows
from lowdim.similarity.matching import Duplicates, first_copies
from lowdim.similarity.minhash import MOST_SLOTS, MinHash

_USUAL_SLOTS, _AFFORDABLE_SLOTS = 128, 1024
_BATCH_TEXTS, _BATCH_CHARACTERS = 4096, 1 << 19

# Thai, Lao, Tibetan, Burmese, Khmer, Japanese or Chinese, in a run far longer than any word.
_SCRIPTS = r"\u0e00-\u109f\u1780-\u17ff\u3001-\u30ff\u3400-\u9fff"
_UNSPACED = re.compile(rf"(?:[{_SCRIPTS}][^\s{_SCRIPTS}]*+){{20}}")


class Summaries(NamedTuple):
    keys: Array  # uint32, one for each band
    digests: Array  # equal for texts with the same words; 0 for an empty text
    unspaced: int = 0  # how many texts are written without spaces between their words


class Shingler(NamedTuple):
    """Small enough to send to other machines."""

    length: int
    by_character: bool
    banding: Banding
    seed: int

    @classmethod
    def plan(
        cls, threshold: float, recall: float, length: int, by_character: bool, seed: int
    ) -> "Shingler":
        """Low thresholds get longer signatures, since short bands would propose most pairs."""
        options = [bands_needed(threshold, rows, recall) * rows for rows in (3, 2)]
        slots = next(
            (size for size in options if size <= _AFFORDABLE_SLOTS),
            bands_needed(threshold, 1, recall),
        )
        if slots > MOST_SLOTS or not (
            banding := choose_banding(max(slots, _USUAL_SLOTS), threshold, recall)
        ):
            raise ValueError(
                f"threshold={threshold} is too low for recall={recall}. Raise the one or "
                f"lower the other."
            )
        return cls(length, by_character, banding, seed)

    def shingles(self, texts: list[str], *, as_sets: bool) -> tuple[Array, Array, Array]:
        """Where each text's shingles start, their hashes, and each text's digest."""
        # ASCII keeps its length when it is normalised, so it can be done all at once.
        is_plain = (joined := "".join(texts)).isascii()
        parts: Sequence[Sized] = texts if is_plain else (folded := list(map(normalised, texts)))
        data = normalised(joined) if is_plain else b"".join(folded)
        spans = spans_between(np.cumsum([0, *map(len, parts)]))
        starts, digests = np.zeros(len(parts) + 1, np.int64), np.empty(len(parts), np.uint64)
        found = kernels.shingles(
            data, spans, self.length, self.by_character, as_sets, starts[1:], digests
        )
        return starts, found.view(np.uint64), digests

    def summarise(self, texts: list[str]) -> Summaries:
        starts, hashes, digests = self.shingles(texts, as_sets=False)
        hasher = MinHash(self.banding.bands * self.banding.rows, seed=self.seed)
        keys = self.banding.keys(hasher._sign((starts, hashes))).astype(np.uint32)
        digests = np.where(np.diff(starts) > 0, digests | np.uint64(1), np.uint64(0))
        return Summaries(keys, digests, 0 if self.by_character else _count_unspaced(texts))


def _count_unspaced(texts: list[str]) -> int:
    return sum(not text.isascii() and bool(_UNSPACED.search(text, 0, 200)) for text in texts)


def in_batches(texts: Iterable[str]) -> Iterator[list[str]]:
    batch, size = [], 0
    for text in texts:
        batch.append(text)
        if (size := size + len(text)) >= _BATCH_CHARACTERS or len(batch) == _BATCH_TEXTS:
            yield batch
            batch, size = [], 0
    yield batch


def summarise_all(shingler: Shingler, texts: Iterable[str]) -> Iterator[Summaries]:
    with Progress("Signing", None, "texts") as progress:
        for part in ordered_map(shingler.summarise, in_batches(texts)):
            progress.advance(len(part.digests))
            yield part


def match_texts(
    shingler: Shingler,
    summaries: Iterable[Summaries],
    reread: Callable[[Array], Iterable[str]],
    threshold: float,
) -> Duplicates:
    """`reread` gives the texts of some ascending row numbers."""
    all_keys, all_digests = (
        GrowingArray(np.uint32, may_spill=False),
        GrowingArray(np.uint64, may_spill=False),
    )
    unspaced = 0
    for part in summaries:
        unspaced += part.unspaced
        all_keys.append(part.keys)
        all_digests.append(part.digests)
    keys, digests = all_keys.finish().reshape(-1, shingler.banding.bands), all_digests.finish()
    if 4 * unspaced > len(digests):
        warn(
            f"{unspaced:,} of the {len(digests):,} texts have no spaces between their words, so "
            "near-copies will be missed. Give --characters (characters=True), and --shingle 5."
        )
    originals = np.where(digests == 0, -1, first_copies(digests))
    candidates = candidate_rows(keys, np.flatnonzero(originals == np.arange(len(originals))))

    elements, lengths = GrowingArray(np.uint64, may_spill=True), [np.zeros(1, np.int64)]
    batches = in_batches(reread(candidates))
    for starts, hashes, _ in ordered_map(
        lambda texts: shingler.shingles(texts, as_sets=True), batches
    ):
        elements.append(hashes)
        lengths.append(np.diff(starts))
    sets = (np.cumsum(np.concatenate(lengths)), elements.finish())
    return Duplicates(originals, candidates, keys[candidates], sets, threshold)
