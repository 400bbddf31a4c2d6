"""The gate's one connection to the daemon, shared by all its requests.

Admission slots belong to the connection: if the gate dies, the daemon takes them back.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import trio

from omnigraph_cred._connection import Connection, request_for
from omnigraph_cred._verifier import check_no_looser
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.credentials import TargetCredentialSource
from omnigraph_cred.relay.pipeline import Pipeline
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import RESTART, CredError

Fields = ParamSpec("Fields")
Question = tuple[str | None, str | None, tuple[Need, ...]]
"""A token, a graph, and what is needed there."""

_PULSE_SECONDS = 1
_DAEMON_SECONDS = 5
_MAX_VERDICTS = 256
NOT_OPEN = "bad_request"
"""The code with which `join_gate` fails if the leader has yet to tell of a newer gate."""


def away() -> Refusal:
    return Refusal(
        503, "the gate's daemon is away, or cannot load its config", ("retry-after", "1")
    )


def open_gate(
    options: GateOptions, warn: Callable[[str], None], earlier: op.EarlierGate | None = None
) -> DaemonLink:
    """Blocks, and raises `CredError`."""
    with contextlib.closing(Connection(warn)) as connection:
        opened = connection.call(
            op.GateOpen,
            upstream=options["upstream"],
            config=options["config"],
            graph=options["graph"],
            cluster=options["cluster"],
            unauthenticated=options["unauthenticated"],
            flat_upstream=options["flat_upstream"],
            actor_tokens=options["actor_tokens"],
            forward_static_tokens=options["forward_static_tokens"],
            upstream_decides=options["upstream_decides"],
            no_reads_without_policy=options["no_reads_without_policy"],
            earlier=earlier,
        )
        check_no_looser(opened, earlier)
        check_no_reads(opened, options["no_reads_without_policy"])
        return DaemonLink(connection, opened)


def check_no_reads(opened: op.GateOpenReply, was_asked: bool) -> None:
    """An older daemon ignores the flag, and would let every token read."""
    if was_asked and not opened.get("no_reads_without_policy"):
        message = "the running daemon is too old to know --no-reads-without-policy"
        raise CredError("unavailable", message, RESTART)


def join_gate(gate_id: str, warn: Callable[[str], None]) -> DaemonLink:
    """A link to the gate that another process has opened. Blocks, and raises `CredError`."""
    with contextlib.closing(Connection(warn)) as connection:
        return DaemonLink(connection, connection.call_bare(op.GateJoin, gate=gate_id))


class DaemonLink:
    def __init__(self, connection: Connection, opened: op.GateOpenReply) -> None:
        """Takes over the connection's socket."""
        self.opened = opened
        self._pipeline = Pipeline(connection, self._give_back)
        self._verdicts: dict[Question, tuple[float, op.Decided]] = {}
        self.last_graphs = self.opened["graphs"]
        """As the daemon last told of them, whether in a verdict or in a health report."""

    @property
    def is_up(self) -> bool:
        return self._pipeline.is_up

    @property
    def as_earlier(self) -> op.EarlierGate:
        """For the next link, so that the daemon does not open a looser gate than this one."""
        return {"source": self.opened["source"], "graphs": self.last_graphs}

    @property
    def upstream(self) -> op.GateUpstream:
        """A gate that listens always has one. The library's, which only verifies, has none."""
        assert self.opened["upstream"] is not None
        return self.opened["upstream"]

    @property
    def first_graph_url(self) -> str:
        return str(next(iter(self.opened["graphs"].values()))["url"])

    def credential_source(
        self, options: GateOptions, warn: Callable[[str], None], file_use: op.FileUse = "finished"
    ) -> TargetCredentialSource:
        """No project file has a say in it, so none that changes later can take the gate down."""
        return TargetCredentialSource(
            {"server": options["upstream"], "project": False},
            self.upstream["server"],
            warn,
            sends_token=not options["actor_tokens"],
            file_use=file_use,
        )

    async def ask(
        self,
        operation: Callable[Fields, op.Request[op.Reply]],
        *_: Fields.args,
        **fields: Fields.kwargs,
    ) -> op.Reply:
        """Raises 503 if there is no answer."""
        envelope = await self._pipeline.ask(request_for(operation, fields))
        if envelope and envelope["ok"]:
            reply: op.Reply = envelope
            return reply
        if envelope and envelope["error"]["code"] == "unknown_graph":
            # It stopped being served a moment ago, and the next health report will say so.
            raise Refusal(404, "graph not found")
        raise away()

    async def verify(
        self, question: Question, admit: int | None
    ) -> op.Unauthenticated | op.Decided:
        """A busy caller asks the same thing hundreds of times a second, so a verdict is reused.

        The daemon says for how long. A write that is to be admitted is always put to it.
        """
        now = trio.current_time()
        until, known = self._verdicts.get(question, (-math.inf, None))
        if known and now < until and self.is_up and admit is None:
            return known
        token, graph, needs = question
        asked = tuple(need.as_fields() for need in needs)
        reply = await self.ask(op.Verify, token=token, graph=graph, needs=asked, admit=admit)
        if reply["outcome"] != "unauthenticated":
            self.last_graphs = reply.get("graphs", self.last_graphs)
            if len(self._verdicts) >= _MAX_VERDICTS:
                self._verdicts.clear()
            if "holds_for" in reply:
                self._verdicts[question] = now + reply["holds_for"], reply
        return reply

    def close(self) -> None:
        """For one that is never run."""
        self._pipeline.close()

    def release(self, slot: int) -> None:
        self._pipeline.tell(request_for(op.Release, {"slot": slot}))

    async def run(self, on_health: Callable[[op.GateHealthReply], None]) -> None:
        """Returns when the daemon is gone, or has stopped answering."""

        async def take_pulse() -> None:
            request = request_for(op.GateHealth, {})
            while True:
                health = await self._pipeline.ask_unless_silent(request, _DAEMON_SECONDS)
                if not (health and health["ok"]):
                    return
                on_health(health)
                self._verdicts.clear()  # So that no caller's token lingers here.
                await trio.sleep(_PULSE_SECONDS)

        await self._pipeline.run(take_pulse)

    def _give_back(self, reply: dict[str, Any]) -> None:
        """A slot that was granted to a request that has meanwhile ended."""
        if "slot" in reply:
            self.release(reply["slot"])
