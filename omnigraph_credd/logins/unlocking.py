"""Opening the stores. One that has just been opened is brought in line with the index."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.stores.change import purge_stale_copies
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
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
    record = await stores.record()
    has_stale_items = any("keychain" in places for places in record.stale.values())
    if has_stale_items or "keychain" in record.held.values():
        try:
            await stores.check_reachable("keychain", caller)
            await purge_stale_copies(stores, "keychain", caller, may_prompt=True)
            unlocked.append("keychain")
        except CredError as error:
            if not unlocked:
                raise
            caller.warn(str(error))
    return unlocked


def _acceptable(passphrase: Secret) -> Secret:
    if not passphrase.value.strip():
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
