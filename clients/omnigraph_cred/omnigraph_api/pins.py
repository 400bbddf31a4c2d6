"""A pinned branch or snapshot is filled into a request, and is never dropped in silence.

A server takes a request that names no branch to mean `main`. A pin is a default and no boundary,
so a request that names a branch keeps it. But `omnigraph` names `main` by itself when it is given
no branch, so that earns a warning, and a pin from a flag refuses a write elsewhere.

A request that has no place for the pin is refused if the pin came from a flag. If it came from the
config, where it was not chosen for this request, the request goes as it is, with a warning.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import quote

import msgspec

from omnigraph_cred.omnigraph_api import gq, reading, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.needs import name_in
from omnigraph_cred.omnigraph_api.reading import ParsedRequest, Reading
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.omnigraph_api.routes import CONDITIONAL
from omnigraph_credd.conventions.releases import MAIN
from omnigraph_credd.wire import op


class Pin(NamedTuple):
    graph: str | None = None
    """The id of the graph that it holds for; None for every graph."""
    branch: str | None = None
    snapshot: str | None = None
    by_flag: bool = False
    by_config: bool = False

    def __str__(self) -> str:
        return f"snapshot '{self.snapshot}'" if self.snapshot else f"branch '{self.branch}'"


class Pinned(NamedTuple):
    request: ParsedRequest
    warning: str | None
    """Set if it uses a branch that its sender may not have meant."""
    is_dropped: bool = False
    """Whether it goes to main only because it has no place for the pin."""


def pins_of(place: op.Located) -> list[Pin]:
    """From the daemon's answer to `locate`."""
    return [
        Pin(pin["graph"], pin["branch"], pin["snapshot"], pin["by_flag"], not pin["by_flag"])
        for pin in place["pins"]
    ]


def pin_for(pins: Sequence[Pin], target: RequestPath) -> Pin | None:
    """The first that holds. A path that names no graph may act on any."""
    if not pins or target.segments[:1] == (".well-known",):
        return None
    graph = target.graph
    for pin in pins:
        if graph is None or pin.graph in (None, graph):
            # With `main` pinned there is nothing to drop: the server assumes it anyway.
            return None if pin.branch == MAIN else pin
    return None


def apply(pin: Pin, match: Match, body: bytes) -> Pinned:
    """The request with `pin` filled in. Raises where that cannot be done."""
    request = reading.parse(match, body)
    if pin.snapshot and _may_write(match, request.read):
        raise Refusal(403, f"{pin} is pinned, and a snapshot cannot be changed")
    request = _with_default(pin, request)
    if _assumes_main(match, request.read):
        if pin.by_config:
            warning = f"{pin} is pinned, but a request uses main without naming it"
            return Pinned(request, warning, is_dropped=True)
        raise Refusal(
            400,
            f"{pin} is pinned, but this request would use main without naming it; "
            "name a branch in it, or pin main instead",
        )
    named, is_changed = _named_branch(match, request.read)
    if named in (None, pin.branch):
        return Pinned(request, None)
    verb = "changes" if is_changed else "uses"
    conflict = f"{pin} is pinned, but a request {verb} '{named}'"
    if pin.by_flag and (is_changed or pin.snapshot):
        raise Refusal(400, f"{conflict}, and is refused")
    return Pinned(request, conflict if is_changed or named == MAIN else None)


def excuse_unknown(pin: Pin, method: str, why: Refusal) -> str | None:
    """The warning with which a request may go unchanged although no route was found for it.

    None if it must be refused. A write for a server of an unknown contract is, since its route
    probably takes a branch, and without one it would change main.
    """
    is_read = method in ("GET", "HEAD")
    is_new_route = why.status in (404, 405)
    if pin.by_config and (is_read or (is_new_route and not pin.snapshot)):
        return f"{pin} is pinned, but a request of an unknown kind is sent without it"
    return None


def fill_default(pin: Pin, match: Match, body: bytes) -> ParsedRequest:
    """As `apply`, for a caller that judges the result itself. It refuses no place."""
    return _with_default(pin, reading.parse(match, body))


def _with_default(pin: Pin, request: ParsedRequest) -> ParsedRequest:
    match, read = request.match, request.read
    field, place = _field_to_fill(pin, match, read), pin.snapshot or pin.branch
    if field is None or place is None:
        return request
    match, body = _fill(match, request.body, field, place)
    fields = {**read.fields, field: place}
    return ParsedRequest(match, body, read._replace(fields=fields, needs=read.needs_of(fields)))


def lift_from_statement(body: str) -> tuple[str, list[Pin]]:
    """Takes the pin out of a query's body if its GQ text is a statement that refuses one.

    `apply` can then check that the statement names each of its branches.
    """
    fields = json.loads(body)
    if fields.get("branch") is None and fields.get("snapshot") is None:
        return body, []
    try:
        statement = gq.read_statement(fields.get("query") or "")
    except (Refusal, gq.UnknownStatement):
        statement = None  # The server will say what is wrong with it.
    if statement is None or statement.fields is None:
        return body, []
    pin = Pin(branch=fields.pop("branch", None), snapshot=fields.pop("snapshot", None))
    return json.dumps(fields), [pin]


def _may_write(match: Match, read: Reading) -> bool:
    if match.route.kind != "stored":
        return read.is_write
    # A server refuses a stored mutation that names a snapshot, or that is expected to be a read.
    expected = read.fields.get("expect_mutation")
    if expected is True or match.route.path.endswith(CONDITIONAL):
        return True
    return expected is not False and "branch" in read.fields


def _field_to_fill(pin: Pin, match: Match, read: Reading) -> str | None:
    if read.names_own_branches:
        return None
    takes = match.route.takes
    if pin.snapshot:
        field, rivals = "snapshot", ("branch", "snapshot")
    elif "branch" in takes:
        field, rivals = "branch", ("branch", "snapshot")
    else:
        field, rivals = "from", ("from", "from_commit")
    # A server ignores a field that the route does not take, so a write with one still needs a pin.
    heeded = [rival for rival in rivals if rival in takes or not read.is_write]
    is_named = any(rival in read.fields for rival in heeded)
    return field if field in takes and not is_named else None


def _fill(match: Match, body: bytes, field: str, value: str) -> tuple[Match, bytes]:
    if match.route.reads == "query":
        separator = "&" if "?" in match.rest else "?"
        rest = f"{match.rest}{separator}{field}={quote(value, safe='')}"
        return match._replace(rest=rest, parameters={**match.parameters, field: value}), body
    try:
        # The other values stay as they were written, so that no number is rounded.
        written = msgspec.json.decode(
            b"{}" if requests.is_blank(body) else body, type=dict[str, msgspec.Raw]
        )
        return match, msgspec.json.encode({**written, field: value})
    except (ValueError, RecursionError):
        raise Refusal(400, "the body is not one JSON object") from None


def _assumes_main(match: Match, read: Reading) -> bool:
    if match.route.method == "GET" and not match.route.takes:
        return False  # Policy judges some of these on main, but they show nothing of a branch.
    # With another name wherever the request says main, any main that is left was assumed.
    renamed = {key: "named" if value == MAIN else value for key, value in read.fields.items()}
    return any(MAIN in (need.branch, need.target) for need in read.needs_of(renamed))


def _named_branch(match: Match, read: Reading) -> tuple[str | None, bool]:
    """The branch that the request names where a pin would go, and whether it may change it."""
    if match.route.kind == "stored":
        return name_in(read.fields, "branch", None), read.fields.get("expect_mutation") is not False
    for need in read.needs:
        if need.action == "change":
            return need.branch, True
        if need.action == "branch_merge":
            return need.target, True
        if need.action == "branch_create":
            return need.branch, False
    takes_branch = "branch" in match.route.takes and not read.names_own_branches
    return (name_in(read.fields, "branch", None) if takes_branch else None), False
