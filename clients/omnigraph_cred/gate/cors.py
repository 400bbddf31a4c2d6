"""Lets pages of the origins that the operator lists call the gate from a browser.

A page sends its token in a header. No cookie is ever allowed, and there is no wildcard origin.
"""

from __future__ import annotations

from collections.abc import Sequence

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.hops import Header
from omnigraph_credd.core.endpoint import BadUrl, parse_endpoint
from omnigraph_credd.wire.errors import CredError

_PREFIX = b"access-control-"
_METHODS = b"GET, HEAD, POST, PUT, PATCH, DELETE"
_REMEMBERED_SECONDS = b"600"


class Cors:
    def __init__(self, origins: Sequence[str]) -> None:
        """Raises if one of them is not an origin."""
        self._origins = frozenset(map(_as_browsers_send_it, origins))

    def _listed_origin(self, exchange: Exchange) -> bytes | None:
        origins = exchange.values(b"origin")
        return origins[0] if len(origins) == 1 and origins[0] in self._origins else None

    async def answer_preflight(self, exchange: Exchange) -> bool:
        """Whether the request is a browser's question ahead of another. That has no token."""
        if exchange.method != "OPTIONS" or not exchange.values(_PREFIX + b"request-method"):
            return False
        if self._listed_origin(exchange) is None:
            raise Refusal(403, "this origin is not one of the gate's --allow-origin")
        exchange.start(204, b"No Content", [])
        await exchange.send(b"", is_end=True)
        return True

    def answer_headers(self, exchange: Exchange, headers: list[Header]) -> list[Header]:
        """Whatever the upstream says of origins is dropped."""
        headers = [header for header in headers if not header[0].startswith(_PREFIX)]
        headers.append((b"vary", b"origin"))
        origin = self._listed_origin(exchange)
        if origin is None:
            return headers
        allowed = {b"allow-origin": origin}
        if exchange.method == "OPTIONS":
            # A `*` here would not cover Authorization.
            allowed[b"allow-headers"] = b", ".join(exchange.values(_PREFIX + b"request-headers"))
            allowed |= {b"allow-methods": _METHODS, b"max-age": _REMEMBERED_SECONDS}
        else:
            allowed[b"expose-headers"] = b"*"
        return headers + [(_PREFIX + name, value) for name, value in allowed.items() if value]


def _as_browsers_send_it(text: str) -> bytes:
    try:
        origin = parse_endpoint(text.strip())
        if origin.path or "*" in text:
            raise BadUrl("has a path or a wildcard")
    except BadUrl:
        raise CredError(
            "usage",
            "--allow-origin takes one site's scheme, host and port, with no path and no wildcard",
            "write it like https://app.example.com, and repeat the flag for each site",
        ) from None
    return str(origin).encode()
