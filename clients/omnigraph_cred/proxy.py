"""The proxy: one server on loopback, behind a random token, with its credential added.

A plain proxy forwards whatever it is sent. With `read_only`, or for a graph that has a pin, it
judges each request. Only a pin from the config lets through one that it does not understand.
"""

from __future__ import annotations

import functools
import signal
from collections.abc import Callable, Sequence

import trio

from omnigraph_cred import _report
from omnigraph_cred.child.process import catching_signals, pass_on
from omnigraph_cred.omnigraph_api import pins, reading, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.omnigraph_api.reading import ParsedRequest
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.omnigraph_api.routes import MAX_LOAD
from omnigraph_cred.relay.credentials import CredentialCache, TargetCredentialSource
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.loopback import CREDENTIAL_TIMEOUT, LoopbackListener, unauthorized
from omnigraph_cred.relay.outbound import Permit
from omnigraph_cred.relay.relay import Relay, receive
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.wire import op

_READ_ONLY = "this proxy is read-only"


class LoopbackProxy:
    def __init__(
        self, target: op.TargetFields, place: op.Located, port: int, *, read_only: bool
    ) -> None:
        self.listener = LoopbackListener(port)
        self._root = place["root"]
        self.url = self.listener.url_for(place["url"], self._root)
        self._read_only = read_only
        self._pins = pins.pins_of(place)
        if place["server"] and not place["legacy"]:
            # Fixed now, so that a later change of the defaults cannot point it at another server.
            target = {"server": place["server"], "project": False}
        source = TargetCredentialSource(
            target, place["server"], _report.warn, needs_consent=_report.can_ask()
        )
        credentials = CredentialCache(source.ask, _report.warn, timeout=CREDENTIAL_TIMEOUT)
        self._relay = Relay(Upstream(self._root, credentials, place["url"]))

    async def serve(self, stop: trio.Event) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._relay.upstream.pool.patrol)
            await self.listener.http_server.serve(self._answer, stop, self._relay.contract_version)
            nursery.cancel_scope.cancel()

    async def _answer(self, exchange: Exchange) -> None:
        self.listener.refuse_web_pages(exchange)
        await self._relay.answer(exchange, self._route)

    async def _route(self, exchange: Exchange, path: RequestPath) -> None:
        has_token, path = self.listener.has_token(exchange), self.listener.at_server(path)
        health_check = requests.health_check(exchange.method, path)
        if health_check and not has_token:
            return await self._relay.upstream.forward_public(exchange, health_check)
        if not has_token:
            raise unauthorized("this proxy wants its own token")
        if health_check:
            return await self._forward(exchange, path._replace(segments=path.segments[-1:]))
        pin = pins.pin_for(self._pins, path)
        if self._read_only or pin:
            return await self._judge(exchange, path, pin)
        return await self._forward(exchange, path)

    async def _forward(self, exchange: Exchange, path: RequestPath) -> None:
        url = "/".join((self._root, *path.segments))
        query = f"?{path.query}" if path.query else ""
        await self._relay.forward_unjudged(exchange, url, query, await exchange.body(MAX_LOAD))

    async def _judge(self, exchange: Exchange, path: RequestPath, pin: Pin | None) -> None:
        try:
            contract = await self._relay.contract_for(exchange)
            match = requests.match(contract, exchange.method, path)
        except Refusal as refusal:
            return await self._pass_unknown(exchange, path, pin, refusal)
        if self._read_only and _is_more_than_read(match):
            raise Refusal(403, _READ_ONLY)
        base = "/".join((self._root, *(path.segments[:2] if match.graph else ())))
        # Whether a stored query writes, only the upstream can tell.
        if pin and not self._read_only and not (pin.snapshot and match.route.kind == "stored"):
            return await self._forward_pinned(exchange, match, base, pin)
        parse = functools.partial(_fill_in, pin) if pin else reading.parse
        request = await self._relay.complete(await receive(exchange, match, parse), base)
        _refuse_more_than_read(request, _READ_ONLY if self._read_only else "a snapshot is pinned")
        return await self._relay.forward(exchange, request, base, Permit())

    async def _forward_pinned(self, exchange: Exchange, match: Match, base: str, pin: Pin) -> None:
        if match.route.reads == "body":
            match, body, *_ = await receive(exchange, match, functools.partial(_fill_in, pin))
        else:
            match = _fill_in(pin, match, b"").match
            body = await exchange.body(MAX_LOAD)
        if match.route.writes and pin.snapshot:
            # It passed as a dry run, and a server from before dry runs would do the real thing.
            await self._relay.upstream.contract.confirm(match.contract)
        await self._relay.forward_unjudged(exchange, base, match.rest, body)

    async def _pass_unknown(
        self, exchange: Exchange, path: RequestPath, pin: Pin | None, refusal: Refusal
    ) -> None:
        excuse = pin and not self._read_only and pins.excuse_unknown(pin, exchange.method, refusal)
        if excuse:
            _report.warn(excuse)
            return await self._forward(exchange, path)
        if refusal.status not in (404, 405):
            raise refusal
        why = _READ_ONLY if self._read_only else "a branch or a snapshot is pinned"
        raise Refusal(403, f"{why}, and it cannot tell what this route does")


def _is_more_than_read(match: Match) -> bool:
    route = match.route
    always_writes = route.writes and "dry_run" not in route.takes
    return always_writes or (match.at_root and route.kind != "public")


def _fill_in(pin: Pin, match: Match, body: bytes) -> ParsedRequest:
    pinned = pins.apply(pin, match, body)
    if pinned.warning:
        _report.warn(f"{pinned.warning}; if that was not meant, tell the command the pin too")
    return pinned.request


def _refuse_more_than_read(request: ParsedRequest, why: str) -> None:
    if request.is_unlisted:
        raise Refusal(403, f"{why}, and the server lists no stored read of that name")
    if any(need.action not in ("read", "invoke_query") for need in request.read.needs):
        raise Refusal(403, why)


def run(proxy: LoopbackProxy, announce: Callable[[], None]) -> None:
    async def serve() -> None:
        stop = trio.Event()
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(proxy.serve, stop)
                announce()
                await anext(aiter(signals))
                stop.set()

    trio.run(serve)


def run_child(proxy: LoopbackProxy, command: Sequence[str], env: dict[str, str]) -> int:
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
