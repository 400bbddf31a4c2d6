"""What an operation is given, and the table of operations."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import trio

from omnigraph_credd.config.merge import Config
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.gate.connection import GateConnection
from omnigraph_credd.host.caller import Caller, Peer
from omnigraph_credd.host.locks import run_until
from omnigraph_credd.leases.lease import GrantedLease
from omnigraph_credd.logins.servers import ServerChanges
from omnigraph_credd.logins.sign_in import SignIn
from omnigraph_credd.wire import frames, op
from omnigraph_credd.wire.messages import Reply, Request

T = TypeVar("T")


@dataclass(slots=True)
class Session:
    """One connection. What it opened ends with it, however it ends."""

    socket: socket.socket
    peer: Peer
    cleanup: contextlib.ExitStack[bool | None] = field(default_factory=contextlib.ExitStack)
    sign_in: SignIn | None = None
    sign_in_cleanup: contextlib.ExitStack[bool | None] = field(default_factory=contextlib.ExitStack)
    gate: GateConnection | None = None
    lease: GrantedLease | None = None
    sending: trio.Lock = field(default_factory=trio.Lock)
    """Taken only on a lease's connection, where several tasks may have a reply to send."""

    def tell(self, request_id: object, reason: str, seconds: float | None) -> None:
        """The frame is so short that a Unix socket takes all of it or, if it is full, none."""
        frame = {"id": request_id, "notice": reason} | ({"seconds": seconds} if seconds else {})
        with contextlib.suppress(OSError):
            self.socket.send(frames.encode_reply(frame))

    async def while_connected(self, work: Callable[[], Awaitable[T]]) -> T | None:
        """Run `work`. None if the client left, or spoke out of turn, before it was done."""
        return await run_until(lambda: trio.lowlevel.wait_readable(self.socket), work)


@dataclass(slots=True)
class Call:
    services: Services
    session: Session
    caller: Caller

    async def load_config(self, request: Request[Reply]) -> Config:
        loader = self.services.loader
        return await loader.load_for(self.caller, request.config, with_project=request.project)

    @property
    def server_changes(self) -> ServerChanges:
        services = self.services
        return ServerChanges(services.loader, services.stores, services.grants, self.caller)


class Operation(NamedTuple):
    request: type[Request[Any]]
    run: Callable[[Call, Any], Awaitable[Mapping[str, object]]]
    audited: bool
    reply_may_be_long: bool
    """Whether its reply grows with what is stored or configured."""


OPERATIONS: dict[str, Operation] = {}

Fields = TypeVar("Fields", bound=Mapping[str, object])
Handler = Callable[[Call, Any], Awaitable[Fields]]


def operation(
    request: type[Request[Fields]], *, audited: bool = True, reply_may_be_long: bool = False
) -> Callable[[Handler[Fields]], None]:
    """Have a function answer `request`. mypy checks that it returns that request's reply."""

    def register(run: Handler[Fields]) -> None:
        name = op.name_of(request.__name__)
        OPERATIONS[name] = Operation(request, run, audited, reply_may_be_long)

    return register
