"""Operations on the daemon itself."""

from __future__ import annotations

import os
from pathlib import Path

import trio

from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.wire import VERSION, messages
from omnigraph_credd.wire.errors import RESTART, CredError


@operation(messages.Hello, audited=False)
async def hello(call: Call, request: messages.Hello) -> messages.HelloReply:
    return {"is_stopping": await _makes_way(call, request), "pid": os.getpid()}


async def _makes_way(call: Call, request: messages.Hello) -> bool:
    """Whether the daemon is out of date, and stops for this client to start another."""
    services = call.services
    outdated = services.install.how_outdated(request.version, call.session.peer.pid)
    if outdated is None:
        return False
    unstored = services.grants.why_unstored()
    if unstored:
        call.caller.warn(f"{outdated}, and is kept because {unstored}")
        return False
    if not _is_same_folder(request.home, services.home):
        # The client's next daemon would serve its own home, on this home's socket.
        call.caller.warn(f"{outdated}; with OMNIGRAPH_HOME={services.home}, {RESTART}")
        return False
    loss = await services.what_a_restart_loses(call.caller)
    obstacle = loss or services.install.why_not_replaceable(request.may_start)
    if obstacle:
        call.caller.warn(f"{outdated}, and is kept because {obstacle}; {RESTART}")
    # Another client's request must not be cut short. The next `hello` will find the daemon idle.
    is_stopping = obstacle is None and services.requests_running <= 1
    if is_stopping:
        _stop(call)
    return is_stopping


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
    grants = call.services.grants
    if grants.why_unstored():
        await grants.settle(call.caller)
    unstored = grants.why_unstored()
    if unstored:
        hint = f"{unstored.hint}; or, to give that sign-in up, run: kill {os.getpid()}"
        raise CredError(unstored.code, f"the daemon was not stopped: {unstored.message}", hint)
    _stop(call)
    return {"pid": os.getpid()}


def _is_same_folder(theirs: bytes, ours: Path) -> bool:
    try:
        return os.path.samefile(theirs, ours)
    except (OSError, ValueError):
        return False


def _stop(call: Call) -> None:
    # This copy is never closed, so the client sees the end of the stream when the process is gone.
    os.dup(call.session.socket.fileno())
    call.services.stopping.set()


@operation(messages.Audit, audited=False, reply_may_be_long=True)
async def audit(call: Call, request: messages.Audit) -> messages.AuditReply:
    log = call.services.audit
    log.end_series()
    return {"records": await trio.to_thread.run_sync(log.tail, request.limit, request.server)}
