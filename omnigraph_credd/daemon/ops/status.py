"""What is stored, where, and what each server would get."""

from __future__ import annotations

from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.release import inventory
from omnigraph_credd.wire.frames import Message


class Status(Request):
    server: str | None = None


@operation(Status, audited=False)
async def status(call: Call, request: Status) -> Message:
    services = call.services
    config = await call.load_config(request)
    survey = inventory.Survey(services.shelf, services.chain, services.clock, config, call.caller)
    rows = await survey.servers(request.server)
    return {
        "servers": [row.as_dict() for row in rows],
        "git": [] if request.server else await survey.git_hosts(),
        "vault": services.shelf.vault.state,
    }
