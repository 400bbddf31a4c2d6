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
_TIMES = ("date", "datetime", "now")


class Properties(NamedTuple):
    """The names of a schema's properties."""

    blobs: frozenset[str]
    others: frozenset[str]


def properties_in(schema: str) -> Properties:
    blobs: set[str] = set()
    others: set[str] = set()
    tokens = [token for token in _tokens(schema) if token.text != "["]
    for name, colon, kind in _runs_of(3, tokens):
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
    binds_variables = _binds_variables(tokens)
    if schema is None:
        literals = [token.text[1:-1] for token in tokens if token.kind == "string"]
        return (
            any("\\" in text or _looks_like_uri(text) for text in literals)
            or any(map(_looks_like_uri, params.values()))
            or binds_variables
            or any(_is_computed(value, after) for _, value, after in _assignments(tokens, ":"))
        )
    not_bytes = _parameters_that_are_not_bytes(tokens, params)

    def gives_bytes(value: Token, after: Token) -> bool:
        if _is_computed(value, after):
            return False
        if value.kind == "sigil":
            return not binds_variables and value.text not in not_bytes
        return _is_literal_bytes(value)

    return any(
        _names_blob(name, schema) and not gives_bytes(value, after)
        for name, value, after in _assignments(tokens, ":", "=")
    )


def _assignments(tokens: list[Token], *marks: str) -> Iterator[tuple[Token, Token, Token]]:
    """Each name, the first token of its value, and the token after that."""
    for name, mark, value, after in _runs_of(4, tokens):
        if name.kind == "word" and mark.text in marks:
            yield name, value, after


def _runs_of(length: int, tokens: list[Token]) -> Iterator[tuple[Token, ...]]:
    return zip(*(tokens[start:] for start in range(length)), strict=False)


def _binds_variables(tokens: list[Token]) -> bool:
    """Whether a `match` has `let` or `from`, after which a variable need not be a parameter."""
    return any(
        before.text in ("{", ",") and word.keyword in ("let", "from") and after.text != ":"
        for before, word, after in _runs_of(3, tokens)
    )


def _is_computed(value: Token, after: Token) -> bool:
    """Whether the server may put a string together, or copy one from the graph."""
    if value.kind in ("string", "sigil"):
        return after.text not in (",", "}", ")") and after.kind != "word"
    is_call = value.kind == "word" and after.text == "("
    return value.keyword in ("(", "case") or (is_call and value.keyword not in _TIMES)


def _parameters_that_are_not_bytes(tokens: list[Token], params: dict[str, object]) -> set[str]:
    """By the request's value, or by a default, as in `$x: Blob? = "file:///a"`."""
    names = {f"${name.lstrip('$')}" for name, value in params.items() if not _is_bytes(value)}
    unmarked = [token for token in tokens if token.text != "?"]
    for name, colon, _, equals, default in _runs_of(5, unmarked):
        if (colon.text, equals.text) == (":", "=") and not _is_literal_bytes(default):
            names.add(name.text)
    return names


def _names_blob(token: Token, schema: Properties) -> bool:
    if token.text in schema.others and token.text not in schema.blobs:
        return False
    # No space has to follow a value such as `true`, so the word may begin with one.
    return token.text.endswith(tuple(schema.blobs))


def _is_literal_bytes(value: Token) -> bool:
    return value.keyword == "null" or (value.kind == "string" and _is_bytes(value.text[1:]))


def _is_bytes(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.startswith(_BYTES))


def _looks_like_uri(value: object) -> bool:
    if isinstance(value, list):
        return any(map(_looks_like_uri, value))
    if not isinstance(value, str) or value.startswith(_BYTES):
        return False
    return _URI.match(_IGNORED_IN_URI.sub("", value)) is not None


def _tokens(text: str) -> Iterator[Token]:
    tokens = Tokens(text)
    while not tokens.at_end:
        yield tokens.take()
