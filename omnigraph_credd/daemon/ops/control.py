"""Operations on the daemon itself."""

from __future__ import annotations

import os
from typing import Annotated

import msgspec
import trio

from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.host.clock import timestamp
from omnigraph_credd.wire import VERSION
from omnigraph_credd.wire.frames import Message


class Audit(Request):
    limit: Annotated[int, msgspec.Meta(ge=1)] = 20
    server: str | None = None


@operation(Request, audited=False)
async def info(call: Call, request: Request) -> Message:
    services = call.services
    return {
        "pid": os.getpid(),
        "version": VERSION,
        "socket": str(services.socket),
        "home": str(services.home),
        "started_at": timestamp(services.started_at),
        "vault": services.shelf.vault.state,
    }


@operation(Request)
async def stop(call: Call, request: Request) -> Message:
    # Never closed, so the client sees the end of the stream exactly when the process is gone.
    os.dup(call.session.socket.fileno())
    call.services.stopping.set()
    return {"pid": os.getpid()}


@operation(Audit, audited=False)
async def audit(call: Call, request: Audit) -> Message:
    tail = call.services.audit.tail
    return {"records": await trio.to_thread.run_sync(tail, request.limit, request.server)}
