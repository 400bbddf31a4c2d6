"""The three stores as one. Two rules keep it correct wherever the daemon is killed:

1. A copy is written and read back before the index points to it, and the index has left a copy
   before that copy is removed. So a credential is never lost.
2. The keychain and the vault are asked only for what the index says they hold. So an old copy
   never comes back, and a miss raises no prompt.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import quote, unquote

import trio

from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.locks import Locks
from omnigraph_credd.stores import keychain
from omnigraph_credd.stores.base import Entry, Store, StoreName
from omnigraph_credd.stores.file import FileStore
from omnigraph_credd.stores.index import Index, Record
from omnigraph_credd.stores.vault import VaultStore
from omnigraph_credd.wire.errors import CredError


class Found(NamedTuple):
    entry: Entry
    store: StoreName


class Shelf:
    def __init__(self, home: Path, clock: Clock, passphrase_file: Path | None = None) -> None:
        self.file = FileStore(home / "credentials")
        self.vault = VaultStore(home / "vault", clock, passphrase_file)
        self.keychain = keychain.KeychainStore(keychain.account_for(home), clock)
        self._index = Index(home / "stores.json")
        self._stores: dict[StoreName, Store] = {
            "keychain": self.keychain,
            "vault": self.vault,
            "file": self.file,
        }
        self._locks = Locks()
        # Percent-encoded, since a path need not be text.
        self._home = quote(os.fsencode(os.path.realpath(home)))
        self._own_account = self.keychain.account

    def sweep(self) -> None:
        for path in (self.file.path, self.vault.path, self._index.path):
            files.sweep(path)

    def forget(self) -> None:
        for store in self._stores.values():
            store.forget()

    async def record(self) -> Record:
        record = await self._index.load()
        if record.home not in (None, self._home):
            is_copy = await trio.to_thread.run_sync(self._is_copy, record)
            await self._index.update(lambda record: record.rehouse(self._home, is_copy))
            record = await self._index.load()
        self.keychain.account = record.account or self._own_account
        return record

    def _is_copy(self, record: Record) -> bool:
        """Whether the home that this record was written in is still there, and still itself."""
        original = Path(unquote(record.home or "", errors="surrogateescape"), self._index.path.name)
        return str(record.account).encode() in (files.read(original) or b"")

    async def find(self, key: str, caller: Caller) -> Found | None:
        record = await self.record()
        while True:
            if (held := record.held.get(key)) and (
                entry := await self._stores[held].get(key, caller)
            ):
                return Found(entry, held)
            entry = await self.file.get(key, caller)
            if entry and not held:
                return Found(entry, "file")
            # A miss may only mean that the credential was moved between the two looks.
            record = await self.record()
            if record.held.get(key) == held:
                if held:
                    caller.warn(f"'{key}' was stored in the {held}, but is no longer there")
                return Found(entry, "file") if entry else None

    async def places(self) -> dict[str, StoreName]:
        """Every stored key, and the store that answers for it."""
        in_file: dict[str, StoreName] = dict.fromkeys(await self.file.keys(), "file")
        return in_file | (await self.record()).held

    async def choose(self, wanted: StoreName | Literal["auto"], caller: Caller) -> StoreName:
        """Where a new secret goes. Only the plain lack of anything better leads to the file."""
        if wanted != "auto":
            return wanted
        record = await self.record()
        if self.vault.exists or "vault" in record.held.values():
            return "vault"
        if await self.keychain.is_present(caller):
            return "keychain"
        if "keychain" in record.held.values():
            raise keychain.unreachable()
        caller.warn(
            f"no keychain was found, so secrets go to {self.file.path} as plain text; to "
            "encrypt them, run: omnigraph-cred vault init && omnigraph-cred move --to vault"
        )
        return "file"

    async def check_reachable(self, store: StoreName, caller: Caller) -> None:
        """Raise if `store` is absent, locked or damaged."""
        if store == "keychain":
            if not await self.keychain.is_present(caller):
                raise keychain.unreachable()
        else:
            await (self.vault if store == "vault" else self.file).keys()

    @contextlib.asynccontextmanager
    async def changing(self, key: str, caller: Caller) -> AsyncIterator[Slot]:
        """Sole access to one key, for reading it and then changing it."""
        async with self._locks[key]:
            yield Slot(self, key, caller)

    async def adopt(self, keys: list[str], store: StoreName) -> None:
        await self._index.update(lambda record: record.adopt(keys, store))

    async def adopt_vault(self, caller: Caller) -> None:
        """Take in an open vault that the index has never met.

        Only then: in a known one, a key that the index lacks is from a backup, and was given up.
        """
        if not (await self.record()).knows_vault:
            newer = set(await self.file.keys())
            await self.adopt([key for key in await self.vault.keys() if key not in newer], "vault")
        await self.purge("vault", caller)

    async def purge(self, store: StoreName, caller: Caller) -> None:
        """Remove the stale copies from a store that has just been reached."""
        for key, stores in (await self.record()).stale.items():
            if store in stores and not self._locks[key].locked():
                async with self.changing(key, caller) as slot:
                    if not await slot.purge(store):
                        return


class Slot:
    """One key of the shelf, while its lock is held."""

    def __init__(self, shelf: Shelf, key: str, caller: Caller) -> None:
        self._shelf = shelf
        self._update = shelf._index.update
        self._stores = shelf._stores
        self._key = key
        self._caller = caller

    async def find(self) -> Found | None:
        return await self._shelf.find(self._key, self._caller)

    async def save(self, entry: Entry, store: StoreName) -> None:
        """Make `entry` the only copy that is ever served."""
        await self._put(entry, store)
        if store != "file":
            try:
                await self._shelf.file.delete(self._key, self._caller)
            except CredError as error:
                self._caller.warn(f"an older plain-text copy may remain: {error}")
        await self._purge_all()

    async def rewrite(self, entry: Entry, store: StoreName) -> None:
        """Replace the served copy where it is, and touch no other."""
        await self._stores[store].put(self._key, entry, self._caller)

    async def remove(self) -> bool:
        """Whether there was anything to remove."""
        record = await self._shelf.record()
        held = self._key in record.held
        try:
            in_file = await self._shelf.file.get(self._key, self._caller) is not None
        except CredError as error:
            raise CredError(
                error.code, f"{error.message}; nothing was removed", error.hint
            ) from None
        if self._shelf.vault.exists and not record.knows_vault:
            await self._update(lambda record: record.mark_stale(self._key, "vault"))
        # The file goes first, or a kill in between would uncover an older token there.
        await self._shelf.file.delete(self._key, self._caller)
        await self._update(lambda record: record.place(self._key, None))
        await self._purge_all()
        return held or in_file

    async def move(self, target: StoreName) -> StoreName | None:
        """The store that the credential was in, or None if there is none."""
        found = await self.find()
        if found is None:
            if target == "file" or not await self._stores[target].get(self._key, self._caller):
                return None
            await self._shelf.adopt([self._key], target)
            return target if await self.find() else None
        plain = await self._shelf.file.get(self._key, self._caller)
        if plain not in (None, found.entry):
            raise CredError(
                "ambiguous",
                f"the {found.store} and the file hold different secrets for '{self._key}'",
                f"log in again, or delete its section from {self._shelf.file.path}",
            )
        if found.store != target:
            await self._put(found.entry, target)
        if target != "file":
            await self._shelf.file.delete(self._key, self._caller)
        await self._purge_all()
        return "file" if plain else found.store

    async def purge(self, store: StoreName) -> bool:
        if store not in (await self._shelf.record()).stale.get(self._key, ()):
            return True
        try:
            # Tidying up is no reason to open a dialog.
            await self._stores[store].delete(self._key, replace(self._caller, interactive=False))
            await self._update(lambda record: record.unmark_stale(self._key, store))
        except CredError as error:
            self._caller.warn(
                f"an old copy of '{self._key}' may remain in the {store} ({error.message}); it is "
                "never served, and omnigraph-cred unlock removes it"
            )
            return False
        return True

    async def _purge_all(self) -> None:
        for store in (await self._shelf.record()).stale.get(self._key, ()):
            await self.purge(store)

    async def _put(self, entry: Entry, name: StoreName) -> None:
        key, store = self._key, self._stores[name]
        # Read first whatever the store, so that a damaged index stops us before any write.
        if (await self._shelf.record()).held.get(key) != name and name != "file":
            await self._shelf.check_reachable(name, self._caller)
            await self._update(lambda record: self._note_orphan(record, name))
        await store.put(key, entry, self._caller)
        if await store.get(key, self._caller) != entry:
            raise CredError(
                "unavailable", f"the {name} did not keep what it was given", "try another --store"
            )
        await self._update(lambda record: record.place(key, name))

    def _note_orphan(self, record: Record, store: StoreName) -> None:
        """If the daemon dies before the index points to the new copy, that copy gets cleaned up."""
        record.mark_stale(self._key, store)
        if store == "keychain":
            record.account, record.home = self._shelf.keychain.account, self._shelf._home
