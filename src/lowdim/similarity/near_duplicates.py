"""The public face of near-duplicate detection."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from lowdim._core.arguments import flag, fraction, valid_seed, whole_number
from lowdim._core.inputs import as_table, is_sparse
from lowdim._core.utf8 import decoded
from lowdim.similarity.matching import Duplicates
from lowdim.similarity.texts import Shingler, match_texts, summarise_all
from lowdim.similarity.tokens import SAMPLE_ROWS, are_token_ids, as_words
from lowdim.similarity.vectors import match_vectors


def _texts(items: list[Any]) -> Iterable[str]:
    return items if set(map(type, items)) <= {str} else _decoded(items)


def _decoded(items: list[Any]) -> Iterator[str]:
    for row, item in enumerate(items):
        if not isinstance(item, str | bytes):
            is_missing = item is None or str(item) in ("nan", "<NA>")
            problem = (
                "the text is missing. Drop the row, or give ''"
                if is_missing
                else f"{item!r:.40} is not text"
            )
            raise (ValueError if is_missing else TypeError)(f"texts, row {row}: {problem}.")
        yield item if isinstance(item, str) else decoded(item)


def _as_list(texts: Any) -> list[Any]:
    if isinstance(texts, Mapping) and not all(isinstance(v, Real) for v in texts.values()):
        return list(texts.values())  # The keys are ids, unless they are texts with their counts.
    if hasattr(texts, "to_pylist"):
        return list(texts.to_pylist())
    return texts if isinstance(texts, list) else list(texts)


def near_duplicates(
    texts: Any,
    threshold: float = 0.8,
    *,
    recall: float = 0.99,
    shingle: int = 3,
    characters: bool = False,
    seed: int = 0,
) -> Duplicates:
    """Find the texts, or the vectors, that are nearly the same.

    A pair at the threshold is found with probability `recall`, and a closer one more often.
    Every candidate is checked exactly, so no pair below the threshold is reported.

    Parameters
    ----------
    texts : iterable of str, or array-like of shape (n, d)
        Texts are compared by the Jaccard similarity of their shingles, after Unicode
        normalisation and case folding. Dense, sparse and {name: weight} rows are compared by
        their cosine. Empty texts and zero rows match nothing. Of {id: text}, the values are
        compared, and numbered in their order.
    threshold : float in (0, 1], default 0.8
    recall : float in (0, 1), default 0.99
    shingle : int, default 3
        Words in a shingle. A shorter text is compared by the words that it has.
    characters : bool, default False
        Count characters instead of words, for scripts without spaces.
    seed : int, default 0

    Returns
    -------
    Duplicates

    Examples
    --------
    >>> found = near_duplicates(["a b c d e f", "x y z", "A b c d e f g"], threshold=0.7)
    >>> found.pairs.tolist(), found.similarity.tolist()
    ([[0, 2]], [0.8])
    """
    threshold = fraction("threshold", threshold, allow_one=True)
    recall, seed = fraction("recall", recall, allow_one=threshold == 1), valid_seed(seed)
    length, characters = whole_number("shingle", shingle, 1, 10**6), flag("characters", characters)
    if isinstance(texts, str | bytes):
        raise TypeError("texts is one string. Give a list of texts.")
    if is_sparse(texts) or len(getattr(texts, "shape", ())) == 2:
        return match_vectors(as_table(texts), threshold, recall, seed)
    items = _as_list(texts)
    sample = items[:SAMPLE_ROWS]
    if all(isinstance(item, list | tuple | np.ndarray) for item in sample) and are_token_ids(
        sample
    ):
        items = list(map(as_words, items))
    if items and isinstance(items[0], Mapping | list | tuple | np.ndarray):
        return match_vectors(as_table(items), threshold, recall, seed)
    shingler = Shingler.plan(threshold, recall, length, characters, seed)
    summaries = summarise_all(shingler, _texts(items))
    return match_texts(
        shingler, summaries, lambda rows: _texts([items[row] for row in rows.tolist()]), threshold
    )
