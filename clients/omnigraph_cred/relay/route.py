"""The way to one host and port: directly, or through the company's web proxy."""

from __future__ import annotations

import base64
import contextlib
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes, urlsplit

import trio

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import writer
from omnigraph_cred.relay.connection import LOST
from omnigraph_cred.relay.hops import Header
from omnigraph_cred.relay.reader import MAX_HEAD, Malformed, Reader
from omnigraph_cred.relay.socket_stream import SocketStream
from omnigraph_credd.conventions.network import NetworkSettings, proxy_hint
from omnigraph_credd.conventions.proxies import WebProxy
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.core.hosts import Host

CONNECT_SECONDS = 10
# The time that one of several addresses gets, before the next is tried.
_SECONDS_FOR_EACH = 2


@dataclass(frozen=True, slots=True)
class NetworkRoute:
    host: str
    port: int
    proxy: WebProxy | None = None
    settings: NetworkSettings | None = None
    """They say whom to trust, if the proxy itself speaks TLS."""
    addresses: Sequence[str] = ()
    """With any, the name is not looked up again."""

    @classmethod
    def to(
        cls, endpoint: Endpoint, settings: NetworkSettings, addresses: Sequence[str] = ()
    ) -> NetworkRoute:
        scheme, host, port, _ = endpoint
        return cls(host, port, settings.proxy_to(scheme, host, port), settings, addresses)

    @property
    def proxy_headers(self) -> list[Header]:
        """For a request that the proxy itself reads."""
        parts = urlsplit(self.proxy.url if self.proxy else "")
        if parts.username is None:
            return []
        pair = b":".join(map(unquote_to_bytes, (parts.username, parts.password or "")))
        return [(b"proxy-authorization", b"Basic " + base64.b64encode(pair))]

    async def open(self, *, tunnel: bool) -> tuple[trio.abc.Stream, SocketStream]:
        """The stream, and the socket under it. Without `tunnel`, a proxy is spoken to in HTTP."""
        if self.proxy is None:
            plain = await _first_to_answer(self.addresses or [self.host], self.port)
            return plain, plain
        try:
            return await self._open_through(self.proxy, tunnel)
        except (Malformed, *LOST):
            problem = f"{self.proxy!r} cannot be used; {proxy_hint(self.proxy)}"
            raise Refusal(502, problem) from None

    async def _open_through(
        self, proxy: WebProxy, tunnel: bool
    ) -> tuple[trio.abc.Stream, SocketStream]:
        parts = urlsplit(proxy.url)
        is_tls, name = parts.scheme == "https", parts.hostname or ""
        plain = await _first_to_answer([name], parts.port or (443 if is_tls else 80))
        stream: trio.abc.Stream = plain
        with closed_on_failure(plain):
            if is_tls and self.settings:
                roots = await trio.to_thread.run_sync(self.settings.tls_context)
                stream = trio.SSLStream(plain, roots, server_hostname=name, https_compatible=True)
            if tunnel:
                await self._ask_for_tunnel(stream, proxy)
        return stream, plain

    async def _ask_for_tunnel(self, stream: trio.abc.Stream, proxy: WebProxy) -> None:
        target = str(Host(self.host, self.port))
        headers = [(b"host", target.encode()), *self.proxy_headers]
        await stream.send_all(writer.request_head("CONNECT", target, headers))
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            # A byte at a time, since what follows is the far end's, which may speak first.
            byte = await stream.receive_some(1)
            if not byte or len(head) > MAX_HEAD:
                raise Malformed
            head += byte
        reader = Reader()
        reader.feed(head)
        answer = reader.response("HEAD")
        status = answer.status if answer else 0
        if not 200 <= status < 300:
            raise Refusal(502, f"{proxy!r} answered {status}; {proxy_hint(proxy, str(status))}")


@contextlib.contextmanager
def closed_on_failure(stream: SocketStream) -> Iterator[None]:
    try:
        yield
    except BaseException:
        stream.close()
        raise


async def _first_to_answer(hosts: Sequence[str], port: int) -> SocketStream:
    for host in hosts[:-1]:
        with trio.move_on_after(_SECONDS_FOR_EACH), contextlib.suppress(OSError):
            return await _connected(host, port)
    return await _connected(hosts[-1], port)


async def _connected(host: str, port: int) -> SocketStream:
    opened = await trio.open_tcp_stream(host, port)
    return SocketStream(socket.socket(fileno=opened.socket.detach()))
