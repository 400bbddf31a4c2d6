"""The loopback end of a proxy or a lease: a port, and the stand-in token that it demands."""

from __future__ import annotations

import hmac
import secrets
from urllib.parse import urlsplit

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.requests import RequestPath
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.http_server import HttpServer

# How long a request may wait for the real credential, which a slow command may have to fetch.
CREDENTIAL_TIMEOUT = 60
_LOOPBACK_NAMES = ("127.0.0.1", "localhost")


def unauthorized(message: str) -> Refusal:
    return Refusal(401, message, ("www-authenticate", "Bearer"))


def _hosts_of(url: str) -> set[bytes]:
    """What a request for that URL may have as its `Host`."""
    parts = urlsplit(url)
    if parts.hostname not in _LOOPBACK_NAMES:
        return {parts.netloc.lower().encode()}
    port = f":{parts.port}" if parts.port else ""
    return {f"{name}{port}".encode() for name in _LOOPBACK_NAMES}


class LoopbackListener:
    def __init__(
        self, port: int = 0, *, http_server: HttpServer | None = None, url: str | None = None
    ) -> None:
        """It may be given a server that listens elsewhere, and the `url` that leads to that."""
        self.http_server = http_server or HttpServer(f"127.0.0.1:{port}")
        self.url = url or self.http_server.url
        self.token = secrets.token_urlsafe(32)
        self._hosts = _hosts_of(self.url) | _hosts_of(self.http_server.url)

    def url_for(self, url: str, root: str) -> str:
        """Our own URL for `url`, where we stand in for the server at `root`."""
        return self.url + url.removeprefix(root)

    def refuse_web_pages(self, exchange: Exchange) -> None:
        """A web page can reach loopback, under its own name (DNS rebinding) or with an Origin."""
        hosts = [host.lower() for host in exchange.values(b"host")]
        if len(hosts) != 1 or hosts[0] not in self._hosts or exchange.values(b"origin"):
            raise Refusal(403, "this proxy takes no request with a foreign Host, or with an Origin")

    def has_token(self, exchange: Exchange) -> bool:
        """From 0.14 `omnigraph` sends no token over plain HTTP, so the URL may carry it."""
        path = exchange.target.decode("latin-1").partition("?")[0]
        first_segment = path[1:].partition("/")[0]
        return self._is_token(exchange.token or "") or self._is_token(first_segment)

    def at_server(self, path: RequestPath) -> RequestPath:
        """The path as the server would have it."""
        segments = path.segments
        if segments and self._is_token(segments[0]):
            segments = segments[1:]
        # `omnigraph --graph` adds /graphs/<id> to a URL that may have one. The last counts.
        if len(segments) > 4 and segments[0] == segments[2] == "graphs":
            segments = segments[2:]
        return path._replace(segments=segments)

    def _is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.encode(), self.token.encode())
