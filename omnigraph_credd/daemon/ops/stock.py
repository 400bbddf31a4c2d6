"""Serving the `omnigraph` CLI: its credential helper, and commands that run it."""

from __future__ import annotations

from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.release import child, helper
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError


@operation(messages.Helper)
async def answer_helper(call: Call, request: messages.Helper) -> messages.HelperReply:
    services, caller = call.services, call.caller
    try:
        servers = (await services.loader.load_operator(caller)).operator.servers
        await call.server_changes.follow_rename(servers.by_former_name.get(request.server or ""))
        line = await helper.answer(request, services.loader, services.chain, services.clock, caller)
    except CredError as error:
        # `omnigraph` hides what a helper says, so `doctor` has to say it later.
        caller.noted.update({"message": error.message, "hint": error.hint})
        raise
    return {"reply": line}


@operation(messages.PrepareExec, audited=False)
async def prepare_exec(call: Call, request: messages.PrepareExec) -> messages.PrepareExecReply:
    return await child.plan(await call.load_config(request), request, call.caller)


@operation(messages.ServerContract, audited=False)
async def server_contract(
    call: Call, request: messages.ServerContract
) -> messages.ServerContractReply:
    """A command lives for one request, so the daemon remembers for it."""
    contracts = call.services.contracts
    if request.learned:
        contracts.put(request.url, request.version)
    known, version = contracts.recall(request.url)
    return {"known": known, "version": version}
