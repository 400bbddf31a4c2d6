"""What kind of request this is, in the few words that a lease's scope is written in."""

from __future__ import annotations

from typing import TYPE_CHECKING

from omnigraph_cred.stock.reading import Reading
from omnigraph_cred.stock.requests import Match
from omnigraph_cred.stock.routes import Kind

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import IntentFields, RequestKind

_BY_KIND: dict[Kind, RequestKind] = {
    "health": "public",
    "public": "public",
    # A lease answers these two itself, with its own graph alone.
    "listing": "public",
    "discovery": "public",
    "gq": "inline",
    "stored": "stored",
}
_BY_ROUTE: dict[str, RequestKind] = {"GET /queries": "catalog", "GET /schema": "schema"}
_LONGEST_NAME = 256


def of_route(match: Match) -> IntentFields:
    """As much as can be told before the body is read."""
    route = match.route
    name = f"{route.method} {route.path}"
    kind = _BY_KIND.get(route.kind) or _BY_ROUTE.get(name, "other")
    query = str(match.in_path["name"]) if kind == "stored" else None
    return {"route": name, "kind": kind, "query": query}


def of_request(match: Match, read: Reading) -> IntentFields:
    intent = of_route(match)
    if read.statement:
        intent["query"] = _for_log(read.statement.name.removeprefix("query "))
        intent["fetches"] = read.statement.fetches
    # On any other route a server ignores a snapshot, so there it says nothing of what is read.
    snapshot = read.fields.get("snapshot") if "snapshot" in match.route.takes else None
    if isinstance(snapshot, str):
        intent["snapshot"] = snapshot
    return intent


def _for_log(name: str) -> str:
    """JSON can carry a name that no frame can: a huge one, or one with half a surrogate pair."""
    return name[:_LONGEST_NAME].encode(errors="replace").decode()
