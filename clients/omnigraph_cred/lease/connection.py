"""Our end of a lease. The daemon holds it, for as long as our connection stays open."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import ParamSpec

import trio

from omnigraph_cred._connection import Connection, gone, request_for, unwrap, working_directory
from omnigraph_cred._credential import Credential, read_credential
from omnigraph_cred.lease.log import HoldersLog
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.loopback import CREDENTIAL_TIMEOUT, unauthorized
from omnigraph_cred.relay.pipeline import Pipeline
from omnigraph_credd.core.scope import Scope
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

Fields = ParamSpec("Fields")

# How long the real credential is used before the daemon is asked again.
_CREDENTIAL_SECONDS = 1
_DAEMON_SECONDS = 10
_MAX_WARNINGS = 20
_DAEMON_GONE = "the daemon that held it is gone"


def ended(reason: str | None) -> Refusal:
    return unauthorized(f"this lease has ended: {reason}; ask the user for a new one")


def _unavailable(why: str) -> Refusal:
    return Refusal(503, f"this lease cannot be used: {why}")


async def _finds_a_daemon() -> bool:
    """It has to answer, since a daemon that is dying may still take a connection."""

    def ask() -> None:
        with contextlib.closing(Connection(lambda _: None, start=False)) as connection:
            connection.call_bare(op.Info)

    with trio.move_on_after(_DAEMON_SECONDS), contextlib.suppress(CredError):
        await trio.to_thread.run_sync(ask, abandon_on_cancel=True)
        return True
    return False


def _scope_in(fields: op.ScopeFields) -> Scope:
    return Scope(
        name=fields["graph"] or "",
        server=fields["server"],
        graph=fields["graph"],
        branch=fields["branch"],
        snapshot=fields["snapshot"],
        write=fields["write"],
        queries=tuple(fields["queries"]),
        stored_only=fields.get("stored_only", False),
    )


class LeaseConnection:
    def __init__(
        self,
        opened: op.LeaseOpenReply,
        connection: Connection,
        env: Mapping[str, str],
        warn_at_once: Callable[[str], None] | None = None,
    ) -> None:
        """Takes over the connection that opened it. A `command` source is run with `env`."""
        self.id = opened["lease"]
        self.opened = opened
        self.scope = _scope_in(opened["scope"])
        """It says what to fill in and what to show. Only the daemon's own copy allows anything."""
        self.default_place = Pin(branch=self.scope.branch, snapshot=self.scope.snapshot)
        """For a request that names none. It becomes the lease's own branch once that exists."""
        self.ending: op.LeaseEndReply | None = None
        """None while it runs, and if the daemon went away without a word."""
        self.is_over = trio.Event()
        self.warnings: list[str] = []
        """Those for the summary. Each is there once."""
        self._warn_at_once = warn_at_once
        self.log = HoldersLog(opened.get("log"))
        self.socket_path = connection.path
        self._env = env
        self._pipeline = self._for_waiting = Pipeline(connection)
        if not opened.get("out_of_order"):
            # A daemon of 0.2.0 would answer nothing else while we wait for the lease's end.
            self._for_waiting = Pipeline(Connection(self._warn, start=False))
        self.credentials = CredentialCache(
            lambda _, rejected: trio.from_thread.run(self._ask_credential, rejected),
            self._warn,
            timeout=CREDENTIAL_TIMEOUT,
            keep=_CREDENTIAL_SECONDS,
        )
        self.credentials.remember(opened["url"], read_credential(opened["credential"]))

    def _warn(self, message: str) -> None:
        if message in self.warnings or len(self.warnings) >= _MAX_WARNINGS:
            return
        self.warnings.append(message)
        if self._warn_at_once:
            with contextlib.suppress(OSError):  # Its reader may have left.
                self._warn_at_once(message)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for pipeline in {self._pipeline, self._for_waiting}:
                nursery.start_soon(pipeline.run)
            wait = request_for(op.LeaseWait, {"lease": self.id, "out_of_order": True})
            reply = await self._for_waiting.ask(wait)
            if reply and reply["ok"]:
                self.ending = reply
            self.credentials.forget()
            self.is_over.set()

    @property
    def description(self) -> dict[str, object]:
        """For the program that uses it."""
        opened = self.opened
        return {"lease": self.id, "scope": opened["scope"], "expires_at": opened["expires_at"]}

    def close(self) -> None:
        self._pipeline.close()
        self._for_waiting.close()
        self.log.close()

    @property
    def reason(self) -> str:
        """Why it is over."""
        return self.ending["reason"] if self.ending else _DAEMON_GONE

    @property
    def has_daemon(self) -> bool:
        """Whether the daemon that opened it is still there."""
        return self._pipeline.is_up

    async def refusal_after_end(self) -> Refusal:
        """A daemon that has started since knows of no lease, so waiting for one would not help."""
        went_with_daemon = self.ending is None or self.ending["ended_by"] == "stop"
        if went_with_daemon and not await _finds_a_daemon():
            return _unavailable("the daemon is away")
        return ended(self.reason)

    async def ask(
        self,
        operation: Callable[Fields, op.Request[op.Reply]],
        *_: Fields.args,
        **fields: Fields.kwargs,
    ) -> op.Reply:
        """Raises 503 if there is no answer."""
        request = request_for(operation, fields)
        envelope = await self._pipeline.ask_unless_silent(request, _DAEMON_SECONDS)
        if not (envelope and envelope["ok"]):
            self.log.forget()  # Its last line may be cut short.
        if envelope is None:
            raise _unavailable("the daemon is away")
        if not envelope["ok"]:
            raise _unavailable(envelope["error"]["message"])
        reply: op.Reply = envelope
        return reply

    async def _ask_credential(self, rejected: str | None) -> Credential:
        """A slow source holds up no other question, and not the news of the lease's end."""
        fields = {"lease": self.id, "rejected": rejected, "out_of_order": True}
        caller = {"cwd": working_directory(), "env": dict(self._env)}
        envelope = await self._pipeline.ask(request_for(op.LeaseCredential, fields | caller))
        if envelope is None:
            raise gone()
        return read_credential(unwrap(envelope, self._warn)["credential"])
