"""`<home>/stores.json`: which store has which credential. It holds no secret.

The keychain cannot be listed and the vault may be locked, so this record is what makes a miss
free, and what outranks an old copy in a store that could not be reached to remove it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec
import trio

from omnigraph_credd.host import files, own_json
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.wire.messages import StoreName

_VERSION = 1


class Record(own_json.Versioned):
    account: str | None = None
    """The keychain account of this home, kept so that its items are found if the home moves."""
    home: str | None = None
    """Where the home was then, which tells a move from a copy."""
    knows_vault: bool = False
    """False beside a vault only if this record was lost, or the vault came from elsewhere."""
    held: dict[str, StoreName] = msgspec.field(default_factory=dict)
    """Keys in any store but the file, which can be listed at any time."""
    stale: dict[str, list[StoreName]] = msgspec.field(default_factory=dict)
    """Where a key may have a copy that must never be served, and is removed when it can be."""

    def uses(self, store: StoreName) -> bool:
        return store in self.held.values()

    def stores_with_copies(self) -> list[StoreName]:
        """Those that hold a key, or a stale copy of one."""
        return sorted(set(self.held.values()).union(*self.stale.values()))

    def mark_stale(self, key: str, store: StoreName) -> None:
        if store not in self.stale.setdefault(key, []):
            self.stale[key].append(store)

    def unmark_stale(self, key: str, store: StoreName) -> None:
        rest = [other for other in self.stale.pop(key, []) if other != store]
        if rest:
            self.stale[key] = rest

    def point_to(self, key: str, store: StoreName | None) -> None:
        """Say that `key` is now in `store`, or nowhere. Its former copy becomes stale."""
        former = self.held.pop(key, None)
        if former:
            self.mark_stale(key, former)
        if store and store != "file":
            self.held[key] = store
            self.unmark_stale(key, store)

    def change_home(self, home: str, is_copy: bool) -> None:
        """A home that was moved keeps its keychain items. A copy must not touch the original's."""
        self.home = home
        if is_copy:
            self.account = None
            self.held = {key: store for key, store in self.held.items() if store != "keychain"}
            for key in list(self.stale):
                self.unmark_stale(key, "keychain")

    def adopt(self, keys: Iterable[str], store: StoreName) -> None:
        """Take in what `store` holds and this record has lost track of."""
        for key in keys:
            if store not in self.stale.get(key, ()):
                self.held.setdefault(key, store)
        self.knows_vault |= store == "vault"


class Index:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = Watched(path, self._parse, code="damaged_store")
        self._writing = trio.Lock()
        self.load = self._file.load
        self.load_for = self._file.load_for

    async def update(self, change: Callable[[Record], object]) -> None:
        async with self._writing:
            before = await self.load()
            stale = {key: list(stores) for key, stores in before.stale.items()}
            after = msgspec.structs.replace(before, held=dict(before.held), stale=stale)
            change(after)
            if after != before:
                await trio.to_thread.run_sync(own_json.write, self.path, after)

    async def check_can_update(self) -> None:
        async with self._writing:
            await trio.to_thread.run_sync(files.check_can_write, self.path)

    def _parse(self, data: bytes | None) -> Record:
        hint = (
            "restore it from a backup; or move it aside, and find your credentials again with "
            "omnigraph-cred unlock (vault) and omnigraph-cred move --to keychain NAME…"
        )
        return own_json.parse(self.path, data, Record(_VERSION), "damaged_store", hint)
