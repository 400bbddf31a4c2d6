"""What RFC 9110 and RFC 9112 ask of anything that stands between a client and a server. No I/O."""

from __future__ import annotations

import functools
import re
from email.utils import formatdate

from omnigraph_cred.omnigraph_api.errors import Refusal

Header = tuple[bytes, bytes]

_NAME = b"omnigraph-credd"
_HOST = re.compile(rb"[\w.~%!$&'()*+,;=:\[\]-]*")
_ABSOLUTE = re.compile(rb"(?i)https?://([^/?#@]+)([/?].*)?")


def is_host(value: bytes) -> bool:
    return _HOST.fullmatch(value) is not None


@functools.cache
def via(version: bytes) -> Header:
    """For a message that reached us in that version of HTTP. It follows any earlier `Via`."""
    return b"via", b"%s %s" % (version, _NAME)


def date() -> Header:
    return b"date", formatdate(usegmt=True).encode()


def in_origin_form(target: bytes, headers: list[Header]) -> tuple[bytes, list[Header]]:
    """A target such as `http://host/path` as its path, with its host in place of `Host`."""
    absolute = None if target.startswith(b"/") else _ABSOLUTE.fullmatch(target)
    if absolute is None:
        return target, headers
    host, rest = absolute[1], absolute[2] or b""
    others = [header for header in headers if header[0] != b"host"]
    return rest if rest.startswith(b"/") else b"/" + rest, [(b"host", host), *others]


def one_hop_less(headers: list[Header]) -> list[Header] | None:
    """The headers with which an `OPTIONS` goes on. None if it is meant to end here."""
    limits = [value for name, value in headers if name == b"max-forwards"]
    if not limits:
        return headers
    if len(limits) > 1 or not re.fullmatch(rb"[0-9]{1,9}", limits[0]):
        raise Refusal(400, "Max-Forwards is not one number")
    left = int(limits[0]) - 1
    others = [header for header in headers if header[0] != b"max-forwards"]
    return None if left < 0 else [*others, (b"max-forwards", b"%d" % left)]
