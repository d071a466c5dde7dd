"""What counts as a word: text is normalised and case-folded, then split on white space."""

import re
import unicodedata

# The white space beyond ASCII that normalising leaves in place.
_WIDE_SPACES = re.compile("[\x85\u1680\u2028\u2029]")


def normalised(text: str) -> bytes:
    """As UTF-8, in which only ASCII white space separates words."""
    if text.isascii():
        return text.encode().lower()
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    return encoded(_WIDE_SPACES.sub(" ", folded))


def encoded(text: str) -> bytes:
    """As UTF-8. Text that was decoded from other bytes turns back into them."""
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return text.encode("utf-8", "surrogatepass")


def decoded(data: bytes | bytearray) -> str:
    return data.decode("utf-8", "surrogateescape")
