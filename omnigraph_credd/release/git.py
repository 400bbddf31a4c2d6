"""Git's get, store and erase: its own entries first, then a trusted server's token."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from omnigraph_credd.config import locate
from omnigraph_credd.config.loader import Loader
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.release.chain import Chain
from omnigraph_credd.release.git_entries import GitEntry, pack, unpack
from omnigraph_credd.stores.shelf import Shelf
from omnigraph_credd.wire.errors import CredError, LockedError, NotFoundError

_USERNAME = "omnigraph"
_LENT_KEPT = 1024


class Answer(NamedTuple):
    entry: GitEntry
    source: str
    server: str | None = None


class _Login(NamedTuple):
    token: Secret
    source: str
    server: str


class GitCredentials:
    def __init__(self, loader: Loader, shelf: Shelf, chain: Chain, clock: Clock) -> None:
        self._loader = loader
        self._shelf = shelf
        self._chain = chain
        self._clock = clock
        self._timed: dict[str, list[tuple[float, GitEntry]]] = {}
        # Digests of the server tokens that git was given, since it stores whatever worked. By
        # then the server's token may have been rotated, so asking the chain again is not enough.
        self._lent: deque[tuple[str, bytes]] = deque(maxlen=_LENT_KEPT)

    async def get(self, wanted: GitEntry, authtype: bool, caller: Caller) -> Answer | None:
        if (key := wanted.key) is None:
            return None
        self.tidy()
        timed = [entry for _, entry in self._timed.get(key, ())]
        if answer := self._first(wanted, timed, authtype):
            return Answer(answer, "memory")
        if (found := await self._shelf.find(key, caller)) and (
            answer := self._first(wanted, unpack(key, found.entry), authtype)
        ):
            return Answer(answer, found.store)
        if (login := await self._login(wanted, caller)) is None:
            return None
        token = login.token
        if (key, token.digest()) not in self._lent:
            self._lent.append((key, token.digest()))
        if authtype:
            entry = GitEntry(authtype="Bearer", credential=token.value)
        else:
            username = _USERNAME if wanted.username is None else wanted.username
            entry = GitEntry(username=username, password=token.value)
        return Answer(entry, login.source, login.server)

    async def store(self, new: GitEntry, timeout: float | None, caller: Caller) -> str | None:
        """Where it was put, if anywhere."""
        if (key := new.key) is None or not new.is_storable or await self._is_login(new, caller):
            return None
        self._timed[key] = [pair for pair in self._timed.get(key, ()) if not new.replaces(pair[1])]
        if timeout is not None:
            self._timed[key].insert(0, (self._clock.elapsed() + timeout, new))
            # A lasting entry of the same secret is another helper line's, and stays.
            with contextlib.suppress(LockedError):
                await self._drop(key, lambda e: new.replaces(e) and e.secret != new.secret, caller)
            return "memory"
        async with self._shelf.changing(key, caller) as slot:
            found = await slot.find()
            before = unpack(key, found.entry) if found else []
            if found and new in before:
                return found.store  # Git stores again after each use.
            config = await self._loader.load_operator(caller)
            wanted = config.settings.credentials.store
            # Entries that were moved somewhere safe stay there.
            safe = found.store if found and found.store != "file" else None
            store = safe or await self._shelf.choose(wanted, caller)
            await slot.save(pack([new, *(e for e in before if not new.replaces(e))]), store)
            return store

    async def erase(self, unwanted: GitEntry, caller: Caller) -> None:
        if (key := unwanted.key) is None:
            return
        self._timed[key] = [p for p in self._timed.get(key, ()) if not unwanted.erases(p[1])]
        await self._drop(key, unwanted.erases, caller)

    async def _drop(self, key: str, unwanted: Callable[[GitEntry], bool], caller: Caller) -> None:
        async with self._shelf.changing(key, caller) as slot:
            if found := await slot.find():
                before = unpack(key, found.entry)
                if (after := [entry for entry in before if not unwanted(entry)]) != before:
                    await (slot.rewrite(pack(after), found.store) if after else slot.remove())

    def tidy(self) -> None:
        now = self._clock.elapsed()
        self._timed = {
            key: live
            for key, pairs in self._timed.items()
            if (live := [pair for pair in pairs if now < pair[0]])
        }

    def forget(self) -> None:
        self._timed.clear()

    def _first(self, wanted: GitEntry, entries: list[GitEntry], authtype: bool) -> GitEntry | None:
        now = self._clock.wall()
        answers = [a for e in entries if wanted.asks_for(e) and (a := e.answer(now, authtype))]
        return next((a for a in answers if a.secret is not None), answers[0] if answers else None)

    async def _login(self, wanted: GitEntry, caller: Caller) -> _Login | None:
        if (url := wanted.url) is None:
            return None
        config = await self._loader.load_operator(caller)
        if (server := locate.trusted_server(config, url)) is None:
            return None
        if wanted.path is None and url[:3] in config.operator.servers.origins_with_paths:
            raise CredError(
                "ambiguous",
                f"several servers are under {url}, and git did not say which path it wants",
                f"run: git config --global credential.{url}.useHttpPath true",
            )
        try:
            found = await self._chain.release(locate.Remote(url, server), config, caller)
        except NotFoundError:
            return None
        return _Login(found.token, found.source, server.name) if found.token else None

    async def _is_login(self, new: GitEntry, caller: Caller) -> bool:
        digest = Secret(new.secret or "").digest()
        if (new.key, digest) in self._lent:
            return True
        # A server whose token cannot be had cannot have lent it.
        with contextlib.suppress(CredError):
            login = await self._login(new, caller)
            return login is not None and (
                new.username == _USERNAME or login.token.digest() == digest
            )
        return False
