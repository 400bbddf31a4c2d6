"""Git's own credentials: how they are keyed, matched and stored. No I/O.

Values are bytes, held here as Latin-1 text so that every byte survives JSON. All entries of one
protocol and host are stored under one key, since a user name can itself be a token and keys are
not secret.
"""

from __future__ import annotations

import json
from urllib.parse import quote

import msgspec

from omnigraph_credd.core.endpoint import BadUrl, Endpoint, parse_url
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.stores.base import GIT_PREFIX, Entry
from omnigraph_credd.wire.errors import CredError

_VERSION = 1
_OF_AUTHTYPE = ("authtype", "credential")


class GitEntry(msgspec.Struct, frozen=True, omit_defaults=True):
    """A stored credential, or a request. None is a field that was left out; "" is a value."""

    protocol: str | None = None
    host: str | None = None
    path: str | None = None
    username: str | None = None
    password: str | None = None
    password_expiry_utc: str | None = None
    oauth_refresh_token: str | None = None
    authtype: str | None = None
    credential: str | None = None

    @classmethod
    def of(cls, attributes: dict[str, str], authtype: bool) -> GitEntry:
        """A request, less unknown attributes and those of an unannounced capability."""
        known = [name for name in cls.__struct_fields__ if authtype or name not in _OF_AUTHTYPE]
        return cls(**{name: attributes[name] for name in known if name in attributes})

    def __repr__(self) -> str:
        return f"GitEntry({self.origin})"

    @property
    def origin(self) -> str | None:
        """For the audit log."""
        return (
            f"{self.protocol}://{(self.host or '').rpartition('@')[2]}"[:300] if self.key else None
        )

    @property
    def key(self) -> str | None:
        """None for a request that can match nothing."""
        if not self.protocol or self.host is None or "\r" in self.protocol + self.host:
            return None
        parts = (quote(part, safe=":", encoding="latin-1") for part in (self.protocol, self.host))
        return GIT_PREFIX + "/".join(parts)

    @property
    def secret(self) -> str | None:
        return self.password if self.credential is None else self.credential

    @property
    def is_storable(self) -> bool:
        if self.authtype is not None and self.credential is not None:
            return True
        return self.username is not None and self.password is not None

    @property
    def has_plain_path(self) -> bool:
        """Whether `path` tells which path git will ask the server for.

        Git decodes it for us, but not for the server. So `a/../b` may stand for `a/..%2Fb`, which
        is not `b` at all.
        """
        return self.path is not None and not {".", ".."} & set(self.path.split("/"))

    @property
    def url(self) -> Endpoint | None:
        """Where git is going, or only its origin if the path is not plain.

        None if that is no web address, or could be read in two ways.
        """
        if self.protocol not in ("http", "https") or not self.host or set(self.host) & set("/?#@"):
            return None
        try:
            host = self.host.encode("latin-1").decode()
            path = quote(self.path or "", encoding="latin-1") if self.has_plain_path else ""
            return parse_url(f"{self.protocol}://{host}/{path}")
        except (BadUrl, UnicodeError):
            return None

    def asks_for(self, stored: GitEntry) -> bool:
        return self.path in (None, stored.path) and self.username in (None, stored.username)

    def replaces(self, stored: GitEntry) -> bool:
        return (self.path, self.username) == (stored.path, stored.username)

    def erases(self, stored: GitEntry) -> bool:
        return (
            self.asks_for(stored)
            and self.password in (None, stored.password)
            and self.credential in (None, stored.credential)
        )

    def answer(self, now: float, authtype: bool) -> GitEntry | None:
        """What git may be told of this entry, if anything useful."""
        usable = self
        if not authtype:
            usable = msgspec.structs.replace(usable, authtype=None, credential=None)
        expiry = self.password_expiry_utc or ""
        if expiry.isascii() and expiry.isdigit() and len(expiry) < 20 and 0 < int(expiry) <= now:
            # An older git would use it regardless. A refresh token still serves the next helper.
            usable = GitEntry(username=self.username, oauth_refresh_token=self.oauth_refresh_token)
        if usable.secret is None and usable.oauth_refresh_token is None:
            return None
        return msgspec.structs.replace(usable, protocol=None, host=None, path=None)


class _Stored(msgspec.Struct):
    v: int
    entries: list[GitEntry]


def pack(entries: list[GitEntry]) -> Entry:
    return Entry(git=Secret(json.dumps(msgspec.to_builtins(_Stored(_VERSION, entries)))))


def unpack(key: str, entry: Entry) -> list[GitEntry]:
    try:
        stored = msgspec.json.decode(entry.git.reveal() if entry.git else "", type=_Stored)
        if stored.v == _VERSION:
            return stored.entries
    except msgspec.DecodeError:
        pass
    raise CredError(
        "damaged_store",
        f"the stored entries of {key} are not in a format that this release knows",
        "upgrade omnigraph-credd, or remove them from the store",
    )
