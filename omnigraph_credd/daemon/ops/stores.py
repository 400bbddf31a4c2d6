"""Secrets at rest: the vault's passphrase, locking, and moving between stores."""

from __future__ import annotations

from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.logins import move, unlocking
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
    return {"unlocked": await unlocking.unlock(passphrase, loader, stores, call.caller)}


@operation(messages.Lock)
async def lock(call: Call, request: messages.Lock) -> messages.LockReply:
    services = call.services
    await services.grants.settle(call.caller)
    services.forget()
    await services.stores.keychain.tidy()
    return {"locked": True}


@operation(messages.Move)
async def move_credentials(call: Call, request: messages.Move) -> messages.MoveReply:
    moved = await move.move(request.names, request.to, call.services.stores, call.caller)
    return {"to": request.to, "moved": moved}
