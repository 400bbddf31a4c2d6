"""What a store is, and what it holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host.caller import Caller

GIT_PREFIX = "git/"
"""Starts the key of git's entries. Any other key is a server's name, which holds no slash."""


def shown_key(key: str) -> str:
    """A server's name as it is, and a key of git's as the URL of its host."""
    if key.startswith(GIT_PREFIX):
        return unquote(key.removeprefix(GIT_PREFIX).replace("/", "://"))
    return key


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    """One stored credential. Every value is one line of text, so any store can hold it."""

    token: Secret | None = None
    endpoint: str | None = None
    refresh_token: Secret | None = None
    issuer: str | None = None
    client_id: str | None = None
    subject: str | None = None
    issued_at: str | None = None
    expires_at: str | None = None
    subject_id: str | None = None
    """The ID token's `sub`, which outlasts a change of name."""
    scope: str | None = None
    """The scopes that were granted. Only release 0.2.0 wrote them, and nothing reads them."""
    token_kind: str | None = None
    """`id_token`, if `token` is one."""
    client_secret: Secret | None = None
    refusal: str | None = None
    """What the provider said, if it refused the last refresh."""
    refusal_hint: str | None = None
    refused_at: str | None = None
    git: Secret | None = None

    @classmethod
    def of(cls, values: Mapping[str, str]) -> Entry:
        given: dict[str, Any] = {
            name: Secret(text) if name in _SECRET_FIELDS else text
            for name, text in values.items()
            if text and name in FIELDS
        }
        return cls(**given)

    def reveal(self) -> dict[str, str]:
        """The fields that are set, as bare text for a store to write."""
        values = {name: getattr(self, name) for name in FIELDS}
        return {
            name: value.reveal() if name in _SECRET_FIELDS else value
            for name, value in values.items()
            if value is not None
        }


FIELDS = tuple(f.name for f in fields(Entry))
_SECRET_FIELDS = ("token", "refresh_token", "client_secret", "git")


class SecretStore(Protocol):
    """A change is durable when it returns. A store that cannot be read raises; it never misses."""

    @property
    def path(self) -> Path | None:
        """The file that holds its secrets, if one does. `doctor` checks that it is private.

        The home's `.gitignore` covers any name that starts with `credentials` or `vault`.
        """

    async def check_reachable(self, caller: Caller) -> None:
        """Raises if it is absent, locked or damaged."""

    async def get(self, key: str, caller: Caller) -> Entry | None: ...

    async def put(self, key: str, entry: Entry, caller: Caller) -> None: ...

    async def check_can_put(self, key: str, caller: Caller) -> None:
        """Raises if `put` would. Call it before a secret is spent to get the one to be put."""

    async def delete(self, key: str, caller: Caller) -> None: ...

    def forget(self) -> None:
        """Drop every secret from memory."""
