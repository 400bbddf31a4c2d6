"""Contracts: from 0.12 on, every request and answer names the version of the HTTP API.

A server refuses a request that does not name exactly its own contract. So a request can safely be
judged by the table that it names, even if the server was upgraded a moment ago.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from omnigraph_cred.omnigraph_api import errors, routes
from omnigraph_cred.omnigraph_api.errors import CONTRACT_MISMATCH, ErrorShape, Refusal
from omnigraph_cred.omnigraph_api.routes import Route
from omnigraph_credd.conventions.releases import CONTRACT_HEADER

HEADER = CONTRACT_HEADER
_MAX_VERSION = 40
# A development build that has GQ 3, and still calls itself 0.17, is taken at its word.
_RELEASES_BEFORE_GQ_3 = re.compile(r"0\.1[4-7]\.[0-9]+")


class Table:
    """Routes, found by the first segment of their path."""

    def __init__(self, listed: Iterable[Route] = ()) -> None:
        self.routes = tuple(listed)
        self.by_first_segment: dict[str, list[tuple[list[str], Route]]] = {}
        for route in self.routes:
            pattern = route.path.split("/")[1:]
            self.by_first_segment.setdefault(pattern[0], []).append((pattern, route))


@dataclass(frozen=True, slots=True, eq=False)
class Contract:
    version: str | None
    """None for the releases before 0.12, which name none."""
    errors: ErrorShape
    root: Table
    graph: Table
    catalog: Table | None = None
    """The routes of the graph in which a server describes its own engine."""
    may_have_gq_3: bool = False
    has_mcp: bool = False

    @property
    def is_strict(self) -> bool:
        """Whether the table is the whole API, so that what it lacks can be refused."""
        return self.version is not None


NO_CONTRACT = Contract(
    None, errors.ERRORS_TO_0_11, Table(routes.ROOT_ROUTES), Table(routes.GRAPH_ROUTES)
)
_OLDEST_FIRST = (
    NO_CONTRACT,
    Contract(
        "0.12", errors.ERRORS_0_12, Table(routes.ROOT_ROUTES_0_12), Table(routes.GRAPH_ROUTES_0_12)
    ),
    Contract(
        "0.13", errors.ERRORS_0_12, Table(routes.ROOT_ROUTES_0_13), Table(routes.GRAPH_ROUTES_0_13)
    ),
    Contract(
        "0.14",
        errors.ERRORS_0_14,
        Table(routes.ROOT_ROUTES_0_13),
        Table(routes.GRAPH_ROUTES_0_14),
        Table(routes.CATALOG_ROUTES_0_14),
        may_have_gq_3=True,
        has_mcp=True,
    ),
)
CONTRACTS = {contract.version: contract for contract in _OLDEST_FIRST}
NEWEST = _OLDEST_FIRST[-1]

# The fields that a contract adds to each entry of `GET /graphs`.
READY_GRAPH = {"state": "ready", "read_available": True, "write_available": True, "action": "none"}
BLOCKED_GRAPH = {
    "state": "blocked",
    "read_available": False,
    "write_available": False,
    "action": "wait_for_restart",
}


def version_in(values: Sequence[str]) -> str | None:
    """What the contract headers of a message say, in a form that is safe to show and to send."""
    if not values:
        return None
    return re.sub("[^0-9A-Za-z.,+-]", "?", ",".join(values))[:_MAX_VERSION] or "?"


def mutations_may_match(health: bytes) -> bool:
    """From the answer to `GET /healthz`, for a contract under which only the release can tell.

    A mutation can match rows from GQ 3 on, and the catalog does not say which stored ones do.
    """
    try:
        return not _RELEASES_BEFORE_GQ_3.fullmatch(json.loads(health)["version"])
    except (ValueError, LookupError, TypeError, RecursionError):
        return True


def has_route(version: str | None, path: str, taking: str = "") -> bool:
    """Under a graph. A contract that is newer than ours is taken to have what our newest has."""
    listed = CONTRACTS.get(version, NEWEST).graph.routes
    return any(route.path == path and taking in (*route.takes, "") for route in listed)


def error_shape(version: str | None) -> ErrorShape:
    return CONTRACTS.get(version, NEWEST).errors


def contract_for(requested: str | None, upstream: str | None) -> Contract:
    """The contract that judges a request. One that has no table here raises."""
    known = f"this release of omnigraph-credd knows contracts up to {NEWEST.version}"
    if upstream not in CONTRACTS:
        message = f"the server speaks contract {upstream}, but {known}; upgrade omnigraph-credd"
        raise Refusal(502, message, code=CONTRACT_MISMATCH)
    if requested not in CONTRACTS:
        message = f"the request names contract {requested}, but {known}"
        raise Refusal(400, message, code=CONTRACT_MISMATCH)
    return CONTRACTS[requested or upstream]


def mismatch(requested: str | None, upstream: str | None) -> Refusal:
    message = f"the request is for contract {requested}, but the server's is {upstream or 'none'}"
    return Refusal(400, message, code=CONTRACT_MISMATCH)
