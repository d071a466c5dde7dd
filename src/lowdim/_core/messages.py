"""Numbers and users' text as messages show them."""

import math
import re
from collections.abc import Iterable


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def printable(text: object) -> str:
    """With control characters spelled out, so that a terminal cannot act on them."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def without_credentials(text: str) -> str:
    """With the user and the query taken out of each URL."""
    # A key may hold slashes, so all from a colon that starts no port is taken out too.
    text = re.sub(r"(?<=://)([^/\s:]*:(?!\d+/)[^\s@]*|[^/\s]*)@", "", text)
    return re.sub(r"(?i)(https?://[^\s?#]*)[?#][^\s]*?(?=[.,:;)'\"]?(\s|$))", r"\1", text)


def shown_path(path: object) -> str:
    path = str(path)
    return printable(without_credentials(path.replace(" ", "%20")) if "://" in path else path)


def quoted(text: object, most: int = 40) -> str:
    text = str(text)
    return f"'{printable(text[:most])}{'...' if len(text) > most else ''}'"


def listed(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def byte_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"


def round_up(value: float, digits: int = 3) -> float:
    """To a few significant digits, upwards, so that a bound stays true when it is printed."""
    if value == 0 or not math.isfinite(value):
        return value
    step = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return float(f"{math.ceil(value / step - 1e-9) * step:.{digits}g}")


def percent(share: float) -> str:
    return f"{round_up(100 * share):g}%"


def chance(delta: float) -> str:
    """The probability 1 - delta."""
    return f"{100 * (1 - delta):.10g}%" if delta >= 1e-6 else f"1 - {delta:g}"
