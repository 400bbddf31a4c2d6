"""The agent proxy: one server on loopback, behind a random token, with its credential added."""

from __future__ import annotations

import hmac
import os
import secrets
import signal
from collections.abc import AsyncIterator, Callable, Sequence

import trio

from omnigraph_cred import _report
from omnigraph_cred.relay.checkpoint import Checkpoint, Denied, Pass
from omnigraph_cred.relay.credentials import Credentials
from omnigraph_cred.relay.front import Exchange, Front
from omnigraph_cred.relay.upstream import Outbound, Upstream, forwardable
from omnigraph_cred.stock import routes
from omnigraph_cred.stock.routes import Need, Refusal
from omnigraph_credd.wire.frames import Message

_READ_ONLY = "this proxy is read-only"
_PASSED_ON = (
    signal.SIGTERM,
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGUSR1,
    signal.SIGUSR2,
)


class Proxy:
    def __init__(self, target: Message, place: Message, port: int, *, read_only: bool) -> None:
        self.front = Front(f"127.0.0.1:{port}")
        self.token = secrets.token_urlsafe(32)
        self._root: str = place["root"]
        self.url = self.front.url + place["url"].removeprefix(self._root)
        self._read_only = read_only
        self._hosts = [
            [f"{host}:{self.front.port}".encode()] for host in ("127.0.0.1", "localhost")
        ]
        # Fixed now, so that a later change of the defaults cannot point it at another server.
        pinned = (
            {"server": place["server"], "project": False}
            if place["server"] and not place["legacy"]
            else target
        )
        self._upstream = Upstream(
            self._root, Credentials(pinned, place["server"], _report.warn, patience=60)
        )
        self._checkpoint = Checkpoint(self, self._upstream)

    async def handle(self, exchange: Exchange) -> None:
        # A web page can reach loopback, under its own name (DNS rebinding) or with an Origin.
        if [
            host.lower() for host in exchange.values(b"host")
        ] not in self._hosts or exchange.values(b"origin"):
            raise Refusal(403, "this proxy takes no request with a foreign Host, or with an Origin")
        exchange.check_framing()
        if not hmac.compare_digest((exchange.token or "").encode(), self.token.encode()):
            raise Refusal(401, "this proxy wants its own token", ("www-authenticate", "Bearer"))
        target = routes.split(exchange.request.target)
        if self._read_only:
            try:
                match = routes.match(exchange.method, target)
            except Refusal as refusal:
                raise (refusal if refusal.status == 400 else Refusal(403, _READ_ONLY)) from None
            if match.route.admitted or match.route.kind == "listing":
                raise Refusal(403, _READ_ONLY)
            if not match.at_root:
                graph = target.segments[:2] if match.graph else []
                return await self._checkpoint.run(
                    exchange, match, None, "/".join((self._root, *graph))
                )
        request = Outbound(
            exchange.method,
            "/".join((self._root, *target.segments)),
            f"?{target.query}" if target.query else "",
            forwardable(exchange.headers),
            await exchange.body(routes.MAX_LOAD),
            is_write=exchange.method not in ("GET", "HEAD"),
        )
        if exchange.method in ("TRACE", "CONNECT"):  # TRACE would echo the real token.
            raise Refusal(405, "method not allowed")
        return await self._upstream.forward(exchange, request)

    async def judge(
        self,
        exchange: Exchange,
        graph: str | None,
        needs: Sequence[Need],
        *,
        admit: int | None = None,
        final: bool = True,
    ) -> Pass:
        for need in needs:
            if need.action not in ("read", "invoke_query"):
                raise Denied(need, _READ_ONLY)
        return Pass()

    def release(self, slot: object) -> None:
        pass

    def no_such_query(self, denied: Denied) -> Refusal:
        return Refusal(403, f"{_READ_ONLY}, and the server lists no stored read of that name")


def run(
    target: Message,
    place: Message,
    port: int,
    announce: Callable[[str, str], None],
    *,
    read_only: bool,
) -> None:
    async def serve() -> None:
        proxy, stop = Proxy(target, place, port, read_only=read_only), trio.Event()
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(proxy.front.serve, proxy.handle, stop)
                announce(proxy.url, proxy.token)
                await anext(aiter(signals))
                stop.set()

    trio.run(serve)


def run_child(
    command: Sequence[str], env: dict[str, str], target: Message, place: Message, *, read_only: bool
) -> int:
    """Serve for as long as `command` runs. Returns its status, negative for a signal."""

    async def pass_on(signals: AsyncIterator[int], child: trio.Process) -> None:
        async for number in signals:
            # The terminal sends these two to the child itself, and twice would read as insisting.
            if number not in (signal.SIGINT, signal.SIGQUIT) or not _in_foreground():
                child.send_signal(number)

    async def serve() -> int:
        proxy, stop = Proxy(target, place, 0, read_only=read_only), trio.Event()
        env.update(OMNIGRAPH_SERVER=proxy.url, OMNIGRAPH_BEARER_TOKEN=proxy.token)
        with trio.open_signal_receiver(*_PASSED_ON) as signals:
            child = await trio.lowlevel.open_process(command, env=env, close_fds=False)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(proxy.front.serve, proxy.handle, stop)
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
