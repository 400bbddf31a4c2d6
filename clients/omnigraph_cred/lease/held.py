"""A lease from its opening to its summary, for whichever program holds it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from dataclasses import dataclass

import trio

from omnigraph_cred._connection import Connection
from omnigraph_cred.child import environment
from omnigraph_cred.lease.connection import LeaseConnection
from omnigraph_cred.lease.relay import LeaseRelay
from omnigraph_cred.lease.summary import Summary
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.loopback import LoopbackListener
from omnigraph_cred.relay.route import NetworkRoute
from omnigraph_credd.conventions.network import NetworkSettings
from omnigraph_credd.conventions.releases import MCP_BRANCH, MCP_GRAPH
from omnigraph_credd.conventions.variables import LEASE_ID, LEASE_TARGET
from omnigraph_credd.core.endpoint import read_url
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_SUMMARY_SECONDS = 15
_SHOWN_WORDS, _SHOWN_LENGTH = 32, 200
# These would name another graph or branch than the lease's.
_DROPPED = ("OMNIGRAPH_PROFILE", MCP_GRAPH, MCP_BRANCH, LEASE_TARGET)


@dataclass(frozen=True, slots=True, kw_only=True)
class LeaseRequest:
    target: op.TargetFields
    write: str | None
    queries: tuple[str, ...]
    stored_only: bool
    duration: str | None


@contextlib.contextmanager
def without_groups() -> Iterator[None]:
    """A nursery wraps its block's error in a group. This raises the first error as it is."""
    try:
        yield
    except BaseExceptionGroup as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from None


class HeldLease:
    def __init__(
        self,
        request: LeaseRequest,
        daemon: Connection,
        command: tuple[str, ...],
        *,
        listener: LoopbackListener | None = None,
        env: Mapping[str, str] = os.environ,
        omnigraph: str | None = None,
        is_resumable: bool = False,
        resumes: str | None = None,
        warn: Callable[[str], None] | None = None,
    ) -> None:
        """Opens it, which blocks. It takes over `daemon`, and has to be `running` next.

        `command` is what `leases` shows. A `command` source is run with `env`. The config in
        `opened` suits the release of the program `omnigraph`. Without `warn`, warnings wait for
        the summary, as they must while the screen belongs to a command.
        """
        self._request = request
        self.listener = listener or LoopbackListener()
        try:
            self.opened = daemon.call(
                op.LeaseOpen,
                proxy_url=self.listener.url,
                proxy_token=self.listener.token,
                command=tuple(word[:_SHOWN_LENGTH] for word in command[:_SHOWN_WORDS]),
                omnigraph=omnigraph,
                write=request.write,
                queries=request.queries,
                stored_only=request.stored_only,
                duration=request.duration,
                is_resumable=is_resumable,
                resumes=resumes,
                **request.target,
            )
            if request.stored_only and not self.opened["scope"].get("stored_only"):
                message = "the running daemon is too old to limit a lease to stored queries"
                raise CredError("unavailable", message, "run: omnigraph-cred daemon restart")
            route = NetworkRoute.to(read_url(self.opened["root"]), NetworkSettings(env))
            self.connection = LeaseConnection(self.opened, daemon, env, warn)
        except BaseException:
            daemon.close()
            self.listener.http_server.socket.close()
            raise
        self.id = self.connection.id
        self.url = self.listener.url_for(self.opened["url"], self.opened["root"])
        self._relay = LeaseRelay(self.listener, self.connection, route)
        self.serve_on = self._relay.serve_on
        self.branch = self._relay.branch
        self.summary: Summary
        """It is there once `running` has ended without an error."""

    @property
    def announcement(self) -> str:
        allowed, until = self.opened["scope"]["text"], self.opened["expires_at"]
        return f"Lease {self.id} allows {allowed}, until {until}."

    def variables(self) -> dict[str, str]:
        """Those by which a program finds the lease, on any machine."""
        variables = environment.server_variables(self.url, self.listener.token)
        variables |= self.opened["variables"] | {LEASE_ID: self.id}
        if self.branch:
            variables[LEASE_TARGET] = self.branch.target
        return variables

    def child_environment(self) -> dict[str, str]:
        """All the variables of a child of this process, which hold no real token."""
        opened = self.opened
        inherited = environment.without_tokens(opened, opened["withheld"], opened["credential"])
        env = {name: value for name, value in inherited.items() if name not in _DROPPED}
        return (
            env
            | environment.proxy_variables(self.url, self.listener.token, for_agent=True)
            | self.variables()
        )

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Serves the lease's requests during the block, and then ends it."""
        with without_groups(), contextlib.closing(self), contextlib.closing(self._relay):
            async with trio.open_nursery() as connected:
                connected.start_soon(self.connection.run)
                try:
                    async with trio.open_nursery() as serving:
                        serving.start_soon(self._relay.serve)
                        yield
                        serving.cancel_scope.cancel()
                finally:
                    reason = await self._end()
                self.summary = await self._sum_up(reason)
                connected.cancel_scope.cancel()

    def close(self) -> None:
        """The daemon ends a lease whose connection has closed. A child of a fork may call this."""
        self.listener.http_server.socket.close()
        self.connection.close()

    async def _end(self) -> str:
        """Returns why the lease has ended."""
        try:
            return (await self.connection.ask(op.LeaseClose))["reason"]
        except Refusal:
            return self.connection.reason

    async def _sum_up(self, reason: str) -> Summary:
        branch, tally = self.branch, self._relay.tally
        commits, unpublished = None, []
        if branch and tally.writes:
            with trio.move_on_after(_SUMMARY_SECONDS):
                commits = await branch.unmerged()
                unpublished = await self._relay.graph.unpublished_on(branch.name)
        return Summary(
            opened=self.opened,
            reason=reason,
            tally=tally,
            commits=commits,
            unpublished=unpublished,
            target=branch.target if branch else None,
            config=self._request.target.get("config"),
            warnings=self.connection.warnings,
        )
