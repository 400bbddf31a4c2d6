"""Text from outside: decoded as people save it, and shown without taking effect."""

from __future__ import annotations

import codecs
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

_SECONDS_IN = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}


class NotText(ValueError):
    """Bytes that are neither UTF-8 nor UTF-16."""

    def __init__(self, line: int) -> None:
        super().__init__("this is not UTF-8 or UTF-16 text")
        self.line = line


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. A legacy code page is never guessed."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:2].count(0) == 1:
        # Each of our formats opens with an ASCII character, so the NUL gives the byte order away.
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise NotText(data.count(b"\n", 0, error.start) + 1) from None
    if "\0" in text:
        raise NotText(text.count("\n", 0, text.index("\0")) + 1)
    return text.lstrip("\ufeff")


def printable(text: str, keep: str = "") -> str:
    """Spell out whatever a terminal would act on, except the characters in `keep`."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names for a message: the first few in order, and how many more there are."""
    ordered = sorted(names)
    if not ordered:
        return "none"
    shown = ", ".join(ordered[:most])
    return shown if len(ordered) <= most else f"{shown} and {len(ordered) - most} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def timestamp(seconds: float) -> str:
    """Unix time as every log and reply of ours writes it (RFC 3339, in UTC)."""
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def duration_in(text: str) -> float | None:
    """The seconds in a text such as 30s, 5m, 1h or 7d. None if it is no duration."""
    import re

    parts = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?(ms|s|m|h|d)?", text)
    return float(parts[1]) * _SECONDS_IN[parts[2] or "s"] if parts else None


def bare_token(text: str) -> str:
    """A token as people paste it, less the space around it and a `Bearer ` in front."""
    token = text.lstrip("\ufeff").strip()
    if token[:7].lower() in ("bearer ", "bearer"):
        token = token[7:]
    return token.strip()


def near_miss(typed: str, names: Iterable[str]) -> str | None:
    """The name that `typed` may be a slip for. `prdo` is 0.75 like `prod`, and `dve` 0.67."""
    import difflib

    by_folded = {name.casefold(): name for name in names if name != typed}
    nearest = difflib.get_close_matches(typed.casefold(), by_folded, 1, 0.65)
    return by_folded[nearest[0]] if nearest else None
