"""Git's get, store and erase: its own entries first, then a trusted server's token."""

from __future__ import annotations

import contextlib
import re
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import msgspec

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.git.entries import GitEntry, pack, unpack
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.resolve import targets
from omnigraph_credd.stores.change import changing
from omnigraph_credd.stores.combined import Found, Stores
from omnigraph_credd.stores.keychain_item import AlteredItem
from omnigraph_credd.wire.errors import CredError, LockedError, NotFoundError
from omnigraph_credd.wire.messages import StoreName

_USERNAME = "omnigraph"
_LENT_KEPT = 1024
_QUOTED = re.compile(rb'"(?:[^"\\]|\\.)*"?')
# The first word after a comma, unless it is the name of a parameter.
_SCHEME = re.compile(rb"(?:^|,)\s*+([^\s,=]++)(?!\s*=)")


class GitAnswer(NamedTuple):
    entry: GitEntry
    source: str
    server: str | None = None
    """Set if this is that server's token, which is only lent."""
    is_ephemeral: bool = False
    """Git passes what worked to every helper. This tells them not to keep it."""

    def attributes(self) -> dict[str, bytes]:
        fields: dict[str, str] = msgspec.to_builtins(self.entry)
        if self.is_ephemeral:
            fields["ephemeral"] = "1"
        return {name: value.encode("latin-1") for name, value in fields.items()}


@dataclass(frozen=True, slots=True)
class _Login:
    token: str = field(repr=False)
    """As it was disclosed for the URL that git named."""
    expires_at: int | None
    source: str
    server: str


def _wants_basic(challenges: Iterable[bytes]) -> bool:
    """Whether the server offers Basic and no Bearer. One header may list several schemes."""
    unquoted = b",".join(_QUOTED.sub(b"", challenge) for challenge in challenges)
    schemes = _SCHEME.findall(unquoted.lower())
    return b"basic" in schemes and b"bearer" not in schemes


class GitCredentials:
    def __init__(
        self, loader: Loader, stores: Stores, finder: CredentialFinder, clock: Clock
    ) -> None:
        self._loader = loader
        self._stores = stores
        self._finder = finder
        self._clock = clock
        self._timed: dict[str, list[tuple[float, GitEntry]]] = {}
        # Digests of the server tokens that git was given, since it stores whatever worked. By
        # then the server's token may have been rotated, so looking it up again is not enough.
        self._lent: deque[tuple[str, bytes]] = deque(maxlen=_LENT_KEPT)

    async def get(
        self, wanted: GitEntry, authtype: bool, challenges: Iterable[bytes], caller: Caller
    ) -> GitAnswer | None:
        key = wanted.key
        if key is None:
            return None
        self.tidy()
        timed = [entry for _, entry in self._timed.get(key, ())]
        answer = self._first(wanted, timed, authtype)
        if answer:
            return GitAnswer(answer, "memory")
        found = await self._stores.find(key, caller)
        if found:
            answer = self._first(wanted, unpack(key, found.entry), authtype)
            if answer:
                return GitAnswer(answer, found.store)
        login = await self._login(wanted, caller)
        if login is None:
            return None
        lent = self._lend(login, key, wanted, as_bearer=authtype and not _wants_basic(challenges))
        return GitAnswer(lent, login.source, login.server, is_ephemeral=authtype)

    def _lend(self, login: _Login, key: str, wanted: GitEntry, *, as_bearer: bool) -> GitEntry:
        token, digest = login.token, Secret(login.token).digest()
        if (key, digest) not in self._lent:
            self._lent.append((key, digest))
        expiry = None if login.expires_at is None else str(login.expires_at)
        if as_bearer:
            return GitEntry(authtype="Bearer", credential=token, password_expiry_utc=expiry)
        username = _USERNAME if wanted.username is None else wanted.username
        return GitEntry(username=username, password=token, password_expiry_utc=expiry)

    async def store(
        self, new: GitEntry, timeout: float | None, caller: Caller
    ) -> StoreName | Literal["memory"] | None:
        """Where it was put, if anywhere."""
        key = new.key
        if key is None or not new.is_storable or await self._is_login(new, caller):
            return None
        self._timed[key] = [pair for pair in self._timed.get(key, ()) if not new.replaces(pair[1])]
        if timeout is None:
            return await self._save(key, new, caller)
        if caller.epoch.is_over:
            return None
        self._timed[key].insert(0, (self._clock.elapsed() + timeout, new))
        # A lasting entry of the same secret is another helper line's, and stays.
        with contextlib.suppress(LockedError, AlteredItem):
            await self._drop(key, lambda e: new.replaces(e) and e.secret != new.secret, caller)
        return "memory"

    async def _save(self, key: str, new: GitEntry, caller: Caller) -> StoreName:
        async with changing(self._stores, key, caller) as held:
            try:
                found = await held.find()
            except AlteredItem as altered:
                caller.warn(f"{altered.message}, so it is replaced")
                found = Found(pack([]), "keychain")
            before = unpack(key, found.entry) if found else []
            if found and new in before:
                return found.store  # Git stores again after each use.
            config = await self._loader.load_operator(caller)
            if found and found.store != "file":
                store: StoreName = found.store  # Entries that were moved somewhere safe stay there.
            else:
                store = await self._stores.choose(config.settings.credentials.store, caller)
            kept = [entry for entry in before if not new.replaces(entry)]
            await held.save(pack([new, *kept]), store)
            return store

    async def erase(self, unwanted: GitEntry, caller: Caller) -> None:
        key = unwanted.key
        if key is None:
            return
        self._timed[key] = [p for p in self._timed.get(key, ()) if not unwanted.erases(p[1])]
        try:
            await self._drop(key, unwanted.erases, caller)
        except AlteredItem:
            # A person may still read passwords out of it, so one mistyped login must not end it.
            if (unwanted.username, unwanted.secret, unwanted.path) != (None, None, None):
                raise
            async with changing(self._stores, key, caller) as held:
                await held.remove()

    async def _drop(self, key: str, unwanted: Callable[[GitEntry], bool], caller: Caller) -> None:
        async with changing(self._stores, key, caller) as held:
            found = await held.find()
            if found is None:
                return
            before = unpack(key, found.entry)
            kept = [entry for entry in before if not unwanted(entry)]
            if kept == before:
                return
            if kept:
                await held.rewrite(found, pack(kept))
            else:
                await held.remove()

    def tidy(self) -> None:
        now = self._clock.elapsed()
        for key, pairs in list(self._timed.items()):
            self._timed[key] = [(until, entry) for until, entry in pairs if now < until]
            if not self._timed[key]:
                del self._timed[key]

    @property
    def has_timed_entries(self) -> bool:
        self.tidy()
        return bool(self._timed)

    def forget(self) -> None:
        self._timed.clear()

    def _first(self, wanted: GitEntry, entries: list[GitEntry], authtype: bool) -> GitEntry | None:
        """The newest answer that has a secret, else the newest that has only a refresh token."""
        now = self._clock.wall()
        matching = [entry for entry in entries if wanted.asks_for(entry)]
        answers = list(filter(None, (entry.answer(now, authtype) for entry in matching)))
        with_secret = [answer for answer in answers if answer.secret is not None]
        return next(iter(with_secret or answers), None)

    async def _login(self, wanted: GitEntry, caller: Caller) -> _Login | None:
        url = wanted.url
        if url is None:
            return None
        config = await self._loader.load_operator(caller)
        target = targets.for_git(config, url, wanted.has_plain_path, caller)
        if target is None or target.server is None:
            return None
        try:
            # The audit log tells of git's own request, and not of this look at the server's login.
            found = await self._finder.find(target, config, replace(caller, noted={}))
        except NotFoundError:
            return None
        if found.token is None:
            return None
        return _Login(found.token.disclose(url), found.expires_at, found.source, target.server.name)

    async def _is_login(self, new: GitEntry, caller: Caller) -> bool:
        digest = Secret(new.secret or "").digest()
        if (new.key, digest) in self._lent:
            return True
        # A server whose token cannot be had cannot have lent it.
        with contextlib.suppress(CredError):
            login = await self._login(new, caller)
            return login is not None and (new.username == _USERNAME or login.token == new.secret)
        return False
