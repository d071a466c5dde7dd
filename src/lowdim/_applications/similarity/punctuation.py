"""The forms that a passage takes when it is copied with other punctuation, or with none."""

import re
import string
import unicodedata
from functools import cache

import numpy as np

from lowdim._applications.similarity.sets import Sets
from lowdim._applications.similarity.texts import Shingler, join_normalised
from lowdim._core.native import kernels
from lowdim._core.types import Array
from lowdim._core.utf8 import normalised

_APOSTROPHES = "\u00b4\u2018\u2019\u2032\uff07"
_LETTER_APOSTROPHE = "\u02bc"  # Unicode classes this one as a letter.
_POSSIBLE_MARK = re.compile(r"[^\x00-\x7f\w\s]")
# A mark is punctuation, or a kind of symbol that ASCII's punctuation has. Emoji remain words.
_MARK_CATEGORIES = ("P", "Sc", "Sk", "Sm")
_MARKS = string.punctuation.encode()  # The kernels mirror these.

# A copy may have spaces for the marks ("it s well known"), nothing for them ("its wellknown"), or
# nothing for apostrophes alone ("its well known"). Each form is given by the marks that it deletes.
FORMS = (b"", b"'`", _MARKS)


@cache
def _ascii_stand_in(character: str) -> str:
    """Return an apostrophe or a full stop for a mark, and any other character as it is."""
    category = unicodedata.category(character)
    if character in _APOSTROPHES or category == "Cf":  # A soft hyphen, too, lies within a word.
        return "'"
    return "." if category.startswith(_MARK_CATEGORIES) else character


def _with_ascii_marks(text: str) -> bytes:
    """Return the normalised text, in which each punctuation mark is one of ASCII's.

    A text that is all ASCII keeps its capitals, since the kernels lower them more quickly.
    """
    if text.isascii():
        return text.encode()
    text = text.replace(_LETTER_APOSTROPHE, "'")
    return normalised(_POSSIBLE_MARK.sub(lambda match: _ascii_stand_in(match[0]), text))


@cache
def _deleting_forms() -> Array:
    """Return a mask for each byte, in which bit f is set if FORMS[f] deletes that byte."""
    masks = np.zeros(256, np.uint8)
    for number, form in enumerate(FORMS):
        masks[list(form)] |= 1 << number
    return masks


class PunctuatedTexts:
    """A batch of normalised texts, which can be read in each form of punctuation."""

    def __init__(self, texts: list[str]) -> None:
        self._data, self._edges = join_normalised(texts, _with_ascii_marks)

    def for_kernel(self, shingler: Shingler) -> tuple[tuple[bytes, Array], tuple[int, bool, Array]]:
        """Return the joined texts with their edges, and the rule that turns them into shingles."""
        rule = (shingler.length, shingler.by_character, _deleting_forms())
        return (self._data, self._edges), rule

    def shingles(self, shingler: Shingler, form: bytes, *, as_sets: bool) -> Sets:
        """Return the texts' shingles, with the form's marks deleted and the others as spaces.

        With `as_sets`, each text's are sorted and distinct.
        """
        texts, rule = self.for_kernel(shingler)
        starts = np.zeros(len(self._edges), np.int64)
        hashes = kernels.shingles_in_form(texts, rule, FORMS.index(form), as_sets, starts[1:])
        return Sets(starts, hashes.view(np.uint64))
