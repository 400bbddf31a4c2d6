"""Runs a proxy until it is interrupted, or for as long as a command runs."""

from __future__ import annotations

import contextlib
import os
import signal
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from pathlib import Path

import trio

from omnigraph_cred.agent.proxy import Proxy
from omnigraph_credd.wire import address
from omnigraph_credd.wire.releases import MCP_TOKEN

_PASSED_ON = (
    signal.SIGTERM,
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGUSR1,
    signal.SIGUSR2,
)
_WEB_PROXIES = ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY")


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


@contextlib.contextmanager
def variables_for(proxy: Proxy, config: str) -> Iterator[dict[str, str]]:
    """The variables that send a command to the proxy, with a temporary home that has `config`.

    In the user's own home, `omnigraph` would find the real server and perhaps its token.
    """
    with tempfile.TemporaryDirectory(prefix="omnigraph-proxy-", ignore_cleanup_errors=True) as home:
        path = Path(home, "config.yaml")
        path.touch(0o600)
        path.write_text(config, "utf-8")
        has_chosen = address.chosen_home(os.environ.get)
        variables = {
            "OMNIGRAPH_SERVER": proxy.url,
            "OMNIGRAPH_BEARER_TOKEN": proxy.token,
            MCP_TOKEN: proxy.token,
            "OMNIGRAPH_HOME": home,
            address.PROXY_HOME: home,
            address.USER_HOME: address.home_path() if has_chosen else "",
        }
        if any(map(os.environ.get, _WEB_PROXIES)):
            # Other programs would send a request for loopback to the web proxy too.
            exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
            if exempt != "*":
                listed = f"{exempt},127.0.0.1" if exempt else "127.0.0.1"
                variables.update(no_proxy=listed, NO_PROXY=listed)
        yield variables


def run_child(proxy: Proxy, command: Sequence[str], env: dict[str, str]) -> int:
    """Serve for as long as `command` runs. Returns its status, negative for a signal."""

    async def pass_on(signals: AsyncIterator[int], child: trio.Process) -> None:
        async for number in signals:
            # The terminal sends these two to the child itself, and twice would read as insisting.
            if number not in (signal.SIGINT, signal.SIGQUIT) or not _in_foreground():
                child.send_signal(number)

    async def serve() -> int:
        with trio.open_signal_receiver(*_PASSED_ON) as signals:
            child = await trio.lowlevel.open_process(command, env=env, close_fds=False)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(proxy.serve, trio.Event())
                nursery.start_soon(pass_on, signals, child)
                status = await child.wait()
                nursery.cancel_scope.cancel()
        return status

    return trio.run(serve)


def _in_foreground() -> bool:
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
