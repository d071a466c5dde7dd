"""The function `near_duplicates`, which tells texts from vectors and compares them."""

from collections.abc import Iterable, Mapping
from itertools import filterfalse, islice
from numbers import Real
from typing import Any

from lowdim._applications.similarity.containment import ContainmentIndex
from lowdim._applications.similarity.matching import Duplicates
from lowdim._applications.similarity.templates import warn_of_template, warn_of_template_across
from lowdim._applications.similarity.text_values import are_vectors, is_missing, text_of
from lowdim._applications.similarity.texts import Reread, Shingler, SignedTexts, summarise_all
from lowdim._applications.similarity.tokens import SAMPLE_ROWS
from lowdim._applications.similarity.vectors import match_across, match_vectors
from lowdim._core.arguments import flag, fraction, valid_seed, whole_number
from lowdim._core.column_names import in_order, names_of
from lowdim._core.errors import warn
from lowdim._core.inputs import as_table, is_sparse
from lowdim._core.messages import counted
from lowdim._core.public_names import public
from lowdim._core.rows import Rows
from lowdim._core.types import PointsLike


def _as_list(texts: Any) -> list[Any]:
    """Return the items of any iterable, or the texts of an {id: text} mapping."""
    if isinstance(texts, Mapping) and not all(isinstance(v, Real) for v in texts.values()):
        return list(texts.values())  # The keys are ids, unless they are texts with their counts.
    if hasattr(texts, "to_pylist"):
        return list(texts.to_pylist())
    return texts if isinstance(texts, list) else list(texts)


def _texts_or_rows(given: Any, name: str) -> list[str] | Rows:
    """Return the argument `name` as a list of texts, or as rows if it holds vectors."""
    if isinstance(given, str | bytes):
        raise TypeError(f"{name} is one string. Give a list of texts.")
    vector_name = "X" if name == "texts" else name
    if is_sparse(given) or len(getattr(given, "shape", ())) == 2:
        return as_table(given, vector_name)
    items = _as_list(given)
    if set(map(type, items)) <= {str}:
        return items
    sample = list(islice(filterfalse(is_missing, items), SAMPLE_ROWS))
    if sample and are_vectors(sample):
        return as_table(items, vector_name)
    texts = []
    for row, item in enumerate(items):
        try:
            texts.append(text_of(item))
        except TypeError as error:
            raise TypeError(f"{name}, row {row}: {error}") from None
    missing = texts.count(None)
    if missing:
        warn(f"{name} has no text in {counted(missing, 'row')}. Such a row matches nothing.")
    return [text or "" for text in texts]


def _rereader(texts: list[str]) -> Reread:
    return lambda rows: [texts[row] for row in rows.tolist()]


def _match_texts(texts: list[str], shingler: Shingler, threshold: float) -> Duplicates:
    signed = SignedTexts(shingler, summarise_all(shingler, texts))
    duplicates = signed.among_themselves(_rereader(texts), threshold)
    warn_of_template(duplicates, _rereader(texts), shingler, threshold)
    return duplicates


def _match_texts_across(
    texts: list[str], others: list[str], shingler: Shingler, threshold: float, containment: bool
) -> Duplicates:
    """Return the matches between two lists of texts, by Jaccard similarity or by containment."""
    rereads = (_rereader(texts), _rereader(others))
    duplicates: Duplicates
    if containment:
        index = ContainmentIndex(shingler, others, threshold)
        duplicates = index.matches([index.links(texts)])
    else:
        signed = SignedTexts(
            shingler, summarise_all(shingler, texts), summarise_all(shingler, others)
        )
        duplicates = signed.against_others(*rereads, threshold)
    warn_of_template_across(duplicates, rereads, shingler, threshold)
    return duplicates


def _as_vectors(given: list[str] | Rows, other_side: list[str] | Rows) -> Rows:
    """Return one side of a comparison of vectors. An empty list stands for no rows."""
    if isinstance(given, Rows):
        return given
    if not given and isinstance(other_side, Rows):
        return other_side.run(slice(0, 0))
    raise TypeError("texts and against must both be texts, or both be vectors.")


@public
def near_duplicates(
    texts: Iterable[Any] | PointsLike,
    threshold: float = 0.8,
    *,
    recall: float = 0.99,
    shingle: int = 3,
    characters: bool = False,
    seed: int = 0,
    against: Iterable[Any] | PointsLike | None = None,
    containment: bool = False,
) -> Duplicates:
    """Find the texts, or the vectors, that are nearly the same.

    A pair at the threshold is found with probability `recall`, and a closer pair with a higher
    probability. Every candidate is checked exactly, so no pair below the threshold is reported.

    Parameters
    ----------
    texts : iterable of str, or array-like of shape (n, d)
        Texts are compared by the Jaccard similarity of their shingles, after Unicode
        normalisation and case folding. Dense, sparse and {name: weight} rows are compared by
        their cosine. Empty or missing texts and zero rows match nothing. In a dict of {id: text},
        the values are compared, and are numbered in their order. A text may also be a list of token
        ids, or of a chat's messages.
    threshold : float in (0, 1], default 0.8
        The least similarity at which two rows are near-duplicates.
    recall : float in (0, 1), default 0.99
        The chance of finding a pair whose similarity is exactly the threshold.
    shingle : int, default 3
        The number of consecutive words in a shingle. A shorter text is compared by the words that
        it has.
    characters : bool, default False
        Whether shingles are made of characters instead of words, for scripts without spaces.
    seed : int, default 0
        The seed of the random numbers.
    against : texts or vectors, optional
        A second set of rows. Only pairs of a row of `texts` and a row of `against` are then sought.
        Named columns are matched by name.
    containment : bool, default False
        Whether the similarity is the share of the shingles of a text in `against` that occur in a
        text in `texts`, whatever their punctuation. It needs `against`. Every pair is then found,
        so `recall` and `seed` play no part.

    Returns
    -------
    Duplicates
        The similar `pairs`, their `groups`, and a mask of the rows to `keep`.

    Examples
    --------
    >>> import lowdim
    >>> texts = [
    ...     "the quick brown fox jumps over",
    ...     "a calm sea at dawn",
    ...     "The quick brown fox jumps over it",
    ... ]
    >>> found = lowdim.near_duplicates(texts, threshold=0.7)
    >>> found.pairs.tolist(), found.similarity.tolist()
    ([[0, 2]], [0.8])
    """
    threshold = fraction("threshold", threshold, allow_one=True)
    recall = fraction("recall", recall, allow_one=threshold == 1)
    seed = valid_seed(seed)
    shingle = whole_number("shingle", shingle, 1, 10**6)
    characters = flag("characters", characters)
    if flag("containment", containment) and against is None:
        raise ValueError("containment needs against, the short texts to look for.")
    items = _texts_or_rows(texts, "texts")
    if isinstance(items, Rows):
        against = in_order(against, names_of(texts), "against", "X")
    others = None if against is None else _texts_or_rows(against, "against")

    if not isinstance(items, Rows) and not isinstance(others, Rows):
        # Containment uses no bands, and a threshold of 1 is never too low for them.
        band_threshold = 1 if containment else threshold
        shingler = Shingler.plan(band_threshold, recall, shingle, characters, seed)
        if others is None:
            return _match_texts(items, shingler, threshold)
        return _match_texts_across(items, others, shingler, threshold, containment)

    if containment:
        raise TypeError("containment is for texts, and these are vectors.")
    if others is None:
        assert isinstance(items, Rows)
        return match_vectors(items, threshold, recall, seed)
    return match_across(
        _as_vectors(items, others), _as_vectors(others, items), threshold, recall, seed
    )
