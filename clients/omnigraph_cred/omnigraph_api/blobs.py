"""Whether a write gives a Blob property a URI, which the server would then open.

A Blob's value is either `base64:` and its bytes, or a URI such as `file:///etc/passwd`. Only the
schema tells a Blob from a String. Properties are told apart by name alone, and whatever is not
plainly bytes counts as a URI.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.gq_tokens import Token, Tokens
from omnigraph_cred.omnigraph_api.requests import Match, is_blank
from omnigraph_cred.omnigraph_api.routes import TEXT_FIELDS

_BYTES = "base64:"
_URI = re.compile(r"(?:file|https?):|[a-z][a-z0-9+.-]*:[/\\]", re.IGNORECASE)
_IGNORED_IN_URI = re.compile(r"[\x00-\x20]")
_SPACE = re.compile(r"\s*")
# Stands for a JSON object that has been looked at. Keeping none makes a large load cheap.
_AN_OBJECT = object()
_ASSIGNS = (":", "=")


class Properties(NamedTuple):
    """The names of a schema's properties."""

    blobs: frozenset[str]
    others: frozenset[str]


def properties_in(schema: str) -> Properties:
    blobs: set[str] = set()
    others: set[str] = set()
    tokens = [token for token in _tokens(schema) if token.text != "["]
    for name, colon, kind in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if name.kind == "word" and colon.text == ":":
            (blobs if kind.keyword == "blob" else others).add(name.text)
    return Properties(frozenset(blobs), frozenset(others))


def may_name_uri(match: Match, body: bytes, schema: Properties | None) -> bool:
    """`schema` is None if the server will not show it. Any property may then be a Blob."""
    route = match.route
    if route.kind not in ("load", "gq", "stored") or is_blank(body):
        return False
    if schema and not schema.blobs:
        return False
    text = body.decode(errors="replace")
    fields = json.loads(text, parse_int=float) if route.reads == "body" else {"data": text}
    if route.kind == "load":
        return _in_records(str(fields.get("data") or ""), schema)
    params = fields.get("params")
    params = params if isinstance(params, dict) else {}
    if route.kind == "stored":
        # Its source is not shown, so any parameter may end up in a Blob.
        return any(map(_looks_like_uri, params.values()))
    source = next((fields[key] for key in TEXT_FIELDS if isinstance(fields.get(key), str)), "")
    return _in_mutation(list(_tokens(source)), params, schema)


def _in_records(data: str, schema: Properties | None) -> bool:
    has_uri = False

    def look_at(pairs: list[tuple[str, object]]) -> object:
        nonlocal has_uri
        for name, value in pairs:
            if schema is None:
                has_uri |= _looks_like_uri(value)
            elif name in schema.blobs and not (name in ("type", "data") and _is_record(pairs)):
                has_uri |= not _is_bytes(value)
        return _AN_OBJECT

    decoder = json.JSONDecoder(object_pairs_hook=look_at, parse_int=float)
    position = 0
    try:
        while (position := _past_space(data, position)) < len(data):
            _, position = decoder.raw_decode(data, position)
    except (ValueError, RecursionError):
        if schema is None:
            return "://" in data
        raise Refusal(400, "the data to load is not JSON, one record a line") from None
    return has_uri


def _is_record(pairs: list[tuple[str, object]]) -> bool:
    """Whether this object is a record's wrapping, whose own keys are no properties."""
    return any(name == "data" and value is _AN_OBJECT for name, value in pairs)


def _past_space(text: str, position: int) -> int:
    found = _SPACE.match(text, position)
    return found.end() if found else position


def _in_mutation(tokens: list[Token], params: dict[str, object], schema: Properties | None) -> bool:
    if schema is None:
        literals = [token.text[1:-1] for token in tokens if token.kind == "string"]
        return any("\\" in text or _looks_like_uri(text) for text in literals) or any(
            map(_looks_like_uri, params.values())
        )
    for name, assigns, value, after in zip(*(tokens[n:] for n in range(4)), strict=False):
        if assigns.text in _ASSIGNS and _names_blob(name, schema):
            is_whole_value = after.text in (",", "}") or after.kind == "word"
            if not (is_whole_value and _gives_bytes(value, params)):
                return True
    return False


def _names_blob(token: Token, schema: Properties) -> bool:
    if token.kind != "word":
        return False
    if token.text in schema.others and token.text not in schema.blobs:
        return False
    # No space has to follow a value such as `true`, so the word may begin with one.
    return token.text.endswith(tuple(schema.blobs))


def _gives_bytes(value: Token, params: dict[str, object]) -> bool:
    if value.kind == "sigil":
        return _is_bytes(params.get(value.text)) and _is_bytes(params.get(value.text[1:]))
    return value.keyword == "null" or (value.kind == "string" and _is_bytes(value.text[1:]))


def _is_bytes(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.startswith(_BYTES))


def _looks_like_uri(value: object) -> bool:
    if not isinstance(value, str) or value.startswith(_BYTES):
        return False
    return _URI.match(_IGNORED_IN_URI.sub("", value)) is not None


def _tokens(text: str) -> Iterator[Token]:
    tokens = Tokens(text)
    while not tokens.at_end:
        yield tokens.take()
