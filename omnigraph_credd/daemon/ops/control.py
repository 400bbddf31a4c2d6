"""Operations on the daemon itself."""

from __future__ import annotations

import os

import trio

from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.wire import VERSION, messages
from omnigraph_credd.wire.text import timestamp


@operation(messages.Info, audited=False)
async def info(call: Call, request: messages.Info) -> messages.InfoReply:
    services = call.services
    return {
        "pid": os.getpid(),
        "version": VERSION,
        "socket": str(services.socket),
        "home": str(services.home),
        "started_at": timestamp(services.started_at),
        "vault": services.stores.vault.state,
    }


@operation(messages.Stop)
async def stop(call: Call, request: messages.Stop) -> messages.StopReply:
    # This copy is never closed, so the client sees the end of the stream when the process is gone.
    os.dup(call.session.socket.fileno())
    call.services.stopping.set()
    return {"pid": os.getpid()}


@operation(messages.Audit, audited=False, reply_may_be_long=True)
async def audit(call: Call, request: messages.Audit) -> messages.AuditReply:
    log = call.services.audit
    log.end_series()
    return {"records": await trio.to_thread.run_sync(log.tail, request.limit, request.server)}
