"""Creating the vault and unlocking the stores, with a given passphrase or one from a dialog.

A store that has just been unlocked is brought in line with the index.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import trio

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.conventions.shared_attempt import Shared
from omnigraph_credd.conventions.text import printable
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host import dialog
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.locks import run_until
from omnigraph_credd.stores.change import purge_stale_copies
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.stores.vault import VaultStore
from omnigraph_credd.wire import DIALOG_SECONDS, PASSPHRASE_TRIES
from omnigraph_credd.wire.errors import CredError, LockedError
from omnigraph_credd.wire.messages import StoreName


async def create_vault(passphrase: Secret, loader: Loader, stores: Stores, caller: Caller) -> None:
    await stores.record()  # A damaged index stops us before there is a vault that it lacks.
    await stores.vault.create(_acceptable(passphrase))
    await stores.adopt([], "vault")
    await purge_stale_copies(stores, "vault", caller)
    await _arm_idle_lock(loader, stores, caller)


async def change_passphrase(
    old: Secret, new: Secret, loader: Loader, stores: Stores, caller: Caller
) -> None:
    await stores.vault.change_passphrase(old, _acceptable(new))
    await _arm_idle_lock(loader, stores, caller)


async def unlock_vault(
    passphrase: Secret | None, loader: Loader, stores: Stores, caller: Caller
) -> None:
    await stores.vault.unlock(passphrase)
    await _arm_idle_lock(loader, stores, caller)
    await _adopt_if_unknown(stores)
    await purge_stale_copies(stores, "vault", caller)


async def unlock(
    passphrase: Secret | None, loader: Loader, stores: Stores, caller: Caller
) -> list[StoreName]:
    """Returns the stores that are now open."""
    unlocked: list[StoreName] = []
    if stores.vault.exists or passphrase is not None:
        await unlock_vault(passphrase, loader, stores, caller)
        unlocked.append("vault")
    for store in (await stores.record()).stores_with_copies():
        if store == "vault":
            continue
        try:
            await stores.by_name[store].check_reachable(caller)
            await purge_stale_copies(stores, store, caller, may_prompt=True)
            unlocked.append(store)
        except CredError as error:
            if not unlocked:
                raise
            caller.warn(str(error))
    return unlocked


def _acceptable(passphrase: Secret) -> Secret:
    if not passphrase.reveal().strip():
        raise CredError("bad_request", "the passphrase is empty", "choose a long one")
    return passphrase


async def _arm_idle_lock(loader: Loader, stores: Stores, caller: Caller) -> None:
    with contextlib.suppress(CredError):
        await loader.load_operator(replace(caller, warnings=[]))
        stores.vault.lock_after = await loader.load_lock_after()


async def _adopt_if_unknown(stores: Stores) -> None:
    """Take in the keys of an open vault that the index has never met.

    In a vault that it knows, a key that the index lacks came from a backup, and was given up.
    """
    record = await stores.record()
    if not record.knows_vault:
        in_file = set(await stores.file.keys())
        in_vault = await stores.vault.keys()
        await stores.adopt([key for key in in_vault if key not in in_file], "vault")


class VaultDialog:
    """All callers who need the locked vault share one dialog."""

    def __init__(self, vault: VaultStore) -> None:
        self._vault = vault
        self._open: Shared[None] = Shared()

    async def unlock(self, caller: Caller, asker: str) -> None:
        """`asker` says in words which program wants it."""
        ask = dialog.for_caller(caller)
        text = printable(f"Enter the passphrase of your OmniGraph vault, for {asker}.")
        caller.notices.tell("Waiting for the vault's passphrase: enter it in the dialog.")
        await self._open.run(None, lambda: self._until_unlocked(ask, text))

    async def _until_unlocked(self, ask: dialog.Dialog, text: str) -> None:
        """If the vault is unlocked at a terminal meanwhile, the dialog closes by itself."""
        if not self._vault.is_unlocked:
            with trio.move_on_after(DIALOG_SECONDS):
                await run_until(
                    self._vault.next_unlock.wait, lambda: self._ask_until_right(ask, text)
                )
        if not self._vault.is_unlocked:
            raise _still_locked(f"its dialog was not answered within {DIALOG_SECONDS} s")

    async def _ask_until_right(self, ask: dialog.Dialog, text: str) -> None:
        complaint = None
        for _ in range(PASSPHRASE_TRIES):
            passphrase = await ask(text, complaint)
            if passphrase is None:
                raise _still_locked("its dialog was cancelled")
            try:
                return await self._vault.unlock(passphrase)
            except LockedError:
                complaint = "That passphrase is wrong."
        raise _still_locked(f"the passphrase was wrong {PASSPHRASE_TRIES} times")


def _still_locked(why: str) -> CredError:
    hint = "try again, or run: omnigraph-cred unlock"
    return CredError("locked", f"the vault is locked: {why}", hint)
