"""Logging out. Neither a broken config, a locked store nor a provider that is down prevents it."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.scalars import check_name, is_name
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.logins import naming
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.methods.binding import is_bound_to
from omnigraph_credd.methods.oauth.grants import Grants
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.change import HeldKey, changing, purge_stale_copies
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import EraseReply


async def log_out(
    name: str, loader: Loader, stores: Stores, grants: Grants, caller: Caller
) -> EraseReply:
    caller.noted["server"] = check_name(name)
    try:
        declared = (await loader.load_operator(caller)).operator.servers.by_name
    except CredError:
        declared = {}
    server = declared.get(name)
    async with changing(stores, name, caller) as held:
        sign_in = await _stored_sign_in(held, server, caller)
        # This may need more of the caller's variables, so it comes before anything is removed.
        network = grants.prepare_to_revoke(server, caller) if sign_in else None
        erased = await held.remove()
    if server and server.former_name:
        erased |= await _remove_former_login(server.former_name, server, stores, caller)
    if not (erased or server):
        naming.warn_of_near_miss(name, declared, caller)
    revoked = None
    if sign_in and network:
        try:
            revoked = await grants.revoke(sign_in, server, network, caller)
        except CredError as error:
            revoked = False
            caller.warn(f"erased here, but not revoked at the provider: {error.message}")
    grants.drop(name)
    return {"server": name, "erased": erased, "revoked": revoked}


async def log_out_of_all(
    log_out_of: Callable[[str], Awaitable[object]], stores: Stores, caller: Caller
) -> None:
    """Unlike one logout, it needs its stores open: nobody may come back to remove a stale copy."""
    caller.environment()  # Revoking may need any variable, and asking later would start over.
    for store in (await stores.record()).stores_with_copies():
        await stores.by_name[store].check_reachable(caller)
        await purge_stale_copies(stores, store, caller, may_prompt=True)
    for key in sorted(await stores.locations()):
        if is_name(key):
            await log_out_of(key)
        else:
            async with changing(stores, key, caller) as held:
                await held.remove()
    caller.noted.pop("server", None)


async def _remove_former_login(name: str, server: Server, stores: Stores, caller: Caller) -> bool:
    """If it stayed, the renamed target would take it over at its next use."""
    try:
        async with changing(stores, name, caller) as held:
            found = await held.find()
            return bool(found and is_bound_to(found.entry, server)) and await held.remove()
    except CredError as error:
        caller.warn(f"a login may remain under its former name '{name}': {error.message}")
        return False


async def _stored_sign_in(held: HeldKey, server: Server | None, caller: Caller) -> Entry | None:
    if server and method_of(server) != "oauth":
        return None
    try:
        found = await held.find()
    except CredError:
        if server:
            caller.warn("the sign-in could not be read, so it was not revoked")
        return None
    return found.entry if found and found.entry.issuer and found.entry.token else None
