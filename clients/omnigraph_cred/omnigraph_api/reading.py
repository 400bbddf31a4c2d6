"""What one request needs, from its route, its fields and its GQ text."""

from __future__ import annotations

import functools
from typing import NamedTuple

from omnigraph_cred.omnigraph_api import gq, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.needs import Fields, Needs, matching
from omnigraph_cred.omnigraph_api.requests import Match
from omnigraph_cred.omnigraph_api.routes import NAME_FIELDS, TEXT_FIELDS
from omnigraph_credd.conventions.needs import Need

_LONGEST_REMEMBERED = 4096
_read_remembered = functools.lru_cache(512)(gq.read_statement)


class Reading(NamedTuple):
    """A stored query and a load may need more, which only the upstream can tell."""

    fields: Fields
    """Those that say which branches it acts on."""
    needs: list[Need]
    needs_of: Needs
    """What made `needs` from `fields`."""
    is_write: bool
    statement: gq.Statement | None = None

    @property
    def names_own_branches(self) -> bool:
        """Whether it is a GQ statement that takes no branch from the request."""
        return self.statement is not None and self.statement.fields is not None


class ParsedRequest(NamedTuple):
    """A request as it will be sent, and what it needs."""

    match: Match
    body: bytes
    read: Reading
    is_unlisted: bool = False
    """Whether it calls a stored query that the upstream does not list."""


def parse(match: Match, body: bytes) -> ParsedRequest:
    return ParsedRequest(match, body, read(match, body))


def read(match: Match, body: bytes = b"") -> Reading:
    route = match.route
    fields = requests.fields_of(match, body)
    statement = _statement(match, fields) if route.kind == "gq" else None
    needs_of = (statement and statement.needs) or route.needs
    if statement and statement.matches and route.writes:
        needs_of = matching(needs_of)
    if statement and statement.fields is not None:
        for key in ("branch", "snapshot"):
            if key in fields:
                raise Refusal(400, f"'{statement.name}' takes no '{key}' from the request")
        named = statement.fields
        return Reading(named, needs_of(named), needs_of, route.writes, statement)
    needs = needs_of(fields)
    # A dry run is the one request on a writing route that changes nothing.
    is_write = route.writes and not all(need.changes_nothing for need in needs)
    return Reading(fields, needs, needs_of, is_write, statement)


def _statement(match: Match, fields: Fields) -> gq.Statement | None:
    """None if the request is to be judged as its route, which only the oldest releases allow."""
    contract = match.contract
    text, chosen = _either(fields, TEXT_FIELDS), _either(fields, NAME_FIELDS)
    try:
        statement = _read_text(text or "", chosen)
    except gq.UnknownStatement as unknown:
        if not contract.is_strict:
            return None
        start = str(unknown)[:80]
        raise Refusal(400, f"contract {contract.version} has no GQ statement {start!r}") from None
    if statement is None:
        if contract.is_strict:
            raise Refusal(400, "the request has no GQ statement in 'query'")
    elif statement.writes not in (None, match.route.writes):
        kind, route = ("write", "/mutate") if statement.writes else ("read", "/query")
        raise Refusal(400, f"'{statement.name}' is a {kind}; send it to POST {route}")
    return statement


def _read_text(text: str, chosen: str | None) -> gq.Statement | None:
    """A program sends the same few texts again and again, with other parameters."""
    is_short = len(text) + len(chosen or "") <= _LONGEST_REMEMBERED
    return (_read_remembered if is_short else gq.read_statement)(text, chosen)


def _either(fields: Fields, spellings: tuple[str, str]) -> str | None:
    """A text field that has an older spelling too."""
    values = [fields[key] for key in spellings if key in fields]
    if len(values) > 1:
        raise Refusal(400, f"give '{spellings[0]}' or '{spellings[1]}', not both")
    return values[0] if values and isinstance(values[0], str) else None
