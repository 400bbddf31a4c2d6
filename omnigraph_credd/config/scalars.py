"""The kinds of single value that config holds, and how each is read."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Annotated

from omnigraph_credd.config.document import Node
from omnigraph_credd.config.schema import NOWHERE, Invalid, Seconds
from omnigraph_credd.core.endpoint import (
    BadUrl,
    Endpoint,
    is_segment,
    is_url,
    parse_endpoint,
    parse_url,
)
from omnigraph_credd.wire.errors import CredError

MAX_NAME = 128


def _name(node: Node) -> str:
    name: str = node.value
    if len(name) > MAX_NAME:
        raise Invalid("a name is limited to 128 characters", "choose a shorter name")
    if not name or name != name.strip() or not name.isprintable() or re.search(r"[/\[\]]", name):
        raise Invalid(
            "a name cannot be empty, have space around it, or hold / [ ] or a control character",
            "choose a plain name, such as prod",
        )
    return name


def is_name(text: str) -> bool:
    try:
        _name(Node(text, NOWHERE))
    except Invalid:
        return False
    return True


def check_name(name: str) -> str:
    """A server name that a caller typed."""
    try:
        return _name(Node(name, NOWHERE))
    except Invalid as problem:
        code = "too_large" if len(name) > MAX_NAME else "bad_request"
        raise CredError(code, str(problem), problem.hint) from None


def _segment(node: Node) -> str:
    if not is_segment(node.value) or len(node.value) > MAX_NAME:
        raise Invalid(
            "must be one URL segment of at most 128 characters",
            "leave out / \\ % and dot segments",
        )
    return str(node.value)


def one_line(text: str) -> str | None:
    """`text` less the space around it, which a YAML block adds. None if it is not one line."""
    line = text.strip()
    return line if line.isprintable() else None


def _line(node: Node) -> str:
    line = one_line(node.value)
    if line is None:
        raise Invalid("holds a line break or a control character", "write it on one line")
    return line


def is_variable(name: str) -> bool:
    return re.fullmatch("[A-Za-z_][A-Za-z0-9_]{0,127}", name) is not None


def _variable(node: Node) -> str:
    if not is_variable(node.value):
        raise Invalid("expected the name of a variable", "give its name only, without $ or a value")
    return str(node.value)


def _url(node: Node) -> Endpoint:
    try:
        return parse_endpoint(node.value)
    except BadUrl as problem:
        raise Invalid(f"the URL {problem}", "write it like https://graph.example.com") from None


def _name_or_url(node: Node) -> str:
    return str(_url(node)) if is_url(node.value) else _name(node)


def _secure_url(node: Node) -> str | None:
    """Kept as written, since an issuer is compared letter for letter."""
    try:
        if node.value and not parse_url(node.value).is_secure:
            raise BadUrl("must use https, unless its host is loopback")
    except BadUrl as problem:
        raise Invalid(f"the URL {problem}", "write it like https://id.example.com") from None
    return str(node.value) or None


def _location(node: Node) -> str:
    """A URL as written, or a path made absolute."""
    if "://" in node.value:
        return str(node.value)
    return str(node.origin.file.parent / os.path.expanduser(node.value))


def as_written(node: Node) -> object:
    """A checked scalar, as YAML or JSON can hold it."""
    if isinstance(node.value, Seconds):
        return float(node.value)
    return str(node.value) if isinstance(node.value, Endpoint | Path) else node.value


Name = Annotated[str, _name]
NameOrUrl = Annotated[str, _name_or_url]
Line = Annotated[str, _line]
Segment = Annotated[str, _segment]
Variable = Annotated[str, _variable]
Url = Annotated[Endpoint, _url]
SecureUrl = Annotated[str, _secure_url]
Location = Annotated[str, _location]
