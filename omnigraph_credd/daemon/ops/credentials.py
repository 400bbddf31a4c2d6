"""Finding a target, and getting its credential: for a client, a helper or a command."""

from __future__ import annotations

import trio

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.credentials import for_exec, for_helper
from omnigraph_credd.credentials.finder import packed
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.resolve import from_flags, queries, targets
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError, NotFoundError


@operation(messages.Get)
async def get(call: Call, request: messages.Get) -> messages.GetReply:
    caller = call.caller
    rejected = None if request.rejected is None else Secret(request.rejected)
    caller.file_use = request.file_use
    while True:
        config = await call.load_config(request)
        target = targets.by_get(config, request, caller)
        try:
            found = await call.services.finder.find(target, config, caller, rejected=rejected)
            break
        except NotFoundError:
            # Following a rename may change the config, so the target is then found afresh.
            if not await call.server_changes.follow_rename(target.server):
                raise
    caller.is_audited = not for_exec.is_proxys_own_token(found, target, caller)
    return {"credential": packed(found, target)}


@operation(messages.Locate, audited=False)
async def locate(call: Call, request: messages.Locate) -> messages.LocateReply:
    call.caller.file_use = request.file_use
    config = await call.load_config(request)
    if request.file_use == "finished":
        await call.services.note_good_files(call.caller)
    flags = targets.flags_of(request)
    target = targets.by_flags(config, flags, call.caller)
    server = target.server
    return {
        "target": {
            "server": target.server_name,
            "url": str(target.url),
            "graph_url": str(from_flags.on_own_default(config, target).url),
            "root": str(target.root),
            "graph_id": target.graph_id,
            "legacy": target.legacy is not None,
            "method": method_of(server),
            "ca_file": str(server.ca_file) if server and server.ca_file else None,
            "ca_only": bool(server and server.ca_only),
            "variable": for_exec.main_variable(config, target) if request.for_child else None,
            "token_variables": for_exec.withheld_variables(config),
            "token_prefixes": list(for_exec.WITHHELD_PREFIXES),
            "pins": targets.pins_on(target, config, flags, call.caller),
        }
    }


@operation(messages.PrepareQuery, audited=False)
async def prepare_query(call: Call, request: messages.PrepareQuery) -> messages.PrepareQueryReply:
    loader, caller = call.services.loader, call.caller
    config = await call.load_config(request)
    project = loader.project_path(caller, request.config) if request.file is not None else None
    return await trio.to_thread.run_sync(
        queries.prepare, config, request, caller, project, loader.home
    )


@operation(messages.Helper)
async def answer_helper(call: Call, request: messages.Helper) -> messages.HelperReply:
    services, caller = call.services, call.caller
    try:
        config = await services.loader.load_operator(caller)
        renamed = config.operator.servers.by_former_name.get(request.server or "")
        if await call.server_changes.follow_rename(renamed):
            config = await services.loader.load_operator(caller)
        line = await for_helper.answer(request, config, services.finder, services.clock, caller)
    except CredError as error:
        # `omnigraph` hides what a helper says, so `doctor` has to say it later.
        caller.noted.update({"message": error.message, "hint": error.hint})
        raise
    return {"reply": line}


@operation(messages.PrepareExec, audited=False)
async def prepare_exec(call: Call, request: messages.PrepareExec) -> messages.PrepareExecReply:
    config = await call.load_config(request)
    return await for_exec.plan(config, request, call.services.home, call.caller)


@operation(messages.ServerContract, audited=False)
async def server_contract(
    call: Call, request: messages.ServerContract
) -> messages.ServerContractReply:
    """A command lives for one request, so the daemon remembers for it."""
    contracts = call.services.contracts
    if request.learned:
        contracts.remember(request.url, request.version)
    known, version = contracts.recall(request.url)
    return {"known": known, "version": version}
