"""A type for secrets, and the one definition of what a token may look like."""

from __future__ import annotations

import hashlib

from omnigraph_credd.conventions.text import bare_token
from omnigraph_credd.wire.errors import CredError

MAX_TOKEN = 64 * 1024


class Secret:
    """Text that no `repr`, `str` or f-string shows."""

    __slots__ = ("value",)

    def __init__(self, value: str) -> None:
        self.value = value

    def __repr__(self) -> str:
        return "Secret(…)"

    def digest(self) -> bytes:
        return hashlib.sha256(self.value.encode(errors="surrogatepass")).digest()


def clean_token(text: str, what: str, hint: str, code: str = "bad_request") -> Secret:
    """Trim a token and drop a pasted `Bearer `. What is left is safe in a header or an INI line."""
    token = bare_token(text)
    if len(token) > MAX_TOKEN:
        raise CredError("too_large", f"{what} is over the limit of 64 KiB", hint)
    if not token:
        raise CredError(code, f"{what} is empty", hint)
    if "\n" in token or "\r" in token:
        raise CredError(code, f"{what} has a line break in it", hint)
    if not (token.isascii() and token.isprintable()):
        raise CredError(code, f"{what} has a character that is not printable ASCII", hint)
    return Secret(token)
