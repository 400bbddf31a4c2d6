"""Runs a proxy until it is interrupted, or for as long as a command runs."""

from __future__ import annotations

import signal
from collections.abc import Callable, Sequence

import trio

from omnigraph_cred.agent.child import catching_signals, pass_on
from omnigraph_cred.agent.proxy import Proxy


def run(proxy: Proxy, announce: Callable[[], None]) -> None:
    async def serve() -> None:
        stop = trio.Event()
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(proxy.serve, stop)
                announce()
                await anext(aiter(signals))
                stop.set()

    trio.run(serve)


def run_child(proxy: Proxy, command: Sequence[str], env: dict[str, str]) -> int:
    """Serve for as long as `command` runs. Returns its status, negative for a signal."""

    async def serve() -> int:
        with catching_signals() as signals:
            child = await trio.lowlevel.open_process(command, env=env, close_fds=False)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(proxy.serve, trio.Event())
                nursery.start_soon(pass_on, signals, child.send_signal)
                status = await child.wait()
                nursery.cancel_scope.cancel()
        return status

    return trio.run(serve)
