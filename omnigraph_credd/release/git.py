"""Git's get, store and erase: its own entries first, then a trusted server's token."""

from __future__ import annotations

import contextlib
from collections import deque
from typing import NamedTuple

from omnigraph_credd.config import locate
from omnigraph_credd.config.loader import Loader
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.release.chain import Chain
from omnigraph_credd.release.git_entries import GitEntry, pack, unpack
from omnigraph_credd.stores.shelf import Shelf, Slot
from omnigraph_credd.wire.errors import CredError, NotFoundError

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
        self._lent: deque[bytes] = deque(maxlen=_LENT_KEPT)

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
        if token.digest() not in self._lent:
            self._lent.append(token.digest())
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
        async with self._shelf.changing(key, caller) as slot:
            found = await slot.find()
            before = unpack(key, found.entry) if found else []
            timed = [pair for pair in self._timed.get(key, ()) if not new.replaces(pair[1])]
            if timeout is not None:
                # A lasting entry of the same secret is another helper line's, and stays.
                after = [e for e in before if not new.replaces(e) or e.secret == new.secret]
                await _shrink(slot, before, after)
                self._timed[key] = [(self._clock.elapsed() + timeout, new), *timed]
                return "memory"
            self._timed[key] = timed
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
        async with self._shelf.changing(key, caller) as slot:
            if found := await slot.find():
                before = unpack(key, found.entry)
                await _shrink(slot, before, [e for e in before if not unwanted.erases(e)])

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

    async def _login(
        self, wanted: GitEntry, caller: Caller, *, dry_run: bool = False
    ) -> _Login | None:
        if (url := wanted.url) is None:
            return None
        config = await self._loader.load_operator(caller)
        if (server := locate.trusted_server(config, url)) is None:
            return None
        try:
            found = await self._chain.release(
                locate.Remote(url, server), config, caller, dry_run=dry_run
            )
        except NotFoundError:
            return None
        return _Login(found.token, found.source, server.name) if found.token else None

    async def _is_login(self, new: GitEntry, caller: Caller) -> bool:
        secret = Secret(new.secret or "")
        if secret.digest() in self._lent:
            return True
        # A server whose token cannot be had cannot have lent it.
        with contextlib.suppress(CredError):
            login = await self._login(new, caller, dry_run=True)
            return login is not None and login.token.digest() == secret.digest()
        return False


async def _shrink(slot: Slot, before: list[GitEntry], after: list[GitEntry]) -> None:
    if after != before and (found := await slot.find()):
        await (slot.rewrite(pack(after), found.store) if after else slot.remove())
