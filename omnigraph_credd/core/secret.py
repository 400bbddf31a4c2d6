"""Secrets, and the rule that each goes only to the endpoint it belongs to.

A `Secret` is shown by no `repr`, log or error. Whoever knows where it belongs makes it a
`BoundSecret`, whose text can be had only by naming where that text is going.

`bound_to` and `reveal` are the two calls that could break the rule. docs/architecture.md lists
each module that makes one, and a test keeps that list true.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from omnigraph_credd.conventions.text import bare_token
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.wire.errors import CredError

MAX_TOKEN = 64 * 1024


class Secret:
    __slots__ = ("_secret_text",)

    def __init__(self, text: str) -> None:
        self._secret_text = text

    def __repr__(self) -> str:
        return "Secret(…)"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and self._secret_text == other._secret_text

    @property
    def length(self) -> int:
        return len(self._secret_text)

    def digest(self) -> bytes:
        return hashlib.sha256(self._secret_text.encode(errors="surrogatepass")).digest()

    def is_in(self, text: str) -> bool:
        return self._secret_text in text

    def bound_to(self, endpoint: Endpoint) -> BoundSecret:
        return BoundSecret(endpoint, self)

    def reveal(self) -> str:
        """The bare text, for work that sends it nowhere, such as storing it."""
        return self._secret_text


@dataclass(frozen=True, slots=True)
class BoundSecret:
    """A secret, and the only place that it may go."""

    endpoint: Endpoint
    secret: Secret

    def disclose(self, to: Endpoint) -> str:
        if not self.endpoint.covers(to):
            raise wrong_endpoint(self.endpoint, to)
        return self.secret._secret_text


def wrong_endpoint(own: Endpoint, asked: Endpoint) -> CredError:
    return CredError(
        "endpoint_mismatch",
        f"the credential is for {own}, and cannot go to {asked}",
        "that URL needs a login of its own: omnigraph-cred login NAME --url URL",
    )


def clean_token(text: str | Secret, what: str, hint: str, code: str = "bad_request") -> Secret:
    """Trim a token and drop a pasted `Bearer `. What is left is safe in a header or an INI line."""
    token = bare_token(text._secret_text if isinstance(text, Secret) else text)
    if len(token) > MAX_TOKEN:
        raise CredError("too_large", f"{what} is over the limit of 64 KiB", hint)
    if not token:
        raise CredError(code, f"{what} is empty", hint)
    if "\n" in token or "\r" in token:
        raise CredError(code, f"{what} has a line break in it", hint)
    if not (token.isascii() and token.isprintable()):
        raise CredError(code, f"{what} has a character that is not printable ASCII", hint)
    return Secret(token)
