"""The leader's side of its workers: it starts them, replaces the dead, and keeps their counts."""

from __future__ import annotations

import contextlib
import socket
import subprocess
import sys
import tempfile
from typing import TYPE_CHECKING

import trio

from omnigraph_cred.gate.authority import Recorder
from omnigraph_cred.gate.channel import Channel
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.gate.server_tls import Pems
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import logs
from omnigraph_cred.relay.http_server import GRACE_SECONDS, HttpServer
from omnigraph_cred.relay.limits import Turns
from omnigraph_credd.wire import VERSION

if TYPE_CHECKING:
    from omnigraph_credd.wire.frames import Unpacked

# With -P, no module is taken from the working directory.
_COMMAND = (sys.executable, "-P", "-m", "omnigraph_cred.gate.worker")
_RESTART_SECONDS = 1
_JOIN_SECONDS = 30
# A worker that has not exited by then is stuck.
_STOP_SECONDS = GRACE_SECONDS + 5


class _WorkerProcess:
    def __init__(self, channel: Channel, turns: Turns, recorder: Recorder | None) -> None:
        self.channel = channel
        self.joined: str | None = None
        self.has_certificate = True
        self._turns = turns
        self._recorder = recorder
        self._wanted: dict[int, trio.CancelScope] = {}

    async def listen(self) -> None:
        """Until it exits. Its turns end then too."""

        def on_message(message: Unpacked) -> None:
            if message["kind"] == "joined":
                self.joined = message["gate"]
            elif message["kind"] == "shown":
                self.has_certificate = True
            elif message["kind"] == "counts":
                self._count(message)
            elif message["kind"] == "take":
                wanted = self._wanted[message["number"]] = trio.CancelScope()
                nursery.start_soon(self._lend_turn, message, wanted)
            else:
                self._wanted.pop(message["number"]).cancel()

        async with trio.open_nursery() as nursery:
            await self.channel.run(on_message)
            nursery.cancel_scope.cancel()

    def _count(self, counts: Unpacked) -> None:
        assert self._recorder is not None
        for status, seconds in counts["requests"]:
            self._recorder.request(status, seconds)
        for action, outcome in counts["decisions"]:
            self._recorder.decision(action, outcome)

    async def _lend_turn(self, asked: Unpacked, wanted: trio.CancelScope) -> None:
        with wanted, contextlib.ExitStack() as turn:
            try:
                turn.callback(await self._turns.take(asked["actor"], asked["size"]))
            except Refusal:
                self.channel.send("turn", number=asked["number"], is_granted=False)
                return
            self.channel.send("turn", number=asked["number"], is_granted=True)
            await trio.sleep_forever()


class WorkerPool:
    def __init__(
        self, options: GateOptions, http_server: HttpServer, turns: Turns, recorder: Recorder | None
    ) -> None:
        self._options = options
        self._http_server = http_server
        self._turns = turns
        self._recorder = recorder
        self._size = options["workers"] - 1  # The leader serves too.
        self._workers: dict[int, _WorkerProcess] = {}
        self._gate_id: str | None = None
        self._pems: Pems = []
        self._is_stopping = False
        self._running = trio.CancelScope()

    @property
    def pids(self) -> list[int]:
        return list(self._workers)

    async def run(self) -> None:
        """Until all have exited after `stop`. If this is cancelled, they are killed."""
        if not self._size:
            return
        with tempfile.TemporaryFile() as log_lock, logs.shared(log_lock.fileno()), self._running:
            async with trio.open_nursery() as nursery:
                for _ in range(self._size):
                    nursery.start_soon(self._keep_one, log_lock.fileno())

    def join(self, gate_id: str | None) -> None:
        self._gate_id = gate_id
        for worker in self._workers.values():
            worker.channel.send("join", gate=gate_id)

    def show(self, pems: Pems) -> None:
        self._pems = pems
        for worker in self._workers.values():
            worker.has_certificate = False
            worker.channel.send("show", pems=pems)

    async def settle(self) -> None:
        """Wait until each has joined the newest gate, and has the newest certificate."""
        with trio.move_on_after(_JOIN_SECONDS):
            while not (self._is_stopping or self._has_joined()):
                await trio.sleep(0.02)
            return
        logs.warn("not every worker is serving yet")

    async def stop(self) -> None:
        """The workers are told only once the port is closed.

        A caller who is sent away connects again at once. That must be refused, and not be accepted
        by the kernel and then reset.
        """
        self._is_stopping = True
        self._running.deadline = trio.current_time() + _STOP_SECONDS
        await self._http_server.has_closed.wait()
        for worker in self._workers.values():
            worker.channel.send("stop")

    def _has_joined(self) -> bool:
        ready = [w.joined == self._gate_id and w.has_certificate for w in self._workers.values()]
        return ready.count(True) == self._size

    async def _keep_one(self, log_lock: int) -> None:
        while not self._is_stopping:
            try:
                ending = f"ended with status {await self._run_one(log_lock)}"
            except OSError as error:
                ending = f"could not be started: {error.strerror}"
            if not self._is_stopping:
                logs.warn(f"a worker {ending}; another takes its place")
                await trio.sleep(_RESTART_SECONDS)

    async def _run_one(self, log_lock: int) -> int:
        ours, theirs = socket.socketpair()
        start = {"version": VERSION, "options": self._options, "address": self._http_server.address}
        descriptors = {"listening": self._http_server.socket.fileno(), "log_lock": log_lock}
        with ours, theirs:
            # In a session of its own, it hears of Ctrl-C only from us.
            process = await trio.lowlevel.open_process(
                _COMMAND,
                stdin=theirs,
                stdout=subprocess.DEVNULL,
                pass_fds=tuple(descriptors.values()),
                start_new_session=True,
            )
            theirs.close()
            worker = _WorkerProcess(Channel(ours), self._turns, self._recorder)
            worker.channel.send("start", pems=self._pems, **start, **descriptors)
            worker.channel.send("join", gate=self._gate_id)
            if self._is_stopping:
                worker.channel.send("stop")
            self._workers[process.pid] = worker
            try:
                await worker.listen()
                return await process.wait()
            finally:
                del self._workers[process.pid]
                process.kill()
