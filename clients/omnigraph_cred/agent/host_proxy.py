"""A closed sandbox's way out: a web proxy for the hosts that are listed. It opens no TLS.

Each name is looked up once, here, and the connection goes to an address that was judged.
"""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Awaitable, Callable

import trio

from omnigraph_cred._credential import NO_CREDENTIAL
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import writer
from omnigraph_cred.relay.connection import LOST
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.relay import unjudged
from omnigraph_cred.relay.route import CONNECT_SECONDS, NetworkRoute, closed_on_failure
from omnigraph_cred.relay.socket_stream import SocketStream
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.conventions.network import NetworkSettings
from omnigraph_credd.core.endpoint import BadUrl, Endpoint
from omnigraph_credd.core.hosts import AllowedHosts, Host
from omnigraph_credd.wire.errors import CredError

_PIECE = 256 * 1024
_NOT_LISTED = "it is not listed"

Note = Callable[[Host, str | None], Awaitable[None]]
"""Logs a host, with the reason if it is refused. It raises `Refusal` if it cannot."""


class HostProxy:
    def __init__(
        self, allowed: AllowedHosts, settings: NetworkSettings, note: Note, tunnels: trio.Nursery
    ) -> None:
        self._allowed = allowed
        self._settings = settings
        self._note = note
        self._tunnels = tunnels

    async def answer(self, exchange: Exchange) -> None:
        try:
            if exchange.method == "CONNECT":
                await self._connect(exchange)
            else:
                await self._forward(exchange)
        except Refusal as refusal:
            if exchange.status:
                raise
            # Few clients show the body of an answer to CONNECT, and more show its first line.
            reason = str(refusal).encode()
            said = reason + b"\n"
            headers = [(b"content-type", b"text/plain"), (b"content-length", b"%d" % len(said))]
            exchange.start(refusal.status, reason, headers)
            await exchange.send(b"" if exchange.method == "HEAD" else said, is_end=True)

    async def forward_port(self, caller: SocketStream, host: Host) -> None:
        """For a caller that has connected to a port of its own loopback, which stands for ours."""
        with contextlib.closing(caller), contextlib.suppress(Refusal):
            await _carry(caller, *await self._open(host), b"", b"")

    async def _connect(self, exchange: Exchange) -> None:
        stream, plain = await self._open(_host_in(exchange.target_as_sent, 443))
        with closed_on_failure(plain):
            caller, early = exchange.take_over()
        accepted = writer.response_head(200, b"OK", [])
        self._tunnels.start_soon(_carry, SocketStream(caller), stream, plain, early, accepted)

    async def _open(self, host: Host) -> tuple[trio.abc.Stream, SocketStream]:
        route = await self._route_to(host, "https")
        try:
            with trio.fail_after(CONNECT_SECONDS):
                return await route.open(tunnel=True)
        except (trio.TooSlowError, CredError, *LOST):
            raise Refusal(502, f"{host} cannot be reached") from None

    async def _forward(self, exchange: Exchange) -> None:
        # A whole URL has become its path, and its host has taken the place of `Host`.
        is_url = exchange.target_as_sent.lower().startswith("http://")
        if not (is_url and exchange.target.startswith(b"/")):
            raise Refusal(400, "this is a web proxy; send it an http:// URL, or CONNECT")
        host = _host_in(exchange.values(b"host")[0].decode(), 80)
        route = await self._route_to(host, "http")
        root = str(Endpoint("http", route.host, route.port, ()))
        upstream = Upstream(root, CredentialCache.of(NO_CREDENTIAL, root), root, route=route)
        request = unjudged(exchange, root, exchange.target.decode())
        request.headers += [(b"authorization", own) for own in exchange.values(b"authorization")]
        with contextlib.closing(upstream.pool):
            await upstream.forward_streaming(exchange, request)

    async def _route_to(self, host: Host, scheme: str) -> NetworkRoute:
        """Raises unless the host may be reached. Only a listed name is looked up."""
        if not self._allowed.lists(host):
            raise await self._refusal(host, _NOT_LISTED)
        addresses = await _addresses_of(host)
        if not all(self._allowed.may_be_at(host, address) for address in addresses):
            raise await self._refusal(host, "it leads to a private address")
        try:
            endpoint = Endpoint(scheme, host.name, host.port or 0, ())
            route = NetworkRoute.to(endpoint, self._settings, addresses)
        except CredError as error:
            raise Refusal(502, error.message) from None
        # Behind a company's proxy, often only that proxy can look a name up.
        if not (addresses or route.proxy):
            raise Refusal(502, f"the name {host.name} cannot be looked up")
        await self._note(host, None)
        return route

    async def _refusal(self, host: Host, reason: str) -> Refusal:
        await self._note(host, reason)
        advice = f"the user can allow it with --allow-host {host.as_listed}"
        return Refusal(403, f"the sandbox refuses {host}: {reason}; {advice}")


def _host_in(text: str, default_port: int) -> Host:
    try:
        name, port = Host.parse(text)
    except BadUrl as problem:
        raise Refusal(400, f"the request's target {problem}") from None
    return Host(name, port or default_port)


async def _addresses_of(host: Host) -> list[str]:
    with trio.move_on_after(CONNECT_SECONDS), contextlib.suppress(OSError):
        # As bytes, the name is looked up just as it was judged.
        found = await trio.socket.getaddrinfo(host.name.encode(), 0, type=socket.SOCK_STREAM)
        return list(dict.fromkeys(str(entry[4][0]) for entry in found))
    return []


async def _carry(
    caller: SocketStream, far: trio.abc.Stream, plain: SocketStream, early: bytes, greeting: bytes
) -> None:
    """Until both have finished sending, or either is lost. `plain` lies under `far`."""

    async def one_way(first: bytes, source: trio.abc.Stream, sink: trio.abc.Stream) -> None:
        try:
            if first:
                await sink.send_all(first)
            while piece := await source.receive_some(_PIECE):
                await sink.send_all(piece)
            if isinstance(sink, trio.abc.HalfCloseableStream):
                await sink.send_eof()
                return
        except LOST:
            pass
        nursery.cancel_scope.cancel()

    with contextlib.closing(caller), contextlib.closing(plain):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(one_way, early, caller, far)
            nursery.start_soon(one_way, greeting, far, caller)
