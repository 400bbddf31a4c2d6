"""Unlocks the vault for a caller that has a display and no terminal, such as an IDE.

There is one dialog at a time. Callers that come while it is open share its outcome, so a person
who cancels is not asked again for each of them.
"""

from __future__ import annotations

import trio

from omnigraph_credd.host import dialog
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.locks import Shared
from omnigraph_credd.stores.vault import VaultStore
from omnigraph_credd.wire import DIALOG_SECONDS, PASSPHRASE_TRIES
from omnigraph_credd.wire.errors import CredError, LockedError
from omnigraph_credd.wire.text import printable


class VaultDialog:
    def __init__(self, vault: VaultStore) -> None:
        self._vault = vault
        self._open: Shared[None] = Shared()

    async def unlock(self, caller: Caller, asker: str) -> None:
        """`asker` says in words which program wants it."""
        window = dialog.for_caller(caller)
        text = printable(f"Enter the passphrase of your OmniGraph vault, for {asker}.")
        caller.notices.tell("Waiting for the vault's passphrase: enter it in the dialog.")
        await self._open.run(None, lambda: self._until_unlocked(window, text))

    async def _until_unlocked(self, window: dialog.Dialog, text: str) -> None:
        """If the vault is unlocked at a terminal meanwhile, the dialog closes by itself."""
        failure = _still_locked(f"its dialog was not answered within {DIALOG_SECONDS} s")

        async def ask() -> None:
            nonlocal failure
            try:
                await self._ask(window, text)
            except CredError as error:
                failure = error  # Raised in here, it would come out wrapped in a group.
            nursery.cancel_scope.cancel()

        if self._vault.is_unlocked:
            return
        with trio.move_on_after(DIALOG_SECONDS):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(ask)
                await self._vault.next_unlock.wait()
                nursery.cancel_scope.cancel()
        if not self._vault.is_unlocked:
            raise failure

    async def _ask(self, window: dialog.Dialog, text: str) -> None:
        complaint = None
        for _ in range(PASSPHRASE_TRIES):
            passphrase = await window.ask(text, complaint)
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
