"""Cleans an answer. No I/O. The rule: a secret that we added to a request never comes back out.

1. Wherever the answer quotes our token, plainly or escaped, each byte of that becomes `*`. So the
   answer keeps its length.
2. A session that our secret has earned is as good as that secret, so its headers are dropped.
3. What we cannot read, we do not pass on. We ask for no coding, and refuse an answer that has one.

This guards against a server that is careless. One that means harm has the token already.
"""

from __future__ import annotations

import functools
import itertools
import re

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.hops import Header
from omnigraph_credd.conventions.variables import SHORTEST_SOUGHT

_SESSION_HEADERS = (b"set-cookie", b"set-cookie2", b"authorization")
_CODING_HEADERS = (b"accept-encoding", b"accept-charset")
# A caller can see which bytes are held back. If more of the token than its first few characters
# decided that, a caller could guess the rest one character at a time.
_OPENING = 3
_NAMED_ESCAPES = {" ": "+", "+": " ", '"': "&quot;", "&": "&amp;", "<": "&lt;", ">": "&gt;"}


@functools.cache
def _spellings(character: str) -> list[bytes]:
    """As JSON, a URL or HTML may write it, longest first. None escapes a letter or a digit."""
    spellings = {character}
    if not character.isalnum():
        number = ord(character)
        for code in (f"{number:02x}", f"{number:02X}"):
            spellings |= {f"\\u00{code}", f"\\x{code}", f"%{code}", f"%25{code}", f"&#x{code};"}
        spellings |= {f"\\{character}", f"\\\\\\{character}", f"&#{number};", f"&#{number:03};"}
        spellings.add(_NAMED_ESCAPES.get(character, character))
    return sorted((spelling.encode() for spelling in spellings), key=len, reverse=True)


def _pattern(text: str, each_byte: bytes) -> re.Pattern[bytes]:
    def spelt(spelling: bytes) -> bytes:
        return b"".join(each_byte % re.escape(bytes([byte])) for byte in spelling)

    groups = (b"(?:%s)" % b"|".join(map(spelt, _spellings(character))) for character in text)
    return re.compile(b"".join(groups))


class Quotes:
    """Finds one text in data, however it is spelt."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._longest = sum(len(_spellings(character)[0]) for character in text)
        # Every spelling has this in it, so ordinary data needs no pattern at all.
        self._plain_part = max(re.split(rb"[^A-Za-z0-9]", text.encode()), key=len)

    @functools.cached_property
    def _whole(self) -> re.Pattern[bytes]:
        return _pattern(self._text, b"%s")

    @functools.cached_property
    def _opening(self) -> re.Pattern[bytes]:
        return _pattern(self._text[:_OPENING], rb"(?:%s|\Z)")

    @functools.cached_property
    def in_lower_case(self) -> Quotes:
        return Quotes(self._text.lower())

    def may_be_in(self, data: bytes) -> bool:
        return self._plain_part in data

    def replace(self, data: bytes, by: bytes | None = None) -> bytes:
        """Without `by`, the data keeps its length."""
        if not self.may_be_in(data):
            return data
        return self._whole.sub(lambda quote: by or b"*" * len(quote[0]), data)

    def start_of_unfinished(self, data: bytes) -> int:
        """Where a quote may have begun that the data's end cuts off. No quote spans two lines."""
        earliest = max(len(data) - self._longest, data.rfind(b"\n")) + 1
        opening = self._opening.search(data, earliest)
        return opening.start() if opening else len(data)


@functools.lru_cache(256)
def _quotes_of(token: str) -> Quotes:
    """A short token could be in any data by chance, so it is sought only as we sent it.

    The `=` at the end of base64 is easily lost, and as easily guessed.
    """
    unpadded = token.rstrip("=")
    return Quotes(unpadded if len(unpadded) >= SHORTEST_SOUGHT else f"Bearer {token}")


class Cleaner:
    """For one request and its answer."""

    def __init__(self, token: str | None, *, has_certificate: bool = False) -> None:
        """`token` is the one that we added, and never the caller's own."""
        self._quotes = _quotes_of(token) if token else None
        self._has_secret = bool(token) or has_certificate
        self._held = b""

    def request_headers(self, headers: list[Header]) -> list[Header]:
        if self._quotes is None:
            return headers
        kept = [h for h in headers if h[0].replace(b"_", b"-") not in _CODING_HEADERS]
        return [*kept, (b"accept-encoding", b"identity")]

    def text(self, text: bytes) -> bytes:
        return self._quotes.replace(text) if self._quotes else text

    def answer_headers(self, headers: list[Header], *, has_body: bool) -> list[Header]:
        if not self._has_secret:
            return headers
        kept = [header for header in headers if header[0] not in _SESSION_HEADERS]
        if self._quotes is None:
            return kept
        for name, value in kept:
            if has_body and name == b"content-encoding" and value.lower() not in (b"identity", b""):
                raise Refusal(
                    502,
                    "the upstream encoded its answer unasked, so it cannot be checked for the "
                    "token; have it honour Accept-Encoding: identity",
                )
        # A header's name has been put into lower case, and so has a token that it quotes.
        lowered = self._quotes.in_lower_case
        if not lowered.may_be_in(b"".join(itertools.chain(*kept)).lower()):
            return kept
        return [(name, self.text(value)) for name, value in kept if lowered.replace(name) == name]

    def piece(self, piece: bytes, *, is_end: bool) -> bytes:
        """Of the body. What could begin the token is held back until more has come."""
        if self._quotes is None:
            return piece
        data = self._quotes.replace(self._held + piece)
        ready = len(data) if is_end or not data else self._quotes.start_of_unfinished(data)
        self._held = data[ready:]
        return data[:ready]
