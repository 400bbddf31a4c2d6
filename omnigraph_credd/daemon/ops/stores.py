"""Secrets at rest: the vault's passphrase, locking, and moving between stores."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.stores.base import StoreName
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message


class Passphrase(Request, kw_only=True):
    passphrase: Secret


class NewPassphrase(Passphrase, kw_only=True):
    new_passphrase: Secret


class Unlock(Request):
    passphrase: Secret | None = None


class Move(Request, kw_only=True):
    to: StoreName
    names: tuple[str, ...] = ()


def _acceptable(passphrase: Secret) -> Secret:
    if not passphrase.value.strip():
        raise CredError("bad_request", "the passphrase is empty", "choose a long one")
    return passphrase


async def _arm_idle_lock(call: Call) -> None:
    with contextlib.suppress(CredError):
        await call.services.loader.load_operator(replace(call.caller, warnings=[]))
        call.services.shelf.vault.lock_after = await call.services.loader.load_lock_after()


@operation(Passphrase)
async def vault_init(call: Call, request: Passphrase) -> Message:
    vault = call.services.shelf.vault
    await call.services.shelf.record()
    await vault.create(_acceptable(request.passphrase))
    await call.services.shelf.adopt([], "vault")
    await call.services.shelf.purge("vault", call.caller)
    await _arm_idle_lock(call)
    return {"path": str(vault.path)}


@operation(NewPassphrase)
async def vault_passwd(call: Call, request: NewPassphrase) -> Message:
    vault = call.services.shelf.vault
    await vault.change_passphrase(request.passphrase, _acceptable(request.new_passphrase))
    await _arm_idle_lock(call)
    return {"path": str(vault.path)}


@operation(Unlock)
async def unlock(call: Call, request: Unlock) -> Message:
    shelf, caller = call.services.shelf, call.caller
    unlocked = []
    if shelf.vault.exists or request.passphrase is not None:
        await shelf.vault.unlock(request.passphrase)
        await _arm_idle_lock(call)
        await shelf.adopt_vault(caller)
        unlocked.append("vault")
    record = await shelf.record()
    if "keychain" in (
        *record.held.values(),
        *(s for stale in record.stale.values() for s in stale),
    ):
        try:
            await shelf.check_reachable("keychain", caller)
            await shelf.purge("keychain", caller)
            unlocked.append("keychain")
        except CredError as error:
            if not unlocked:
                raise
            caller.warn(str(error))
    return {"unlocked": unlocked}


@operation(Request)
async def lock(call: Call, request: Request) -> Message:
    await call.services.grants.settle(call.caller)
    call.services.forget()
    await call.services.shelf.keychain.tidy()
    return {"locked": True}


@operation(Move)
async def move(call: Call, request: Move) -> Message:
    shelf, caller = call.services.shelf, call.caller
    call.noted["source"] = request.to
    await shelf.check_reachable(request.to, caller)
    moved: list[Message] = []
    conflict: CredError | None = None
    for key in request.names or sorted(await shelf.places()):
        try:
            async with shelf.changing(key, caller) as slot:
                source = await slot.move(request.to)
            if source is None:
                raise CredError(
                    "no_credential",
                    "nothing is stored under one of those names",
                    "see: omnigraph-cred status",
                )
        except CredError as error:
            # One credential that cannot move is no reason to leave the others in plain text.
            if not request.names and error.code in ("ambiguous", "no_credential"):
                conflict = conflict or (error if error.code == "ambiguous" else None)
                continue
            if moved:
                caller.warn(f"{len(moved)} moved before this failure; run it again for the rest")
            raise
        if source != request.to:
            moved.append({"name": key, "from": source})
    if request.to == "file":
        caller.warn(f"{shelf.file.path} is plain text")
    elif any(item["from"] == "file" for item in moved):
        caller.warn(
            "stock omnigraph reads only the file, so from now on it gets its token through: "
            "omnigraph-cred exec --server NAME -- omnigraph …"
        )
    if conflict:
        raise CredError(conflict.code, f"{len(moved)} moved, but {conflict.message}", conflict.hint)
    return {"to": request.to, "moved": moved}
