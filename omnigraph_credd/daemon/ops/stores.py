"""Secrets at rest: the vault's passphrase, locking, and moving between stores."""

from __future__ import annotations

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.logins import logout, move, unlocking
from omnigraph_credd.reports import locations
from omnigraph_credd.stores.base import shown_key
from omnigraph_credd.wire import messages


@operation(messages.VaultInit)
async def vault_init(call: Call, request: messages.VaultInit) -> messages.VaultReply:
    loader, stores = call.services.loader, call.services.stores
    await unlocking.create_vault(Secret(request.passphrase), loader, stores, call.caller)
    return {"path": str(stores.vault.path)}


@operation(messages.VaultPasswd)
async def vault_passwd(call: Call, request: messages.VaultPasswd) -> messages.VaultReply:
    loader, stores = call.services.loader, call.services.stores
    old, new = Secret(request.passphrase), Secret(request.new_passphrase)
    await unlocking.change_passphrase(old, new, loader, stores, call.caller)
    return {"path": str(stores.vault.path)}


@operation(messages.Unlock)
async def unlock(call: Call, request: messages.Unlock) -> messages.UnlockReply:
    loader, stores = call.services.loader, call.services.stores
    passphrase = None if request.passphrase is None else Secret(request.passphrase)
    has_to_ask = passphrase is None and stores.vault.needs_passphrase
    if request.dialog and has_to_ask and call.caller.sees_dialogs:
        await _ask_in_dialog(call)
    if request.vault_only:
        await unlocking.unlock_vault(passphrase, loader, stores, call.caller)
        reply: messages.UnlockReply = {"unlocked": ["vault"]}
    else:
        reply = {"unlocked": await unlocking.unlock(passphrase, loader, stores, call.caller)}
    call.services.leases.resumable.set_locked(False)
    return reply


async def _ask_in_dialog(call: Call) -> None:
    """The dialog closes if its caller leaves."""
    caller, peer = call.caller, call.session.peer
    caller.environment()  # This may start the request over, which it cannot do from in there.
    asker = f"{peer.program or 'a program'} (pid {peer.pid})"
    await call.session.while_connected(lambda: call.services.vault_dialog.unlock(caller, asker))


@operation(messages.Lock)
async def lock(call: Call, request: messages.Lock) -> messages.LockReply:
    services = call.services
    await services.grants.settle(call.caller)
    services.forget()
    services.leases.resumable.set_locked(True)
    await services.stores.keychain.tidy()
    still_readable = await locations.readable_after_lock(
        services.loader, services.stores, call.caller
    )
    return {"locked": True, "vault": services.stores.vault.state, "readable": still_readable}


@operation(messages.Stored, audited=False, reply_may_be_long=True)
async def stored(call: Call, request: messages.Stored) -> messages.StoredReply:
    stores = call.services.stores
    stale = sorted(map(shown_key, (await stores.record()).stale))
    return {"stored": await locations.stored(stores), "stale": stale}


@operation(messages.EraseAll)
async def erase_all(call: Call, request: messages.EraseAll) -> messages.Empty:
    services, caller = call.services, call.caller
    await logout.log_out_of_all(
        lambda name: services.log_out(name, caller), services.stores, caller
    )
    return {}


@operation(messages.Move)
async def move_credentials(call: Call, request: messages.Move) -> messages.MoveReply:
    moved = await move.move(request.names, request.to, call.services.stores, call.caller)
    return {"to": request.to, "moved": moved}
