"""Turning `query`, `mutate` and `alias` into an HTTP request."""

from __future__ import annotations

import trio

from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.resolve import queries
from omnigraph_credd.wire import messages


@operation(messages.PrepareQuery, audited=False)
async def prepare_query(call: Call, request: messages.PrepareQuery) -> messages.PrepareQueryReply:
    loader, caller = call.services.loader, call.caller
    config = await call.load_config(request)
    project = loader.project_path(caller, request.config) if request.file is not None else None
    return await trio.to_thread.run_sync(
        queries.prepare, config, request, caller, project, loader.home
    )
