"""One more process on a gate's port. Its standard input is its channel to the gate's leader."""

from __future__ import annotations

import functools
import itertools
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING

import trio

from omnigraph_cred.gate import server_tls
from omnigraph_cred.gate.channel import Channel
from omnigraph_cred.gate.link import NOT_OPEN, DaemonLink, join_gate
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.gate.server import GateServer
from omnigraph_cred.relay import logs
from omnigraph_cred.relay.http_server import HttpServer
from omnigraph_cred.relay.limits import BodySize, EndTurn, no_turn
from omnigraph_credd.wire import VERSION, op
from omnigraph_credd.wire.errors import CredError, describe_bug

if TYPE_CHECKING:
    from omnigraph_credd.wire.frames import Unpacked


_REPORT_SECONDS = 0.1


class _Counts:
    """What the leader has yet to be told, for its metrics."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._requests: list[tuple[int, float]] = []
        self._decisions: list[tuple[str | None, str]] = []

    def request(self, status: int, seconds: float) -> None:
        self._requests.append((status, seconds))

    def decision(self, action: str | None, outcome: str) -> None:
        self._decisions.append((action, outcome))

    def report(self) -> None:
        if self._requests or self._decisions:
            self._channel.send("counts", requests=self._requests, decisions=self._decisions)
            self._requests, self._decisions = [], []

    async def keep_reporting(self) -> None:
        while True:
            await trio.sleep(_REPORT_SECONDS)
            self.report()


class _LeadersTurns:
    """The leader counts the turns of the whole gate."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._numbers = itertools.count()
        self._waiting: dict[int, trio.MemorySendChannel[bool]] = {}
        self._is_leader_gone = False

    async def take(self, actor: str | None, size: BodySize) -> EndTurn:
        number = next(self._numbers)
        self._waiting[number], answer = trio.open_memory_channel[bool](1)
        self._channel.send("take", number=number, actor=actor, size=size)

        def end_turn() -> None:
            self._waiting.pop(number, None)
            self._channel.send("done", number=number)

        try:
            if self._is_leader_gone or not await answer.receive():
                raise no_turn()
        except BaseException:
            end_turn()
            raise
        return end_turn

    def answer(self, number: int, is_granted: bool) -> None:
        waiting = self._waiting.pop(number, None)
        if waiting:
            waiting.send_nowait(is_granted)

    def refuse_all(self) -> None:
        self._is_leader_gone = True
        for number in list(self._waiting):
            self.answer(number, is_granted=False)


class _Worker(GateServer):
    """The leader logs what happens to the gate as a whole, so a worker keeps quiet about that."""

    def __init__(
        self, options: GateOptions, link: DaemonLink, http_server: HttpServer, channel: Channel
    ) -> None:
        self._gate_id = link.opened["gate"]
        self._channel = channel
        self._counts = _Counts(channel)
        self._leaders_turns = _LeadersTurns(channel)
        self._stop = trio.Event()
        self._http_server = http_server
        recorder = self._counts if options["metrics_bind"] else None
        super().__init__(options, link, self._leaders_turns, recorder)

    def next_link(self, warn: Callable[[str], None]) -> DaemonLink:
        return join_gate(self._gate_id, warn)

    def on_linked(self, *, was_away: bool) -> None:
        self._channel.send("joined", gate=self.link.opened["gate"])

    def on_away(self) -> None:
        pass

    def on_health(self, health: op.GateHealthReply, *, has_changed: bool) -> None:
        pass

    async def run(self) -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as talking, trio.open_nursery() as nursery:
                self.start(nursery)
                talking.start_soon(self._follow_leader, nursery)
                nursery.start_soon(self._stop_on, signals)
                if self.recorder:
                    nursery.start_soon(self._counts.keep_reporting)
                self.on_linked(was_away=False)
                await self.serve(self._http_server, self._stop)
                self._counts.report()
                self._channel.finish()
                nursery.cancel_scope.cancel()

    async def _stop_on(self, signals: AsyncIterator[int]) -> None:
        """systemd may signal every process of a unit. A reload is the leader's to begin."""
        async for number in signals:
            if number != signal.SIGHUP:
                self._stop.set()

    async def _follow_leader(self, nursery: trio.Nursery) -> None:
        await self._channel.run(functools.partial(self._obey, nursery))
        self._leaders_turns.refuse_all()
        self._stop.set()

    def _obey(self, nursery: trio.Nursery, message: Unpacked) -> None:
        if message["kind"] == "turn":
            self._leaders_turns.answer(message["number"], message["is_granted"])
        elif message["kind"] == "show":
            self._http_server.tls = server_tls.context_for(message["pems"])
            self._channel.send("shown")
        elif message["kind"] == "stop":
            self._stop.set()
        elif not nursery.cancel_scope.cancel_called:
            self._gate_id = message["gate"]
            nursery.start_soon(self._join)

    async def _join(self) -> None:
        try:
            await self.relink(lambda: self.next_link(self.warn_once))
        except CredError as error:
            if error.code != NOT_OPEN:
                logs.warn(str(error))
            self.unlink()  # It must not go on with rules that the leader has given up.


async def _first_link(channel: Channel, start: Unpacked) -> DaemonLink | None:
    """None if it is told to stop first. The leader may replace its gate while this one starts."""
    while (message := await channel.receive()) and message["kind"] != "stop":
        if message["kind"] == "show":
            start["pems"] = message["pems"]
            channel.send("shown")
            continue
        try:
            return join_gate(message["gate"], logs.warn)
        except CredError as error:
            if error.code != NOT_OPEN:
                raise
    return None


async def _work() -> None:
    channel = Channel(socket.socket(fileno=0))
    start = await channel.receive()
    if start is None:
        return
    if start["version"] != VERSION:
        raise CredError("unavailable", "another release has been installed", "restart the gate")
    with logs.shared(start["log_lock"]):
        link = await _first_link(channel, start)
        if link is None:
            return
        options: GateOptions = start["options"]
        http_server = HttpServer(
            start["address"],
            server_tls.context_for(start["pems"]),
            listening=socket.socket(fileno=start["listening"]),
            processes=options["workers"],
        )
        await _Worker(options, link, http_server, channel).run()


def main() -> int:
    try:
        trio.run(_work)
    except CredError as error:
        logs.warn(f"a worker cannot serve: {error}")
        return 1
    except Exception as error:
        logs.write("error", message=describe_bug(error))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
