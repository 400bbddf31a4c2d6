"""The `vault` store: one encrypted file, whose key is in memory only while it is unlocked."""

from __future__ import annotations

import contextlib
import json
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

import trio

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.stores import sealed
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError, LockedError
from omnigraph_credd.wire.messages import VaultState

_DAMAGED = "damaged_store"


class VaultLocked(LockedError):
    """The passphrase is all that is missing."""


@dataclass(frozen=True, slots=True)
class _Open:
    key: sealed.Key
    data: bytes
    """The file that `entries` came from."""
    entries: dict[str, Entry]


class VaultStore:
    def __init__(self, path: Path, clock: Clock, passphrase_file: Path | None = None) -> None:
        self.path = path
        self.lock_after: float | None = None
        self._clock = clock
        self.passphrase_file = passphrase_file
        self._file = Watched(path, self._check, private=True, code=_DAMAGED)
        self._open: _Open | None = None
        self._last_use = 0.0
        self._locked_by_hand = False
        self.next_unlock = trio.Event()
        self._turn = trio.Lock()
        self._was_locked_in_turn = False
        """Whether `lock` came during the operation whose turn it is, which then keeps no key."""

    @property
    def exists(self) -> bool:
        return files.stamp(self.path) is not None

    @property
    def is_unlocked(self) -> bool:
        """Asking locks a vault that has been idle for too long."""
        if self.lock_after and self._clock.elapsed() - self._last_use >= self.lock_after:
            self._open = None
        return self._open is not None

    @property
    def would_differ_after_restart(self) -> bool:
        """With a passphrase from systemd, it is one locked by hand that would open."""
        return self.is_unlocked or bool(self.passphrase_file and self._locked_by_hand)

    @property
    def needs_passphrase(self) -> bool:
        return self.exists and not (self.is_unlocked or self.passphrase_file)

    @property
    def state(self) -> VaultState | None:
        if not self.exists:
            return None
        return "unlocked" if self.is_unlocked else "locked"

    async def check_reachable(self, caller: Caller) -> None:
        await self.keys()

    async def get(self, key: str, caller: Caller) -> Entry | None:
        data = await self._file.load_for(caller)
        return (await self._entries(data, is_use=not caller.is_inspecting)).get(key)

    async def keys(self) -> list[str]:
        return list(await self._entries(await self._file.load(), is_use=False))

    async def put(self, key: str, entry: Entry, caller: Caller) -> None:
        async with self._in_turn():
            now = await self._current()
            await self._save(now.key, now.entries | {key: entry})

    async def check_can_put(self, key: str, caller: Caller) -> None:
        async with self._in_turn():
            await self._current()
            await trio.to_thread.run_sync(files.check_can_write, self.path)

    async def delete(self, key: str, caller: Caller) -> None:
        async with self._in_turn():
            now = await self._current()
            if key in now.entries:
                await self._save(now.key, {k: e for k, e in now.entries.items() if k != key})

    def forget(self) -> None:
        self._open = None
        self._locked_by_hand = True
        self._was_locked_in_turn = True

    async def create(self, passphrase: Secret) -> None:
        async with self._in_turn():
            if self.exists:
                raise CredError(
                    "usage",
                    f"there is already a vault at {self.path}",
                    "to change its passphrase, run: omnigraph-cred vault passwd",
                )
            await self._save(await _derive(passphrase, sealed.Recipe.fresh()), {})

    async def unlock(self, passphrase: Secret | None) -> None:
        """With no passphrase, it has to be open already or have one from systemd."""
        async with self._in_turn():
            self._locked_by_hand = self._locked_by_hand and passphrase is not None
            if not (passphrase or self.is_unlocked or self.passphrase_file):
                raise CredError(
                    "locked",
                    "no passphrase was given for the vault",
                    "use a terminal, or pipe it to standard input",
                )
            await (self._unlock(passphrase) if passphrase else self._current())

    async def change_passphrase(self, old: Secret, new: Secret) -> None:
        async with self._in_turn():
            now = await self._unlock(old)
            await self._save(await _derive(new, sealed.Recipe.fresh()), now.entries)

    async def _entries(self, data: bytes | None, *, is_use: bool) -> dict[str, Entry]:
        now = self._open if self.is_unlocked else None
        if now and now.data is data:
            if is_use:
                self._last_use = self._clock.elapsed()
            return now.entries
        async with self._in_turn():
            return (await self._current()).entries

    @contextlib.asynccontextmanager
    async def _in_turn(self) -> AsyncIterator[None]:
        async with self._turn:
            self._was_locked_in_turn = False
            yield

    async def _current(self) -> _Open:
        """The file as it is now, opened. Call it within `_in_turn`."""
        data = await self._data()
        now = self._open if self.is_unlocked else None
        if now and now.key.recipe == sealed.recipe_of(data):
            if now.data != data:
                try:
                    now = await trio.to_thread.run_sync(self._unseal, data, now.key)
                except sealed.WrongKey:
                    raise self._damaged("it fails authentication") from None
            return self._keep(_Open(now.key, data, now.entries))
        self._open = None
        if self.passphrase_file and not self._locked_by_hand:
            text = await trio.to_thread.run_sync(files.read_text, self.passphrase_file)
            return await self._unlock(Secret(text.removesuffix("\n").removesuffix("\r")))
        raise VaultLocked("locked", "the vault is locked", "run: omnigraph-cred unlock")

    async def _unlock(self, passphrase: Secret) -> _Open:
        data = await self._data()
        key = await _derive(passphrase, sealed.recipe_of(data))
        try:
            return self._keep(await trio.to_thread.run_sync(self._unseal, data, key))
        except sealed.WrongKey:
            raise CredError(
                "locked", "wrong passphrase for the vault", "try again; nothing was changed"
            ) from None

    async def _save(self, key: sealed.Key, entries: dict[str, Entry]) -> None:
        def write() -> bytes:
            plain = json.dumps({"entries": {k: e.reveal() for k, e in entries.items()}})
            data = sealed.seal(plain.encode(), key)
            files.write(self.path, data)
            return data

        self._keep(_Open(key, await trio.to_thread.run_sync(write), entries))

    def _keep(self, now: _Open) -> _Open:
        """Stay unlocked, unless `lock` came while `now` was being read or written."""
        if not self._was_locked_in_turn:
            self.next_unlock.set()
            self.next_unlock = trio.Event()
            self._open, self._last_use, self._locked_by_hand = now, self._clock.elapsed(), False
        return now

    async def _data(self) -> bytes:
        data = await self._file.load()
        if data is None:
            raise CredError(
                "unavailable",
                f"there is no vault at {self.path}",
                "run: omnigraph-cred vault init (or restore that file from a backup)",
            )
        return data

    def _check(self, data: bytes | None) -> bytes | None:
        try:
            if data is not None:
                sealed.recipe_of(data)
        except sealed.Damaged as problem:
            raise self._damaged(str(problem)) from None
        except sealed.TooNew as version:
            raise CredError(
                _DAMAGED, f"{self.path} has format version {version}", "upgrade omnigraph-credd"
            ) from None
        return data

    def _unseal(self, data: bytes, key: sealed.Key) -> _Open:
        stored = json.loads(sealed.unseal(data, key))["entries"]
        return _Open(key, data, {name: Entry.of(values) for name, values in stored.items()})

    def _damaged(self, cause: str) -> CredError:
        return CredError(
            _DAMAGED,
            f"the vault {self.path} is damaged: {cause}",
            "restore it from a backup, or move it aside and run: omnigraph-cred vault init",
        )


async def _derive(passphrase: Secret, recipe: sealed.Recipe) -> sealed.Key:
    return await trio.to_thread.run_sync(sealed.Key.derive, passphrase, recipe)
