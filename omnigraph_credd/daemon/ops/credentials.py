"""Finding a target, and getting its credential."""

from __future__ import annotations

from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.release import child
from omnigraph_credd.release.chain import packed
from omnigraph_credd.resolve import pins, places, ways
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import NotFoundError


@operation(messages.Get)
async def get(call: Call, request: messages.Get) -> messages.GetReply:
    caller = call.caller
    rejected = None if request.rejected is None else Secret(request.rejected)
    while True:
        config = await call.load_config(request)
        target = ways.by_get(config, request, caller)
        try:
            found = await call.services.chain.release(target, config, caller, rejected=rejected)
            break
        except NotFoundError:
            # Following a rename may change the config, so the target is then found afresh.
            if not await call.server_changes.follow_rename(target.server):
                raise
    caller.is_audited = not child.is_proxys_own_token(found, target, caller)
    return {"credential": packed(found, target)}


@operation(messages.Locate, audited=False)
async def locate(call: Call, request: messages.Locate) -> messages.LocateReply:
    config = await call.load_config(request)
    choice = ways.choice_of(request)
    target = ways.by_flags(config, choice, call.caller)
    server = target.server
    return {
        "target": {
            "server": server.name if server else None,
            "url": str(target.url),
            "graph_url": str(places.on_own_default(config, target).url),
            "root": str(target.root),
            "graph_id": target.graph_id,
            "legacy": target.legacy is not None,
            "method": method_of(server.auth if server else None),
            "ca_file": str(server.ca_file) if server and server.ca_file else None,
            "ca_only": bool(server and server.ca_only),
            "variable": child.main_variable(config, target) if request.for_child else None,
            "token_variables": child.withheld_variables(config),
            "token_prefixes": list(child.WITHHELD_PREFIXES),
            "pins": pins.pins_on(target, config, choice, call.caller),
        }
    }
