"""What an operation is given, and the table of operations."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import msgspec
import trio

from omnigraph_credd.config.locate import Choice
from omnigraph_credd.config.merge import Config
from omnigraph_credd.daemon.audit import Peer
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message

if TYPE_CHECKING:
    from omnigraph_credd.daemon.ops.gate import OpenGate
    from omnigraph_credd.daemon.ops.login import SignIn

T = TypeVar("T")


class Request(msgspec.Struct, kw_only=True):
    """The fields that any request may carry."""

    cwd: str | None = None
    env: dict[str, str | None] = {}
    more_env: bool = False
    interactive: bool = False
    config: str | None = None
    project: bool = True

    def __repr__(self) -> str:
        return type(self).__name__


class TargetRequest(Request, kw_only=True):
    server: str | None = None
    graph: str | None = None
    profile: str | None = None
    branch: str | None = None
    snapshot: str | None = None

    def __post_init__(self) -> None:
        # A script's unset variable must not select the default server, graph or branch.
        if "" in (self.server, self.graph, self.profile, self.branch, self.snapshot, self.config):
            raise CredError(
                "usage",
                "a server, graph, profile, branch, snapshot or config is empty",
                "name it, or leave it out",
            )

    @property
    def choice(self) -> Choice:
        return Choice(self.server, self.graph, self.profile, self.branch, self.snapshot)


@dataclass(slots=True)
class Session:
    """One connection. What it opened ends with it, however it ends."""

    socket: socket.socket
    peer: Peer
    cleanup: contextlib.ExitStack[bool | None] = field(default_factory=contextlib.ExitStack)
    sign_in: SignIn | None = None
    gate: OpenGate | None = None

    async def while_connected(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work`, and give it up if the client leaves or speaks out of turn."""
        outcome: list[T] = []
        error: CredError | None = None

        async def watch() -> None:
            await trio.lowlevel.wait_readable(self.socket)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            try:
                outcome.append(await work())
            except CredError as failure:
                error = failure
            nursery.cancel_scope.cancel()
        if not outcome:
            raise error or CredError("login_required", "the sign-in was cancelled", "log in again")
        return outcome[0]


@dataclass(slots=True)
class Call:
    services: Services
    session: Session
    caller: Caller
    noted: dict[str, str | None] = field(default_factory=dict)
    """For the audit log: server, source, url. Only what the daemon itself resolved goes here."""

    async def load_config(self, request: Request) -> Config:
        if not request.project:
            return await self.services.loader.load_operator(self.caller)
        return await self.services.loader.load(self.caller, request.config)


class Operation(NamedTuple):
    request: type[Request]
    run: Callable[[Call, Any], Awaitable[Message]]
    audited: bool


OPERATIONS: dict[str, Operation] = {}

R = TypeVar("R", bound=Request)
Handler = Callable[[Call, R], Awaitable[Message]]


def operation(request: type[R], *, audited: bool = True) -> Callable[[Handler[R]], Handler[R]]:
    """Make a function the operation of the same name."""

    def register(run: Handler[R]) -> Handler[R]:
        OPERATIONS[run.__name__] = Operation(request, run, audited)
        return run

    return register
