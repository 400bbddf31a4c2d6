"""The proxy: one server on loopback, behind a random token, with its credential added.

A plain proxy forwards whatever it is sent. With `read_only`, or for a graph that has a pin, it
judges each request, and forwards none that it does not understand.
"""

from __future__ import annotations

import hmac
import secrets
from collections.abc import Sequence

import trio

from omnigraph_cred import _report
from omnigraph_cred.relay.checkpoint import Checkpoint, Denied
from omnigraph_cred.relay.credentials import Credentials
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.front import Front
from omnigraph_cred.relay.outbound import Outbound, Pass, forwardable
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_cred.stock import pins, requests
from omnigraph_cred.stock.errors import Refusal
from omnigraph_cred.stock.needs import Need
from omnigraph_cred.stock.pins import Pin
from omnigraph_cred.stock.requests import Match, Target
from omnigraph_cred.stock.routes import MAX_LOAD
from omnigraph_credd.wire.frames import Message

_READ_ONLY = "this proxy is read-only"


class _Only:
    """An authority that allows the same few actions to everyone."""

    def __init__(self, actions: tuple[str, ...], why: str) -> None:
        self._actions = actions
        self._why = why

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
            if need.action not in self._actions:
                raise Denied(need, self._why)
        return Pass()

    def release(self, slot: object) -> None:
        pass

    def no_such_query(self, denied: Denied) -> Refusal:
        return Refusal(403, f"{self._why}, and the server lists no stored read of that name")


class Proxy:
    def __init__(self, target: Message, place: Message, port: int, *, read_only: bool) -> None:
        self.front = Front(f"127.0.0.1:{port}")
        self.token = secrets.token_urlsafe(32)
        self._root: str = place["root"]
        self.url = self.front.url + place["url"].removeprefix(self._root)
        self._read_only = read_only
        self._pins = pins.pins_of(place)
        self._hosts = [f"{host}:{self.front.port}".encode() for host in ("127.0.0.1", "localhost")]
        if place["server"] and not place["legacy"]:
            # Fixed now, so that a later change of the defaults cannot point it at another server.
            target = {"server": place["server"], "project": False}
        credentials = Credentials(target, place["server"], _report.warn, patience=60)
        self._upstream = Upstream(self._root, credentials, place["url"])
        why = _READ_ONLY if read_only else "a snapshot is pinned"
        self._only_reads = Checkpoint(_Only(("read", "invoke_query"), why), self._upstream)

    async def serve(self, stop: trio.Event) -> None:
        await self.front.serve(self._answer, stop, lambda: self._upstream.contract.version)

    async def _answer(self, exchange: Exchange) -> None:
        # A web page can reach loopback, under its own name (DNS rebinding) or with an Origin.
        hosts = [host.lower() for host in exchange.values(b"host")]
        if len(hosts) != 1 or hosts[0] not in self._hosts or exchange.values(b"origin"):
            raise Refusal(403, "this proxy takes no request with a foreign Host, or with an Origin")
        async with self._upstream.contract.named_in_refusals():
            await self._handle(exchange)

    async def _handle(self, exchange: Exchange) -> None:
        exchange.check_framing()
        target = requests.split(exchange.request.target)
        has_token = self._is_token(exchange.token or "")
        # From 0.14 `omnigraph` sends no token over plain HTTP, so the URL may carry it.
        if target.segments and self._is_token(target.segments[0]):
            has_token, target = True, target._replace(segments=target.segments[1:])
        target = _without_repeated_graph(target)
        health_check = requests.health_check(exchange.method, target)
        if health_check and not has_token:
            return await self._upstream.forward_public(exchange, health_check)
        if not has_token:
            raise Refusal(401, "this proxy wants its own token", ("www-authenticate", "Bearer"))
        if health_check:
            return await self._forward(exchange, target._replace(segments=target.segments[-1:]))
        pin = pins.pin_for(self._pins, target)
        if self._read_only or pin:
            return await self._judge(exchange, target, pin)
        return await self._forward(exchange, target)

    def _is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.encode(), self.token.encode())

    async def _judge(self, exchange: Exchange, target: Target, pin: Pin | None) -> None:
        match = await self._match(exchange, target)
        if pin:
            match = await self._apply(pin, exchange, match)
        base = "/".join((self._root, *(target.segments[:2] if match.graph else ())))
        # Whether a stored query writes, only the checkpoint can find out.
        if self._read_only or (pin and pin.snapshot and match.route.kind == "stored"):
            return await self._only_reads.run(exchange, match, None, base)
        return await self._send(exchange, base, match.rest)

    async def _match(self, exchange: Exchange, target: Target) -> Match:
        contract = await self._upstream.contract.for_request(exchange.headers)
        try:
            match = requests.match(contract, exchange.method, target)
        except Refusal as refusal:
            if refusal.status == 400:
                raise
            why = _READ_ONLY if self._read_only else "a branch or a snapshot is pinned"
            raise Refusal(403, f"{why}, and it cannot tell what this route does") from None
        route = match.route
        always_writes = route.writes and "dry_run" not in route.takes
        if self._read_only and (always_writes or (match.at_root and route.kind != "public")):
            raise Refusal(403, _READ_ONLY)
        return match

    async def _apply(self, pin: Pin, exchange: Exchange, match: Match) -> Match:
        if match.route.reads == "body":
            body = await exchange.body(match.route.max_body)
            pinned = await trio.to_thread.run_sync(pins.apply, pin, match, body)
            exchange.rewritten_body = pinned.body
        else:
            pinned = pins.apply(pin, match, b"")
        if pinned.warning:
            _report.warn(f"{pinned.warning}; if that was not meant, tell the command the pin too")
        if match.route.writes and pin.snapshot:
            await self._upstream.contract.confirm(match.contract)  # It passed as a dry run.
        return pinned.match

    async def _forward(self, exchange: Exchange, target: Target) -> None:
        url = "/".join((self._root, *target.segments))
        await self._send(exchange, url, f"?{target.query}" if target.query else "")

    async def _send(self, exchange: Exchange, base: str, rest: str) -> None:
        method, body = exchange.method, await exchange.body(MAX_LOAD)
        if method in ("TRACE", "CONNECT"):  # TRACE would echo the real token.
            raise Refusal(405, "method not allowed")
        is_write = method not in ("GET", "HEAD")
        request = Outbound(method, base, rest, forwardable(exchange.headers), body, is_write)
        await self._upstream.forward(exchange, request)


def _without_repeated_graph(target: Target) -> Target:
    """`omnigraph --graph` adds /graphs/<id> to a URL that may have one. The last counts."""
    segments = target.segments
    if len(segments) > 4 and segments[0] == segments[2] == "graphs":
        return target._replace(segments=segments[2:])
    return target
