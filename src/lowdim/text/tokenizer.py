"""Text as terms: normalised, split into words, and stemmed. docs/definitions.md fixes how."""

import re
import threading
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from lowdim._core.messages import listed, quoted
from lowdim._core.native import kernels
from lowdim._core.types import Array

TOKENIZER_VERSION = 1
_OTHER, _LETTER, _DIGIT, _MARK, _UNSPACED, _UNKNOWN = range(6)  # Role of kernels/text/words.hpp
# Thai and Lao, Myanmar, Khmer, the iteration marks, kana, Hangul's syllables and the ideographs.
_UNSPACED_SCRIPTS = re.compile(
    r"[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u31f0-\u31ff"
    r"\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\U00020000-\U0003ffff]"
)
# Soft hyphens, joiners, direction marks and variation selectors do not end a word.
_INVISIBLE = re.compile(r"[\u00ad\u200c-\u200f\u2060\ufe00-\ufe0f\ufeff]")
_stemmers = threading.local()  # A stemmer has state, so threads cannot share one.


def _role_of(character: str) -> int:
    category = unicodedata.category(character)
    if category[0] == "M":
        return _MARK
    if category == "Nd":
        return _DIGIT
    if category[0] in "LN" or category == "Pc":
        return _UNSPACED if _UNSPACED_SCRIPTS.match(character) else _LETTER
    return _OTHER


@cache
def _roles() -> Array:
    """For each code point. Beyond ASCII they are filled in as they are met."""
    roles = np.full(0x110000, _UNKNOWN, np.uint8)
    roles[:128] = [_role_of(chr(code)) for code in range(128)]
    return roles


def _normalised(text: str) -> bytes:
    if text.isascii():
        return text.lower().encode()
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    text = unicodedata.normalize("NFKC", text.casefold())
    roles = _roles()
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
    for code in set(codes[roles[codes] == _UNKNOWN].tolist()):
        roles[code] = _role_of(chr(code))
    return text.encode("utf-8", "surrogatepass")


def _snowball() -> Any:
    try:
        import Stemmer
    except ImportError as error:
        raise ImportError(
            "Stemming needs PyStemmer. Install lowdim with its extra: pip install '.[text]'"
        ) from error
    return Stemmer


@cache
def _stemmer_version() -> str:
    return str(_snowball().version())


def stemmer_language(language: Any) -> str:
    known = _snowball().algorithms()
    if not isinstance(language, str) or language.lower() not in known:
        raise ValueError(
            f"language must be a Snowball stemmer's name, not {quoted(language)}. "
            f"There are: {listed(known, 100)}."
        )
    return language.lower()


@dataclass(frozen=True)
class Tokenizer:
    language: str | None

    def versions(self, *, is_ascii: bool) -> dict[str, Any]:
        """Of all that decides the terms of some texts."""
        versions: dict[str, Any] = {"tokenizer": TOKENIZER_VERSION}
        if not is_ascii:
            versions["unicode"] = unicodedata.unidata_version
        if self.language:
            versions["stemmer"] = _stemmer_version()
        return versions

    def _stems(self, words: list[str]) -> list[bytes]:
        if self.language:
            known: dict[str, Callable[[list[str]], list[str]]] = vars(_stemmers)
            if self.language not in known:
                known[self.language] = _snowball().Stemmer(self.language, 0).stemWords
            words = known[self.language](words)
        return [word.encode() for word in words]

    def terms(self, text: str) -> list[bytes]:
        return self._stems(kernels.split_words(_normalised(text), _roles()))

    def numbered_terms(self, texts: Sequence[str]) -> tuple[list[bytes], Array, Array]:
        """The term of each different word; each word's number in turn; and each text's first."""
        words, numbers, starts = kernels.number_words(list(map(_normalised, texts)), _roles())
        return self._stems(words), numbers, starts

    def phrases(self, query: str) -> list[list[bytes]]:
        """What stands in double quotes is a phrase, and so is a code such as XJ-900."""
        pieces = query.split('"')
        if len(pieces) % 2 == 0:  # The last quote has no partner, so it is only text.
            pieces[-2:] = [" ".join(pieces[-2:])]
        texts = [*pieces[1::2], *" ".join(pieces[::2]).split()]
        return [terms for terms in map(self.terms, texts) if terms]
