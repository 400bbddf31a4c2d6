"""All stores as one, for reading. `change` does the writing.

A store other than the file is asked only for what the index says it holds. So an old copy never
comes back, and a miss raises no prompt.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

import trio

from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.locks import Locks
from omnigraph_credd.stores import keychain
from omnigraph_credd.stores.base import Entry, SecretStore
from omnigraph_credd.stores.file import FileStore
from omnigraph_credd.stores.index import Index, Record
from omnigraph_credd.stores.vault import VaultStore
from omnigraph_credd.wire.messages import StoreChoice, StoreName


class Found(NamedTuple):
    entry: Entry
    store: StoreName


class Stores:
    def __init__(self, home: Path, clock: Clock, passphrase_file: Path | None = None) -> None:
        self.file = FileStore(home / "credentials")
        self.vault = VaultStore(home / "vault", clock, passphrase_file)
        self.keychain = keychain.KeychainStore(keychain.account_for(home), clock)
        self.index = Index(home / "stores.json")
        self.by_name: dict[StoreName, SecretStore] = {
            "keychain": self.keychain,
            "vault": self.vault,
            "file": self.file,
        }
        self.key_locks = Locks()
        # Percent-encoded, since a path need not be text.
        self._home = quote(os.fsencode(os.path.realpath(home)))
        self._own_account = self.keychain.account

    @property
    def paths(self) -> list[Path]:
        """The files that hold secrets."""
        return sorted(store.path for store in self.by_name.values() if store.path)

    def sweep(self) -> None:
        for path in (*self.paths, self.index.path):
            files.sweep(path)

    def forget(self) -> None:
        for store in self.by_name.values():
            store.forget()

    async def record(self, caller: Caller | None = None) -> Record:
        record = await (self.index.load_for(caller) if caller else self.index.load())
        if record.home not in (None, self._home):
            is_copy = await trio.to_thread.run_sync(self._is_copy, record)
            await self.index.update(lambda record: record.change_home(self._home, is_copy))
            record = await self.index.load()
        self.keychain.account = record.account or self._own_account
        return record

    def _is_copy(self, record: Record) -> bool:
        """Whether the home that this record was written in is still there, and still itself."""
        original = Path(unquote(record.home or "", errors="surrogateescape"), self.index.path.name)
        return str(record.account).encode() in (files.read(original) or b"")

    async def find(self, key: str, caller: Caller) -> Found | None:
        record = await self.record(caller)
        while True:
            held = record.held.get(key)
            if held:
                entry = await self.by_name[held].get(key, caller)
                if entry:
                    return Found(entry, held)
            entry = await self.file.get(key, caller)
            if entry and not held:
                return Found(entry, "file")
            # A miss may only mean that the credential was moved between the two looks.
            record = await self.record(caller)
            if record.held.get(key) == held:
                if held:
                    caller.warn(f"'{key}' was stored in the {held}, but is no longer there")
                return Found(entry, "file") if entry else None

    async def locations(self) -> dict[str, StoreName]:
        """Every stored key, and the store that answers for it."""
        in_file: dict[str, StoreName] = dict.fromkeys(await self.file.keys(), "file")
        return in_file | (await self.record()).held

    async def choose(self, wanted: StoreChoice, caller: Caller) -> StoreName:
        """Where a new secret goes. Only the plain lack of anything better leads to the file."""
        if wanted != "auto":
            return wanted
        record = await self.record()
        if self.vault.exists or record.uses("vault"):
            return "vault"
        if await self.keychain.is_present(caller):
            return "keychain"
        if record.uses("keychain"):
            raise keychain.unreachable()
        caller.warn(
            f"no keychain was found, so secrets go to {self.file.path} as plain text; to "
            "encrypt them, run: omnigraph-cred vault init && omnigraph-cred move --to vault"
        )
        return "file"

    async def check_can_save(self, key: str, store: StoreName, caller: Caller) -> None:
        """Raise if a new secret for `key` could not be put into `store`, and served from there."""
        await self.by_name[store].check_reachable(caller)
        await self.by_name[store].check_can_put(key, caller)
        if (await self.record()).held.get(key, "file") != store:
            await self.index.check_can_update()

    async def adopt(self, keys: list[str], store: StoreName) -> None:
        await self.index.update(lambda record: record.adopt(keys, store))

    def note_keychain_account(self, record: Record) -> None:
        """With this in the index, our items are found again if the home moves."""
        record.account, record.home = self.keychain.account, self._home
