"""The route table, and what a request on each route needs. No I/O.

The gate and the upstream must never read one request in two ways. So whatever could be read in
two ways is refused, and a field counts only on the routes where the upstream honours it.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple
from urllib.parse import parse_qsl, unquote

MAIN = "main"
MAX_BODY, MAX_LOAD = 1 << 20, 32 << 20
_MAX_BRANCH = _MAX_KEYS = 1024
_SEGMENT = re.compile(r"(?:[\w.~!$&'()*+,=:@-]|%[0-9A-Fa-f]{2})+", re.ASCII)
_BAD_ESCAPE = re.compile("%(?![0-9A-Fa-f]{2})")

Fields = Mapping[str, object]


class Refusal(Exception):
    """An answer of our own, in the shape of the stock server's errors."""

    def __init__(self, status: int, message: str, *headers: tuple[str, str]) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers

    @property
    def body(self) -> dict[str, str]:
        fallback = "internal" if self.status >= 500 else "bad_request"
        return {"error": str(self), "code": _CODES.get(self.status, fallback)}


_CODES = {
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    429: "too_many_requests",
}


class Need(NamedTuple):
    action: str
    branch: str | None = None
    target: str | None = None


def _name(fields: Fields, key: str, default: str | None = MAIN) -> str | None:
    if (value := fields.get(key)) is None:
        return default
    # The engine trims a name, so " main" would be judged as one branch and used as another.
    if not (
        isinstance(value, str)
        and value == value.strip()
        and value.isprintable()
        and 0 < len(value) <= _MAX_BRANCH
    ):
        raise Refusal(400, f"'{key}' must be a name: a string with no space around it")
    return value


def _required(fields: Fields, key: str) -> str:
    if (value := _name(fields, key, None)) is None:
        raise Refusal(400, f"'{key}' is missing")
    return value


def _branch(fields: Fields) -> str | None:
    if fields.get("branch") is not None and fields.get("snapshot") is not None:
        raise Refusal(400, "give a branch or a snapshot, not both")
    return _name(fields, "branch")


def _always(
    action: str, branch: str | None = None, target: str | None = None
) -> Callable[[Fields], list[Need]]:
    return lambda _: [Need(action, branch, target)]


def _on_branch(action: str) -> Callable[[Fields], list[Need]]:
    """Where the upstream knows no `snapshot`, it ignores one and uses the branch. So do we."""
    return lambda fields: [Need(action, _branch(fields))]


def read_of(fields: Fields) -> list[Need]:
    branch = _branch(fields)
    return [Need("read", None if _name(fields, "snapshot", None) else branch)]


change_of = _on_branch("change")


def fork_of(fields: Fields) -> Need:
    """What a load also needs if its branch does not exist yet."""
    return Need("branch_create", _name(fields, "from"), _branch(fields))


def _create(fields: Fields) -> list[Need]:
    return [Need("branch_create", _name(fields, "from"), _required(fields, "name"))]


def _delete(fields: Fields) -> list[Need]:
    return [Need("branch_delete", None, _required(fields, "branch"))]


def _merge(fields: Fields) -> list[Need]:
    source, delete = _required(fields, "source"), fields.get("delete_branch")
    if not isinstance(delete, bool | None):
        raise Refusal(400, "'delete_branch' must be true or false")
    needs = [Need("branch_merge", source, _name(fields, "target"))]
    return [*needs, Need("branch_delete", None, source)] if delete else needs


class Route(NamedTuple):
    method: str
    path: str
    needs: Callable[[Fields], list[Need]]
    reads: Literal["path", "query", "body"] = "query"
    """Where the upstream finds the fields that `needs` looks at."""
    admitted: bool = False
    kind: Literal["plain", "public", "listing", "stored", "load"] = "plain"
    successor: str | None = None
    lists: tuple[str, ...] = ()
    """The parameters that the API defines as lists, and so may be repeated."""

    @property
    def max_body(self) -> int:
        return MAX_LOAD if self.kind == "load" else MAX_BODY if self.method == "POST" else 0


_FILTERS = ("kind", "type", "op")

ROOT_ROUTES = (
    Route("GET", "/healthz", lambda _: [], kind="public"),
    Route("GET", "/openapi.json", lambda _: [], kind="public"),
    Route("GET", "/graphs", _always("graph_list"), kind="listing"),
)

GRAPH_ROUTES = (
    Route("GET", "/snapshot", _on_branch("read")),
    Route("GET", "/commits", _on_branch("read")),
    Route("GET", "/changes", _on_branch("read"), lists=_FILTERS),
    Route("GET", "/blob", read_of),
    Route("HEAD", "/blob", read_of),
    Route("POST", "/query", read_of, "body"),
    Route("POST", "/read", read_of, "body", successor="/query"),
    Route("GET", "/queries", _always("read", MAIN)),
    Route("GET", "/schema", _always("read")),
    Route("GET", "/branches", _always("read")),
    Route("GET", "/commits/{id}", _always("read")),
    Route("GET", "/commits/{id}/changes", _always("read"), lists=_FILTERS),
    Route("POST", "/export", _on_branch("export"), "body"),
    Route("POST", "/changes/baseline", _on_branch("export"), "body"),
    Route("POST", "/mutate", change_of, "body", True),
    Route("POST", "/change", change_of, "body", True, successor="/mutate"),
    Route("POST", "/mutate/if-graph-commit", change_of, "body", True),
    Route("POST", "/queries/{name}", _always("invoke_query"), "body", kind="stored"),
    Route(
        "POST", "/queries/{name}/if-graph-commit", _always("invoke_query"), "body", kind="stored"
    ),
    Route("POST", "/ingest", change_of, "body", True, "load"),
    Route("POST", "/load", change_of, "body", True, "load"),
    Route("POST", "/load/ndjson", change_of, "query", True, "load"),
    Route("POST", "/schema/apply", _always("schema_apply", None, MAIN), "body", True),
    Route("POST", "/branches", _create, "body", True),
    Route("POST", "/branches/merge", _merge, "body", True),
    Route("DELETE", "/branches/{branch}", _delete, "path", True),
)


def _index(routes: tuple[Route, ...]) -> dict[str, list[tuple[list[str], Route]]]:
    index: dict[str, list[tuple[list[str], Route]]] = {}
    for route in routes:
        pattern = route.path.split("/")[1:]
        index.setdefault(pattern[0], []).append((pattern, route))
    return index


_ROOT, _GRAPH = _index(ROOT_ROUTES), _index(GRAPH_ROUTES)


class Target(NamedTuple):
    segments: list[str]
    """As they were sent."""
    query: str


class Match(NamedTuple):
    route: Route
    graph: str | None
    """None on a flat path, and on the root's."""
    rest: str
    """The path under the graph, and the query, as they were sent."""
    fields: Fields
    """From the path or the query, as the route has it."""
    at_root: bool = False


def split(target: bytes) -> Target:
    text = target.decode("latin-1")
    path, _, query = text.partition("?")
    if not path.startswith("/") or "#" in query or not query.isascii():
        raise Refusal(400, "the request's target is not a plain path and query")
    segments = path.split("/")[1:] if path != "/" else []
    for segment in segments:
        if not _SEGMENT.fullmatch(segment):
            raise Refusal(400, "the path has an empty segment, or a character that must be encoded")
        if "%" in segment or "." in segment:
            pieces = re.split(r"[/\\]", _decode(segment))
            if any(piece.partition(";")[0] in ("", ".", "..") for piece in pieces):
                raise Refusal(400, "the path has a dot segment or an empty one")
    return Target(segments, query)


def _decode(segment: str) -> str:
    try:
        if (text := unquote(segment, errors="strict")).isprintable():
            return text
    except UnicodeError:
        pass
    raise Refusal(400, "the path is not printable UTF-8")


def _one_segment(segment: str) -> str:
    if re.search(r"[/\\%]", text := _decode(segment)):
        raise Refusal(400, "an id or a name in the path holds an encoded slash or percent sign")
    return text


def match(method: str, target: Target) -> Match:
    """Raises 404 or 405 for whatever the table lacks."""
    segments, graph = target.segments, None
    at_root = len(segments) == 1 and segments[0] in _ROOT
    if len(segments) > 2 and segments[0] == "graphs":
        graph, segments = _one_segment(segments[1]), segments[2:]
    allowed = []
    for pattern, route in (_ROOT if at_root else _GRAPH).get(segments[0] if segments else "", ()):
        if len(pattern) != len(segments) or any(
            p != s and p[0] != "{" for p, s in zip(pattern, segments, strict=True)
        ):
            continue
        if route.method != method:
            allowed.append(route.method)
            continue
        # Only a branch's name may hold a slash.
        named = {
            p[1:-1]: _decode(s) if p == "{branch}" else _one_segment(s)
            for p, s in zip(pattern, segments, strict=True)
            if p[0] == "{"
        }
        parameters = _parameters(target.query, route) if target.query else {}
        rest = "/" + "/".join(segments) + (f"?{target.query}" if target.query else "")
        return Match(route, graph, rest, parameters if route.reads == "query" else named, at_root)
    if allowed:
        raise Refusal(405, "method not allowed", ("allow", ", ".join(allowed)))
    raise Refusal(404, "not found")


def _parameters(query: str, route: Route) -> Fields:
    try:
        if _BAD_ESCAPE.search(query) or ";" in query:
            raise ValueError
        pairs = parse_qsl(query, keep_blank_values=True, errors="strict", max_num_fields=1000)
    except ValueError:
        raise Refusal(400, "the query is not properly encoded") from None
    single = [pair for pair in pairs if pair[0] not in route.lists]
    if len(fields := dict(single)) != len(single):
        raise Refusal(400, "a query parameter is repeated")
    return fields


def body_fields(route: Route, body: bytes) -> Fields:
    if route.kind == "stored" and body.strip(b" \t\r\n") in (b"", b"null"):
        return {}
    last: dict[str, object] = {}

    def an_object(pairs: list[tuple[str, object]]) -> type:
        # Only the outermost object, which ends last, is kept: a large body stays cheap.
        nonlocal last
        if len(last := dict(pairs)) != len(pairs):
            raise Refusal(400, "a key in the body is repeated")
        return dict

    try:
        if len(body) > MAX_BODY:
            _check_bulk(body)
        parsed = json.loads(
            body.decode(), object_pairs_hook=an_object, parse_int=len, parse_constant=_no_constant
        )
    except (ValueError, RecursionError):
        parsed = None
    if parsed is not dict:
        raise Refusal(400, "the body is not one JSON object")
    return last


class _Key:
    """Equal to no other, so that a repeated key is not folded into one."""


def _check_bulk(body: bytes) -> None:
    """Only text may make a body large. Millions of tiny values would stall every other caller."""
    import msgspec

    count = 0

    def key(*_: object) -> _Key:
        nonlocal count
        if (count := count + 1) > _MAX_KEYS:
            raise ValueError
        return _Key()

    values = msgspec.json.decode(body, type=dict[_Key, msgspec.Raw], dec_hook=key).values()
    if sum(len(value) for value in values if memoryview(value)[0] != ord('"')) > MAX_BODY:
        raise Refusal(413, "apart from its strings, the body is over the limit of 1 MiB")


def _no_constant(_: str) -> None:
    raise ValueError
