"""Listing, trying, removing and renaming the user's own servers."""

from __future__ import annotations

import contextlib

from omnigraph_credd.credentials import trial
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.logins import servers
from omnigraph_credd.reports import whereabouts
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError


@operation(messages.ServerList, audited=False, reply_may_be_long=True)
async def list_servers(call: Call, request: messages.ServerList) -> messages.ServerListReply:
    config = await call.services.loader.load_operator(call.caller)
    return {"servers": whereabouts.rows(config, await call.services.stores.places())}


@operation(messages.TryServer)
async def try_server(call: Call, request: messages.TryServer) -> messages.Empty:
    config = await call.load_config(request)
    await trial.try_server(request.server, config, call.services.finder, call.caller)
    return {}


@operation(messages.ServerRemove)
async def remove(call: Call, request: messages.ServerRemove) -> messages.EraseReply:
    name = request.server
    reply = await call.server_changes.remove(name, lambda: call.services.log_out(name, call.caller))
    await _warn_of_project(call, request, name)
    return reply


@operation(messages.ServerRename)
async def rename(call: Call, request: messages.ServerRename) -> messages.ServerRenameReply:
    old = request.server
    call.services.leases.refuse_while_lent(old)
    await call.server_changes.rename(old, request.to)
    call.services.jobs.drop(old)
    await _warn_of_project(call, request, old)
    return {"server": request.to, "was": old}


async def _warn_of_project(
    call: Call, request: messages.Request[messages.Reply], name: str
) -> None:
    with contextlib.suppress(CredError):
        config = await call.services.loader.inspect(call.caller, request.config)
        servers.warn_if_project_mentions(name, config, call.caller)
