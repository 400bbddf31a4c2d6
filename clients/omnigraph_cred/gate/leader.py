"""The gate's first process. It serves, takes the signals, and speaks for the whole gate."""

from __future__ import annotations

import os
import signal
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING

import trio

from omnigraph_cred.gate import server_tls
from omnigraph_cred.gate.link import DaemonLink, open_gate
from omnigraph_cred.gate.server import GateServer
from omnigraph_cred.gate.start import Start, check_upstream
from omnigraph_cred.gate.worker_pool import WorkerPool
from omnigraph_cred.relay import logs
from omnigraph_cred.relay.http_server import HttpServer
from omnigraph_cred.relay.limits import OwnTurns
from omnigraph_credd.conventions.system import notify
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    from omnigraph_cred.gate.metrics import Metrics


_STANDARD_STREAMS = (0, 1, 2)
# A gate's turn at a load ends once the body has arrived, so no slow upstream stalls its queue.
_TURN_SECONDS = 10


class Leader(GateServer):
    def __init__(self, start: Start, http_server: HttpServer, metrics: Metrics | None) -> None:
        super().__init__(start.options, start.link, OwnTurns(_TURN_SECONDS), metrics)
        self._http_server = http_server
        self._metrics = metrics
        self._pool = WorkerPool(self.options, http_server, self.turns, metrics)
        self._pool.show(start.pems)
        self._pool.join(self.link.opened.get("gate"))
        self._serial: int | None = None
        self._is_listening = False
        self._unlogged: list[op.InForce] = []
        self._stop = trio.Event()
        self._terminals = list(filter(os.isatty, _STANDARD_STREAMS))

    def next_link(self, warn: Callable[[str], None]) -> DaemonLink:
        return open_gate(self.options, warn, self.link.as_earlier)

    def on_linked(self, *, was_away: bool) -> None:
        self._pool.join(self.link.opened.get("gate"))
        if self._metrics:
            self._metrics.gate_opened()
        if was_away:
            logs.write("reconnected", **self._summary())

    def on_away(self) -> None:
        logs.warn("the daemon is away; requests get 503 until it is back")
        if self._metrics:
            self._metrics.daemon_away()

    def on_health(self, health: op.GateHealthReply, *, has_changed: bool) -> None:
        if has_changed:
            logs.write("graphs", **self._summary())
        if health["bundle_serial"] != self._serial:
            self._serial = health["bundle_serial"]
            logs.write("bundle", serial=self._serial)
        self._unlogged += health.get("in_force", ())
        self._log_in_force()
        if self._metrics:
            self._metrics.health(health)

    def _log_in_force(self) -> None:
        """A script that starts a gate may take its first line that is no warning for the URL."""
        while self._is_listening and self._unlogged:
            logs.write("in_force", **self._unlogged.pop(0))

    async def run(self) -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:
                self.start(nursery)
                nursery.start_soon(self._take_signals, signals, nursery)
                if self._metrics:
                    nursery.start_soon(self._metrics.serve)
                async with trio.open_nursery() as serving:
                    serving.start_soon(self._pool.run)
                    await self._pool.settle()
                    metrics = self._metrics and self._metrics.url
                    logs.write(
                        "listening", url=self._http_server.url, metrics=metrics, **self._summary()
                    )
                    self._is_listening = True
                    self._log_in_force()
                    notify("READY=1")
                    await self.serve(self._http_server, self._stop)
                nursery.cancel_scope.cancel()

    async def _take_signals(self, signals: AsyncIterator[int], nursery: trio.Nursery) -> None:
        async for number in signals:
            # SIGHUP also comes when a terminal closes, and a gate that ran in it then stops.
            has_lost_terminal = not all(map(os.isatty, self._terminals))
            if number == signal.SIGHUP and not has_lost_terminal:
                nursery.start_soon(self._reload)
            elif not self._stop.is_set():
                notify("STOPPING=1")
                logs.write("stopping")
                self._stop.set()
                nursery.start_soon(self._pool.stop)
            elif number != signal.SIGHUP:
                nursery.cancel_scope.cancel()  # A second signal does not wait.

    async def _reload(self) -> None:
        """Either all of the new config and certificate is in force, or none of it."""
        try:
            cert, key = self.options["tls_cert"], self.options["tls_key"]
            pems = await trio.to_thread.run_sync(server_tls.read, cert, key, abandon_on_cancel=True)
            await self.relink(self._checked_link)
        except CredError as error:
            logs.warn(f"the reload failed, so nothing has changed: {error}")
            return
        self._http_server.tls = server_tls.context_for(pems)
        self._pool.show(pems)
        await self._pool.settle()
        logs.write("reloaded", **self._summary())

    def _checked_link(self) -> DaemonLink:
        link = self.next_link(logs.warn)
        try:
            check_upstream(self.options, link, self._http_server.address, self.warn_once)
        except CredError:
            link.close()
            raise
        return link

    def _summary(self) -> dict[str, object]:
        opened, passes_all = self.link.opened, self.options["upstream_decides"]
        states = {name: graph["state"] for name, graph in opened["graphs"].items()}
        return {
            "upstream": self.link.upstream["root"],
            "config": opened["source"],
            "tokens": opened["tokens"],
            "issuers": opened["issuers"],
            "graphs": {} if passes_all else states,
            "actor_tokens": opened.get("actor_tokens"),
            "upstream_decides": passes_all,
            "pids": [os.getpid(), *self._pool.pids],
        }
