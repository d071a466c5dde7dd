"""Turns text into terms: normalises it, splits it into words and stems them.

docs/definitions.md fixes each step, since saved indexes depend on them.
"""

import re
import threading
import unicodedata
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from lowdim._core.messages import listed, quoted
from lowdim._core.native import kernels
from lowdim._core.types import Array

TOKENIZER_VERSION = 2  # New text indexes get this version, and older ones keep their own.
# These are the values of Role in the kernels' words.hpp, and one for a role not yet looked up.
_OTHER, _LETTER, _DIGIT, _MARK, _UNSPACED, _CONNECTOR, _UNKNOWN = range(7)
# Thai and Lao, Myanmar, Khmer, the iteration marks, kana, Hangul's syllables and the ideographs.
_FIRST_UNSPACED = (
    r"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u31f0-\u31ff"
    r"\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\U00020000-\U0003ffff"
)
# Version 2 adds the other iteration marks and the supplements of Myanmar and kana.
_MORE_UNSPACED = r"\u3021-\u303c\ua9e0-\ua9ff\uaa60-\uaa7f\U0001aff0-\U0001b16f"
_UNSPACED_SCRIPTS = {
    1: f"[{_FIRST_UNSPACED}]",
    2: f"[{_FIRST_UNSPACED}{_MORE_UNSPACED}]",
}
# Soft hyphens, joiners, direction marks and variation selectors do not end a word.
_FIRST_INVISIBLE = r"\u00ad\u200c-\u200f\u2060\ufe00-\ufe0f\ufeff"
# Version 2 adds the rest of those, and the tatweel, which only stretches an Arabic word.
_MORE_INVISIBLE = r"\u034f\u061c\u0640\u180b-\u180f\u202a-\u202e\u2066-\u2069\U000e0100-\U000e01ef"
_INVISIBLE = {
    1: f"[{_FIRST_INVISIBLE}]",
    2: f"[{_FIRST_INVISIBLE}{_MORE_INVISIBLE}]",
}
_POWER_OF_UNIT = re.compile(r"(?<![^\W\d_])[A-Za-z]{1,2}[²³](?!\w)")  # such as m² and cm³
_MODIFIER_APOSTROPHE = "\u02bc"  # Unicode calls it a letter, but people type ' in its place.
_DOTLESS_I = "\u0131"
_DOTTED_I = "i\u0307"  # Case folding makes this of İ.
# Releases of Snowball differ on words like these. Their stems tell apart two builds of one
# PyStemmer that are linked to different releases.
_SAMPLE_WORDS = (
    "university organization emergency lateral evening added pasted geologist skis "
    "lichamelijke meisjes schoenen ärztinnen boxeurs bijoux divano acción ştiinţă ёлками "
    "evlerimizde friheten hyggeligt"
)
_stemmers = threading.local()  # A stemmer has state, so threads cannot share one.


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """Compile a pattern on its first use, as wide ranges of characters would slow every import."""
    return re.compile(pattern)


def _role_of(character: str, version: int) -> int:
    """Return the part that a character plays when text is split into words."""
    category = unicodedata.category(character)
    if category == "Me" and version > 1:  # An enclosing mark, such as a keycap, is a symbol.
        return _OTHER
    if category[0] == "M":
        return _MARK
    if category == "Nd":
        return _DIGIT
    if category == "Pc":
        return _CONNECTOR if version > 1 else _LETTER
    if category[0] in "LN":
        return _UNSPACED if _compiled(_UNSPACED_SCRIPTS[version]).match(character) else _LETTER
    return _OTHER


@cache
def _roles(version: int) -> Array:
    """Return each code point's role. Beyond ASCII, roles are filled in as they are met."""
    roles = np.full(0x110000, _UNKNOWN, np.uint8)
    roles[:128] = [_role_of(chr(code), version) for code in range(128)]
    return roles


@cache
def _stands_apart(character: str) -> bool:
    """Return whether NFKC would glue this sign to a word, as it spells ™ as TM and ¹ as 1."""
    category = unicodedata.category(character)
    if category[0] != "S" and category != "No":
        return False
    spelled = unicodedata.normalize("NFKC", character)
    if spelled == character:
        return category == "No"
    if unicodedata.decomposition(character).startswith("<sub>"):  # CO₂ is one word.
        return False
    # Text from a PDF file often has a radical in the place of its ideograph.
    return not (len(spelled) == 1 and _compiled(_UNSPACED_SCRIPTS[2]).match(spelled))


def _with_signs_apart(text: str) -> str:
    """Return the text with spaces around each sign that NFKC would glue to a word."""
    if "²" in text or "³" in text:
        text = _POWER_OF_UNIT.sub(lambda unit: unicodedata.normalize("NFKC", unit[0]), text)
    for sign in filter(_stands_apart, set(text)):
        text = text.replace(sign, f" {sign} ")
    return text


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
    """Return PyStemmer's release. `Stemmer.version()` is 2.0.1 in releases that stem otherwise."""
    from importlib import metadata  # It is slow to import.

    try:
        return metadata.version("PyStemmer")
    except metadata.PackageNotFoundError:  # A frozen application may carry the module alone.
        return str(_snowball().version())


def stemmer_language(language: Any) -> str:
    """Return the checked name of a Snowball stemmer, in lower case."""
    known = _snowball().algorithms()
    if not isinstance(language, str) or language.lower() not in known:
        raise ValueError(
            f"language must be a Snowball stemmer's name, not {quoted(language)}. "
            f"There are: {listed(known, 100)}."
        )
    return language.lower()


@dataclass(frozen=True)
class Tokenizer:
    """One version of the rules that turn text into terms, with a stemmer's language or None."""

    language: str | None
    version: int = TOKENIZER_VERSION

    def versions(self, *, is_ascii: bool) -> dict[str, Any]:
        """Return the versions of all that decides the terms of some texts.

        `is_ascii` says that they are all ASCII, so that the version of Unicode does not matter.
        """
        versions: dict[str, Any] = {"tokenizer": self.version}
        if not is_ascii:
            versions["unicode"] = unicodedata.unidata_version
        if self.language:
            versions["stemmer"] = _stemmer_version()
            versions["stems"] = zlib.crc32(b" ".join(self._stems(_SAMPLE_WORDS.split())))
        return versions

    def _folded(self, text: str) -> str:
        """Return the text without invisible characters, in NFKC, and with its case folded."""
        text = _compiled(_INVISIBLE[self.version]).sub("", text)
        if self.version == 1:
            return unicodedata.normalize("NFKC", text).casefold()
        text = unicodedata.normalize("NFKC", _with_signs_apart(text))
        if self.language == "turkish":
            text = text.replace("I", _DOTLESS_I).casefold()
        else:
            text = text.casefold().replace(_DOTLESS_I, "i")
        return text.replace(_DOTTED_I, "i").replace(_MODIFIER_APOSTROPHE, "'")

    def _normalised(self, text: str) -> bytes:
        """Return the folded text as UTF-8, and note the role of each new character in it."""
        if text.isascii() and self.language != "turkish":
            return text.lower().encode()
        text = unicodedata.normalize("NFKC", self._folded(text))
        roles = _roles(self.version)
        codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
        for code in set(codes[roles[codes] == _UNKNOWN].tolist()):
            roles[code] = _role_of(chr(code), self.version)
        return text.encode("utf-8", "surrogatepass")

    def _stems(self, words: list[str]) -> list[bytes]:
        """Return each word's stem as UTF-8, or the word itself if there is no language."""
        if self.language:
            known: dict[str, Callable[[list[str]], list[str]]] = vars(_stemmers)
            if self.language not in known:
                known[self.language] = _snowball().Stemmer(self.language, 0).stemWords
            words = known[self.language](words)
        return list(map(str.encode, words))

    def terms(self, text: str) -> list[bytes]:
        """Return the terms of a text, in order, as UTF-8."""
        return self._stems(kernels.split_words(self._normalised(text), _roles(self.version)))

    def numbered_terms(self, texts: Sequence[str]) -> tuple[list[bytes], Array, Array]:
        """Return the texts' terms, with each different word stemmed only once.

        The results are the term of each different word, the number of each word of the texts in
        turn, and where each text starts among those numbers.
        """
        if self.language != "turkish" and all(map(str.isascii, texts)):
            normalised = list(map(bytes.lower, map(str.encode, texts)))
        else:
            normalised = list(map(self._normalised, texts))
        words, numbers, starts = kernels.number_words(normalised, _roles(self.version))
        return self._stems(words), numbers, starts

    def phrases(self, query: str) -> list[list[bytes]]:
        """Return the terms of each phrase: text in double quotes, or a word such as XJ-900."""
        pieces = query.split('"')
        if len(pieces) % 2 == 0:  # The last quote has no partner, so it is only text.
            pieces[-2:] = [" ".join(pieces[-2:])]
        texts = [*pieces[1::2], *" ".join(pieces[::2]).split()]
        return [terms for terms in map(self.terms, texts) if terms]
