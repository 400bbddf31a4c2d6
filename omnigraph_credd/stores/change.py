"""Changing what is stored under one key. Two rules hold, wherever the daemon is killed:

1. A copy is written and read back before the index points to it, and the index has left a copy
   before that copy is removed. So a credential is never lost.
2. `omnigraph` may write to the file at any moment. So, but for a login to the file and a logout,
   an entry there is replaced only if it is still the one that we saw.
"""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace

from omnigraph_credd.host.caller import Caller
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.combined import Found, Stores
from omnigraph_credd.stores.index import Record
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import StoreName


@contextlib.asynccontextmanager
async def changing(stores: Stores, key: str, caller: Caller) -> AsyncIterator[HeldKey]:
    """Sole access to one key, for reading it and then changing it."""
    if caller.file_use == "last_good":
        caller = replace(caller, file_use="finished")  # No change may rest on an older version.
    async with stores.key_locks[key]:
        yield HeldKey(stores, key, caller)


async def purge_stale_copies(
    stores: Stores, store: StoreName, caller: Caller, *, may_prompt: bool = False
) -> None:
    """Remove the stale copies from a store that has just been reached."""
    record = await stores.record()
    for key, stale_in in record.stale.items():
        if store in stale_in and not stores.key_locks[key].locked():
            async with changing(stores, key, caller) as held:
                if not await held.purge(store, may_prompt=may_prompt):
                    return


class HeldKey:
    """One key of the stores, while its lock is held."""

    def __init__(self, stores: Stores, key: str, caller: Caller) -> None:
        self._stores = stores
        self._key = key
        self._caller = caller

    async def find(self) -> Found | None:
        return await self._stores.find(self._key, self._caller)

    async def find_only_copy(self) -> Found | None:
        """Raises if the file has another secret under this key, which a removal would lose."""
        found = await self.find()
        if found and await self._in_file() not in (None, found.entry):
            raise self._two_secrets(found.store)
        return found

    async def remove_if_still(self, found: Found) -> None:
        """After it was copied elsewhere. A token that `omnigraph` has just written stays."""
        plain = await self._in_file()
        is_as_seen = plain in (None, found.entry)
        if not (is_as_seen and await self._stores.file.replace(self._key, plain, None)):
            self._caller.warn(
                f"a new token for '{self._key}' in the credentials file is kept there"
            )
        await self._point_index_to(None)
        await self._purge_all(may_prompt=True)

    async def save(self, entry: Entry, store: StoreName) -> None:
        """Make `entry` the only copy that is ever served."""
        if store == "file":
            await self._put(entry, store)
        else:
            older = None
            with contextlib.suppress(CredError):
                older = await self._in_file()
            await self._put(entry, store)
            await self._remove_from_file(older)
        await self._purge_all()

    async def rewrite(self, found: Found, entry: Entry) -> bool:
        """Replace the served copy where it is. False if another program has replaced it first."""
        if found.store == "file":
            return await self._stores.file.replace(self._key, found.entry, entry)
        await self._stores.by_name[found.store].put(self._key, entry, self._caller)
        return True

    async def remove(self) -> bool:
        """Whether there was anything to remove."""
        stores, key = self._stores, self._key
        record = await stores.record()
        try:
            was_in_file = await self._in_file() is not None
        except CredError as error:
            message = f"{error.message}; nothing was removed"
            raise CredError(error.code, message, error.hint) from None
        if stores.vault.exists and not record.knows_vault:
            await stores.index.update(lambda record: record.mark_stale(key, "vault"))
        # The file goes first, or a kill in between would uncover an older token there.
        await stores.file.delete(key, self._caller)
        await self._point_index_to(None)
        await self._purge_all(may_prompt=True)
        return was_in_file or key in record.held

    async def move(self, target: StoreName) -> StoreName | None:
        """The store that the credential was in, or None if there is none."""
        found = await self.find()
        if found is None:
            return await self._adopt_from(target)
        plain = await self._in_file()
        if plain not in (None, found.entry):
            raise self._two_secrets(found.store)
        if target == "file":
            await self._move_into_file(found, plain)
        else:
            await self._move_out_of_file(found, plain, target)
        await self._purge_all(may_prompt=True)
        return "file" if plain else found.store

    async def purge(self, store: StoreName, *, may_prompt: bool) -> bool:
        """Remove a stale copy. False if the store cannot be reached.

        Only a command whose purpose is the removal may open a dialog for it.
        """
        stores, key = self._stores, self._key
        record = await stores.record()
        if store not in record.stale.get(key, ()):
            return True
        try:
            caller = self._caller if may_prompt else replace(self._caller, interactive=False)
            await stores.by_name[store].delete(key, caller)
            await stores.index.update(lambda record: record.unmark_stale(key, store))
        except CredError as error:
            self._caller.warn(
                f"an old copy of '{key}' may remain in the {store} ({error.message}); it is "
                "never served, and omnigraph-cred unlock at a terminal removes it"
            )
            return False
        return True

    async def _in_file(self) -> Entry | None:
        return await self._stores.file.get(self._key, self._caller)

    async def _remove_from_file(self, older: Entry | None) -> None:
        """After a login to a safer store, which has succeeded whatever happens here."""
        file = self._stores.file
        try:
            if not await file.replace(self._key, older, None) and await self._in_file():
                self._caller.warn(
                    f"another token for '{self._key}' was written to {file.path} meanwhile; "
                    "it is kept there, but not served"
                )
        except CredError as error:
            self._caller.warn(f"an older plain-text copy may remain: {error}")

    async def _adopt_from(self, store: StoreName) -> StoreName | None:
        """Naming a credential finds it again after the index was lost."""
        if store == "file" or not await self._stores.by_name[store].get(self._key, self._caller):
            return None
        await self._stores.adopt([self._key], store)
        return store if await self.find() else None

    async def _move_into_file(self, found: Found, plain: Entry | None) -> None:
        if found.store == "file":
            return
        if not await self._stores.file.replace(self._key, plain, found.entry):
            raise self._two_secrets(found.store)
        await self._read_back(found.entry, "file")
        await self._point_index_to("file")

    async def _move_out_of_file(self, found: Found, plain: Entry | None, target: StoreName) -> None:
        if found.store != target:
            await self._put(found.entry, target)
        if await self._stores.file.replace(self._key, plain, None):
            return
        if found.store == "file":
            # The file had the served token and now has a newer one, so it stays in charge.
            await self._point_index_to("file")
            await self._purge_all()
            raise CredError(
                "ambiguous",
                f"'{self._key}' changed in {self._stores.file.path} while it was being moved, "
                "and is left as it is there",
                "run the move again",
            )
        if await self._in_file():
            await self._purge_all()
            raise self._two_secrets(target)

    def _two_secrets(self, store: StoreName) -> CredError:
        return CredError(
            "ambiguous",
            f"the {store} and the file hold different secrets for '{self._key}'",
            f"log in again, or delete its section from {self._stores.file.path}",
        )

    async def _purge_all(self, *, may_prompt: bool = False) -> None:
        record = await self._stores.record()
        for store in record.stale.get(self._key, ()):
            await self.purge(store, may_prompt=may_prompt)

    async def _put(self, entry: Entry, store: StoreName) -> None:
        stores = self._stores
        # This is read whatever the store, so that a damaged index stops us before any write.
        record = await stores.record()
        if store != "file" and record.held.get(self._key) != store:
            await stores.by_name[store].check_reachable(self._caller)
            await stores.index.update(lambda record: self._note_orphan(record, store))
        await stores.by_name[store].put(self._key, entry, self._caller)
        await self._read_back(entry, store)
        await self._point_index_to(store)

    async def _read_back(self, entry: Entry, store: StoreName) -> None:
        if await self._stores.by_name[store].get(self._key, self._caller) != entry:
            raise CredError(
                "unavailable", f"the {store} did not keep what it was given", "try another --store"
            )

    async def _point_index_to(self, store: StoreName | None) -> None:
        await self._stores.index.update(lambda record: record.point_to(self._key, store))

    def _note_orphan(self, record: Record, store: StoreName) -> None:
        """If the daemon dies before the index points to the new copy, that copy gets cleaned up."""
        record.mark_stale(self._key, store)
        if store == "keychain":
            self._stores.note_keychain_account(record)
