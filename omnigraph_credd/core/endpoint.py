"""Addresses in canonical form. URLs are compared here and nowhere else, and never as text.

A URL that two parsers could read as two places is refused, since the secret would be chosen by
our reading and sent by someone else's.
"""

from __future__ import annotations

import ipaddress
import re
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes

from omnigraph_credd.conventions.proxies import is_loopback
from omnigraph_credd.wire.errors import CredError

_DEFAULT_PORTS = {"http": 80, "https": 443}
_MAX_URL = 65536
_MAX_AUTHORITY = 1024
# RFC 3986, appendix B, for two schemes. The user part is left out. It must be ASCII, since
# some parsers first turn a full-width slash into a plain one.
_URL = re.compile(
    r"(https?)://(?:[^/?#@\[\]\x80-\U0010ffff]*@)?([^/?#]*)([^?#]*)", re.ASCII | re.IGNORECASE
)
_AUTHORITY = re.compile(r"(\[[^\]]*\]|[^:@\[\]]*)(?::([^@]*))?")
_UNSAFE = re.compile(r"[\\\s\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_HOST = re.compile(r"(?:[a-z0-9_-]+\.)*[a-z0-9_-]+\.?")
_NUMERIC_HOST = re.compile(r"(?:^|\.)(?:[0-9]+|0x[0-9a-f]*)\.?$")
_PLAIN_PATH = re.compile(r"[\w~/-]*", re.ASCII)
_SEGMENT_SAFE = "!$&'()*+,=:@"


class BadUrl(ValueError):
    """Says what is wrong without quoting the URL, which may hold a password."""


class BadPort(BadUrl):
    """No server can be there, so this is a plain miss rather than a trick."""


class Endpoint(NamedTuple):
    """A server address in canonical form: equal endpoints are the same place."""

    scheme: str
    host: str
    port: int
    path: tuple[str, ...]

    def covers(self, other: Endpoint) -> bool:
        """Whether a secret bound to this endpoint may go to `other`."""
        is_same_host = self.host == other.host and self.port == other.port
        is_same_origin = is_same_host and self.scheme == other.scheme
        return is_same_origin and other.path[: len(self.path)] == self.path

    def child(self, *names: str) -> Endpoint:
        """This endpoint with each name added as exactly one segment."""
        if not all(map(is_segment, names)):
            raise BadUrl("is not a single path segment")
        return self._replace(path=(*self.path, *(quote(n, safe=_SEGMENT_SAFE) for n in names)))

    def split_graph(self) -> tuple[Endpoint, str | None]:
        """`https://h/graphs/g` as the server `https://h` and the graph id `g`."""
        if len(self.path) < 2 or self.path[-2] != "graphs":
            return self, None
        return self._replace(path=self.path[:-2]), unquote(self.path[-1])

    @property
    def origin(self) -> Endpoint:
        """This endpoint without its path."""
        return Endpoint(self.scheme, self.host, self.port, ())

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def is_secure(self) -> bool:
        """Whether what is sent there is safe from the network."""
        return self.scheme == "https" or self.is_loopback

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        port = "" if self.port == _DEFAULT_PORTS[self.scheme] else f":{self.port}"
        return "/".join((f"{self.scheme}://{host}{port}", *self.path))


def is_url(text: str) -> bool:
    """Whether an argument that may be a name or a URL is meant as a URL."""
    return "://" in text


def is_segment(name: str) -> bool:
    """Whether a graph id or a query name stays within one segment of a URL's path."""
    return (
        name.isprintable()
        and name.partition(";")[0] not in ("", ".", "..")
        and not ("/" in name or "\\" in name or "%" in name)
    )


def parse_url(url: str) -> Endpoint:
    """Where a request for `url` goes. The user part, query and fragment play no part in that."""
    url = url.strip(" ")
    if len(url) > _MAX_URL:
        raise BadUrl("is over the limit of 64 KiB")
    if _UNSAFE.search(url):
        raise BadUrl("holds a backslash, a space or a control character")
    parts = _URL.match(url)
    if parts is None:
        raise BadUrl("does not start with http:// or https://")
    scheme, authority, path = parts.groups()
    address = _AUTHORITY.fullmatch(authority)
    if address is None or len(authority) > _MAX_AUTHORITY:
        raise BadUrl("has an invalid host")
    scheme = scheme.lower()
    return Endpoint(scheme, _host(address[1]), _port(address[2], scheme), _path(path))


def parse_endpoint(url: str) -> Endpoint:
    """A server's declared address, which has nothing after its path and no password."""
    endpoint = parse_url(url)
    if "?" in url or "#" in url:
        raise BadUrl("has a query or a fragment")
    if "@" in url.split("/")[2]:
        raise BadUrl("has a user name or password in it; secrets go in with omnigraph-cred login")
    return endpoint


def read_url(text: str, what: str = "the URL") -> Endpoint:
    """`parse_url`, for a URL that a caller gave."""
    try:
        return parse_url(text)
    except BadUrl as problem:
        code = "unknown_server" if isinstance(problem, BadPort) else "bad_request"
        raise CredError(code, f"{what} {problem}", "write it like https://host/path") from None


def read_endpoint(text: str, what: str) -> Endpoint:
    """`parse_endpoint`, for an address that a caller gave."""
    try:
        return parse_endpoint(text)
    except BadUrl as problem:
        hint = "write it like https://graph.example.com"
        raise CredError("bad_request", f"{what} {problem}", hint) from None


def _port(text: str | None, scheme: str) -> int:
    if not text:
        return _DEFAULT_PORTS[scheme]
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and 0 < int(text) < 65536):
        raise BadPort("has a port that is not a number from 1 to 65535")
    return int(text)


def _host(text: str) -> str:
    try:
        if text.startswith("[") and "%" not in text:
            return ipaddress.IPv6Address(text[1:-1]).compressed
        if not text.isascii():
            import idna

            text = idna.encode(text, uts46=True).decode()
        host = text.lower()
        if _NUMERIC_HOST.search(host):
            # 010.0.0.1, 0x7f.1 and 2130706433 are addresses to some resolvers and names to others.
            return str(ipaddress.IPv4Address(host))
    except ValueError:
        raise BadUrl("has an invalid host") from None
    if len(host) > 254 or not _HOST.fullmatch(host):
        raise BadUrl("has an invalid host")
    return host


def _path(text: str) -> tuple[str, ...]:
    if _PLAIN_PATH.fullmatch(text):
        return tuple(text.rstrip("/").split("/")[1:])
    path: list[str] = []
    for segment in text.split("/")[1:]:
        decoded = unquote_to_bytes(segment)
        if decoded == b"..":
            # A server that merges slashes would climb one level further than we do.
            if path and not path.pop():
                raise BadUrl("has a dot segment after an empty one")
        elif decoded != b".":
            if any(p.partition(b";")[0] in (b".", b"..") for p in re.split(rb"[/\\]", decoded)):
                raise BadUrl("hides a dot segment behind an encoded slash or a semicolon")
            path.append(quote(decoded, safe=_SEGMENT_SAFE + ";"))
    while path and not path[-1]:
        path.pop()
    return tuple(path)
