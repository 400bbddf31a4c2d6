"""Finds a request's route, and its fields.

We and the upstream must never read one request in two ways, so whatever could be is refused.
"""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote

from omnigraph_cred.omnigraph_api.contracts import NO_CONTRACT, Contract, Table
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.needs import Fields
from omnigraph_cred.omnigraph_api.routes import MAX_BODY, Route
from omnigraph_credd.conventions.releases import CATALOG_GRAPH

_MAX_KEYS = 1024
_REMEMBERED = 512
_LONGEST_REMEMBERED = 512
_SEGMENT = re.compile(r"(?:[\w.~!$&'()*+,=:@-]|%[0-9A-Fa-f]{2})+", re.ASCII)
_BAD_ESCAPE = re.compile("%(?![0-9A-Fa-f]{2})")


class RequestPath(NamedTuple):
    segments: tuple[str, ...]
    """As they were sent."""
    query: str

    @property
    def is_under_graph(self) -> bool:
        return len(self.segments) > 2 and self.segments[0] == "graphs"

    @property
    def graph(self) -> str | None:
        return _one_segment(self.segments[1]) if self.is_under_graph else None

    def __str__(self) -> str:
        return "/" + "/".join(self.segments) + (f"?{self.query}" if self.query else "")


class Match(NamedTuple):
    contract: Contract
    route: Route
    graph: str | None
    """None on a flat path, and on the root's."""
    rest: str
    """The path under the graph, and the query, as they were sent."""
    in_path: Fields
    parameters: Fields
    at_root: bool = False


def split(target: bytes) -> RequestPath:
    """Callers ask for the same few paths again and again, so short ones are remembered."""
    return (_split_remembered if len(target) <= _LONGEST_REMEMBERED else _split)(target)


def _split(target: bytes) -> RequestPath:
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
    return RequestPath(tuple(segments), query)


_split_remembered = functools.lru_cache(_REMEMBERED)(_split)


def _decode(segment: str) -> str:
    try:
        text = unquote(segment, errors="strict")
        if text.isprintable():
            return text
    except UnicodeError:
        pass
    raise Refusal(400, "the path is not printable UTF-8")


def _one_segment(segment: str) -> str:
    text = _decode(segment)
    if re.search(r"[/\\%]", text):
        raise Refusal(400, "an id or a name in the path holds an encoded slash or percent sign")
    return text


def health_check(method: str, target: RequestPath) -> str | None:
    """The server's own path for a health check, or None if the request is something else.

    A client sends its check under whichever URL it was given, and that may be a graph's.
    """
    segments = target.segments[2:] if target.is_under_graph else target.segments
    if len(segments) != 1:
        return None
    if target.is_under_graph and (method, segments[0]) == ("GET", "healthz"):
        return None  # That answer has a body, which describes the server and not the graph.
    for _, route in NO_CONTRACT.root.by_first_segment.get(segments[0], ()):
        if route.kind == "health" and route.method == method:
            return route.path
    return None


def match(contract: Contract, method: str, target: RequestPath) -> Match:
    """Raises 404 or 405 for whatever the contract's table lacks."""
    is_short = sum(map(len, target.segments)) + len(target.query) <= _LONGEST_REMEMBERED
    return (_match_remembered if is_short else _match)(contract, method, target)


def _match(contract: Contract, method: str, target: RequestPath) -> Match:
    graph = target.graph
    segments = target.segments if graph is None else target.segments[2:]
    first = segments[0] if segments else ""
    at_root = graph is None and first in contract.root.by_first_segment
    allowed = []
    for pattern, route in _table(contract, graph, at_root).by_first_segment.get(first, ()):
        if not _fits(pattern, segments):
            continue
        if route.method != method:
            allowed.append(route.method)
            continue
        rest = str(RequestPath(segments, target.query))
        parameters = _parameters(target.query, route) if target.query else {}
        return Match(contract, route, graph, rest, _named(pattern, segments), parameters, at_root)
    if allowed:
        raise Refusal(405, "method not allowed", ("allow", ", ".join(allowed)))
    raise Refusal(404, "not found")


_match_remembered = functools.lru_cache(_REMEMBERED)(_match)


def _table(contract: Contract, graph: str | None, at_root: bool) -> Table:
    if at_root:
        return contract.root
    if graph == CATALOG_GRAPH and contract.catalog:
        return contract.catalog
    return contract.graph


def _fits(pattern: list[str], segments: tuple[str, ...]) -> bool:
    return len(pattern) == len(segments) and all(
        part == segment or part.startswith("{")
        for part, segment in zip(pattern, segments, strict=True)
    )


def _named(pattern: list[str], segments: tuple[str, ...]) -> Fields:
    # Only a branch's name may hold a slash.
    return {
        part[1:-1]: _decode(segment) if part == "{branch}" else _one_segment(segment)
        for part, segment in zip(pattern, segments, strict=True)
        if part.startswith("{")
    }


def _parameters(query: str, route: Route) -> Fields:
    try:
        if _BAD_ESCAPE.search(query) or ";" in query:
            raise ValueError
        pairs = parse_qsl(query, keep_blank_values=True, errors="strict", max_num_fields=1000)
    except ValueError:
        raise Refusal(400, "the query is not properly encoded") from None
    single = [name for name, _ in pairs if name not in route.repeats]
    if len(set(single)) != len(single):
        raise Refusal(400, "a query parameter is repeated")
    return dict(pairs)


def fields_of(match: Match, body: bytes) -> Fields:
    """The fields that the upstream will act on. Under a contract, an unknown one is refused."""
    route = match.route
    in_body = _body_fields(route, body) if route.reads == "body" else {}
    if match.contract.is_strict:
        taken_parameters = () if route.reads == "body" else route.takes
        _refuse_unknown("query parameter", match.parameters, taken_parameters, match)
        _refuse_unknown("body field", in_body, route.takes, match)
    if route.reads == "body":
        return in_body
    return match.parameters if route.reads == "query" else match.in_path


def _refuse_unknown(what: str, names: Iterable[str], known: tuple[str, ...], match: Match) -> None:
    for name in names:
        if name not in known:
            route = f"{match.route.method} {match.route.path}"
            version = match.contract.version
            raise Refusal(400, f"in contract {version}, {route} has no {what} {name[:64]!r}")


def is_blank(body: bytes) -> bool:
    return body.strip(b" \t\r\n") in (b"", b"null")


def _body_fields(route: Route, body: bytes) -> Fields:
    """The outermost object. Of what is nested in it, and of numbers, only the presence is kept."""
    is_optional = route.kind == "stored" or not route.takes
    if is_optional and is_blank(body):
        return {}
    last_object: dict[str, object] = {}

    def check_object(pairs: list[tuple[str, object]]) -> type:
        # The outermost object ends last. Keeping no other makes a large body cheap.
        nonlocal last_object
        last_object = dict(pairs)
        if len(last_object) != len(pairs):
            raise Refusal(400, "a key in the body is repeated")
        return dict

    try:
        if len(body) > MAX_BODY and route.kind == "load":
            _check_bulk(body)
        parsed = json.loads(
            body.decode(),
            object_pairs_hook=check_object,
            parse_int=_any_number,
            parse_constant=_no_constant,
        )
    except (ValueError, RecursionError):
        parsed = None
    if parsed is not dict:
        raise Refusal(400, "the body is not one JSON object")
    # To a server, a field that is null is absent.
    return {name: value for name, value in last_object.items() if value is not None}


class _Key:
    """Equal to no other, so that a repeated key is not folded into one."""


def _check_bulk(body: bytes) -> None:
    """Only text may make a load large. Millions of tiny values would stall every other caller."""
    import msgspec

    count = 0

    def new_key(*_: object) -> _Key:
        nonlocal count
        count += 1
        if count > _MAX_KEYS:
            raise ValueError
        return _Key()

    values = msgspec.json.decode(body, type=dict[_Key, msgspec.Raw], dec_hook=new_key).values()
    if sum(len(value) for value in values if memoryview(value)[0] != ord('"')) > MAX_BODY:
        raise Refusal(413, "apart from its strings, the body is over the limit of 1 MiB")


def _any_number(_: str) -> int:
    """No decision depends on a number, and Python refuses to convert a very long one."""
    return 0


def _no_constant(_: str) -> None:
    raise ValueError
