"""Reads nodes as dataclasses, whose annotations are the schema.

`check` looks at one file's keys and types. `build` runs after layers have merged, since only then
can a required key be missing. Both note every problem and go on.
"""

from __future__ import annotations

import contextlib
import dataclasses
import difflib
import functools
import json
import math
import os
import re
import types
import typing
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from omnigraph_credd.config import document
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.conventions.text import duration_in
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")

# Enough to mend a file by, and a bound on the work that a hostile one can cause.
_MAX_NOTES = 100
_SECRET_KEYS = (
    "token",
    "bearer_token",
    "password",
    "secret",
    "client_secret",
    "client_assertion",
    "api_key",
)
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

WRONG = object()
"""Stands in the tree for a value that has been reported."""

NOWHERE = Origin("built-in", Path("/"))
"""The default of a dataclass field named `origin`, which `build` fills in."""


class Invalid(ValueError):
    """Raised by a scalar's reader or a dataclass's `__post_init__`; the place is added for it."""

    def __init__(self, problem: str, hint: str = "correct that line") -> None:
        super().__init__(problem)
        self.hint = hint


def exactly_one(**choices: object) -> None:
    if sum(value is not None for value in choices.values()) != 1:
        raise Invalid(f"needs exactly one of {', '.join(choices)}", "keep the one that you mean")


@dataclass(slots=True)
class Report:
    strict: bool = True
    """Whether an unknown key is an error."""
    errors: list[CredError] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unknown: list[document.Key] = field(default_factory=list)

    def error(self, origin: Origin, problem: str, hint: str, code: str = "bad_config") -> None:
        if len(self.errors) < _MAX_NOTES:
            self.errors.append(origin.error(problem, hint, code))

    def warn(self, origin: Origin, problem: str) -> None:
        if len(self.warnings) < _MAX_NOTES:
            self.warnings.append(origin.say(problem))

    def raise_first(self) -> None:
        if self.errors:
            raise self.errors[0].copy()


class Seconds(float):
    """A duration that remembers how it was typed."""

    typed: str


def _duration(node: Node) -> Seconds:
    seconds = Seconds(seconds_in(node.value))
    seconds.typed = node.value
    return seconds


def seconds_in(duration: str) -> float:
    seconds = duration_in(duration)
    if seconds is None:
        raise Invalid("expected a duration", "write it like 30s, 5m, 1h or 7d")
    return seconds


def _path(node: Node) -> Path | None:
    if not node.value:
        return None
    return node.origin.file.parent / os.path.expanduser(str(node.value))


def _boolean(node: Node) -> bool:
    if node.value.lower() not in _BOOLEANS:
        raise Invalid("expected true or false")
    return _BOOLEANS[node.value.lower()]


def _integer(node: Node) -> int:
    if not re.fullmatch("[0-9]{1,18}", node.value):
        raise Invalid("expected a whole number")
    return int(node.value)


def _json(node: Node) -> object:
    """A free value, such as a query parameter. Unquoted, it may be a boolean or a number.

    As in YAML 1.2, `False` and `FALSE` are booleans, and `no` and `off` are text.
    """
    if not node.plain:
        return node.value
    if node.value in ("true", "True", "TRUE", "false", "False", "FALSE"):
        return _boolean(node)
    if re.fullmatch(r"-?[0-9][0-9.eE+-]{0,17}", node.value):
        with contextlib.suppress(ValueError):
            number = json.loads(node.value)
            # An id such as 12e45678 is too large for a number, and JSON has no infinity.
            return number if math.isfinite(number) else node.value
    return node.value


Duration = Annotated[float, _duration]
OneOrMore = Annotated[tuple[str, ...], "one or more"]
"""A list, which may be written as its only item."""

_READERS: dict[object, Callable[[Node], object]] = {
    str: lambda node: node.value,
    bool: _boolean,
    int: _integer,
    Path: _path,
}


class _Shape(NamedTuple):
    """An annotation, taken apart once."""

    kind: Literal["scalar", "free", "list", "map", "record"]
    read: Callable[[Node], object] = _READERS[str]
    """Reads a scalar, or a map's keys."""
    item: _Shape | None = None
    record: type = object
    fields: dict[str, _Shape] = {}  # noqa: RUF012
    required: tuple[str, ...] = ()
    may_be_single: bool = False


@functools.cache
def _shape(annotation: Any) -> _Shape:
    base, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if base in (typing.Union, types.UnionType):
        return _shape(arguments[0])
    if annotation == OneOrMore:
        return _Shape("list", item=_shape(str), may_be_single=True)
    if base is Annotated:
        return _Shape("scalar", arguments[1])
    if base is Literal:
        return _Shape("scalar", functools.partial(_choice, arguments))
    if base is tuple:
        return _Shape("list", item=_shape(arguments[0]))
    if base is dict:
        return _Shape("map", _shape(arguments[0]).read, _shape(arguments[1]))
    if annotation is object:
        return _Shape("free")
    if annotation in _READERS:
        return _Shape("scalar", _READERS[annotation])
    hints = typing.get_type_hints(annotation, include_extras=True)
    own = [f for f in dataclasses.fields(annotation) if f.name != "origin"]
    return _Shape(
        "record",
        record=annotation,
        fields={f.name: _shape(hints[f.name]) for f in own},
        required=tuple(f.name for f in own if f.default is f.default_factory),
    )


def _choice(choices: tuple[object, ...], node: Node) -> object:
    for choice in choices:
        if str(choice) == node.value:
            return choice
    raise Invalid(f"expected {' or '.join(map(str, choices))}")


def check(node: Node, annotation: type, report: Report) -> Node:
    """A copy of `node` with its scalars typed, less whatever was empty or unknown."""
    return _check(node, _shape(annotation), report) or Node({}, node.origin)


def _check(node: Node, shape: _Shape, report: Report) -> Node | None:
    value, origin = node.value, node.origin
    try:
        if isinstance(value, str) and "\0" in value:
            raise Invalid("holds a NUL character")
        if shape.kind == "free":
            return _free(node)
        if value is None or value is WRONG:
            return node if value else None
        if shape.kind == "scalar":
            if not isinstance(value, str):
                raise Invalid("expected a single value, not a list or a mapping")
            typed = shape.read(node)
            return None if typed is None else Node(typed, origin)
        if shape.kind == "list":
            if shape.may_be_single and isinstance(value, str):
                return Node(value, origin)
            if not isinstance(value, list):
                raise Invalid("expected a list", "write it like [a, b]")
            assert shape.item is not None
            if any(child.value is None for child in value):
                raise Invalid("the list has an empty item", "remove it, or put it in quotes")
            items = (_check(child, shape.item, report) for child in value)
            return Node([item for item in items if item], origin)
        if not isinstance(value, dict):
            if shape.kind == "record" and origin.key[-1] in (*_SECRET_KEYS, "bearer", "key"):
                raise _secret_in_yaml()
            if isinstance(value, str) and ":\xa0" in value:
                raise Invalid("a no-break space follows a colon", "type a plain space there")
            raise Invalid("expected a mapping", "put `key: value` lines under it")
    except Invalid as problem:
        report.error(origin, str(problem), problem.hint)
        return Node(WRONG, origin)
    entries = {name: _check_entry(name, child, shape, report) for name, child in value.items()}
    return Node({name: child for name, child in entries.items() if child}, origin)


def _check_entry(name: str, node: Node, parent: _Shape, report: Report) -> Node | None:
    try:
        if parent.item is not None:
            parent.read(Node(name, node.origin))
            if node.value is None and parent.item.kind in ("record", "list"):
                return Node({} if parent.item.kind == "record" else [], node.origin)
            return _check(node, parent.item, report)
        if name in parent.fields:
            return _check(node, parent.fields[name], report)
        # With no space after its colon, `{token:abc}` is one key.
        word, colon, _ = name.lower().partition(":")
        if word in _SECRET_KEYS and (colon or node.value is not None):
            raise _secret_in_yaml()
    except Invalid as problem:
        report.error(node.origin, str(problem), problem.hint)
        return None
    if len(report.unknown) < _MAX_NOTES:
        report.unknown.append(node.origin.key)
        nearest = difflib.get_close_matches(name[:64], parent.fields, 1, 0.0)
        advice = f"the nearest known key is '{nearest[0]}'" if nearest else "it takes no keys"
        if report.strict:
            report.error(node.origin, "unknown key", advice)
        else:
            report.warn(node.origin, f"unknown key, ignored; {advice}")
    return None


def _secret_in_yaml() -> Invalid:
    return Invalid(
        "a secret must not be written in YAML",
        "remove it and run: omnigraph-cred login NAME (or name a source, such as {env: VAR})",
    )


def _free(node: Node) -> Node:
    if isinstance(node.value, dict):
        return Node({name: _free(child) for name, child in node.value.items()}, node.origin)
    if isinstance(node.value, list):
        return Node([_free(child) for child in node.value], node.origin)
    return Node(_json(node) if isinstance(node.value, str) else node.value, node.origin)


def build(node: Node, record: type[T], report: Report) -> T | None:
    """The dataclass for a checked node, or None if it is not valid."""
    annotation: type = record
    built: T | None = _build(node, _shape(annotation), report)
    return built


def _build(node: Node, shape: _Shape, report: Report) -> Any:
    if node.value is WRONG:
        return None
    if shape.kind in ("scalar", "free"):
        return node.data()
    if shape.kind == "list":
        if isinstance(node.value, str):
            return (node.value,)
        assert shape.item is not None
        items = (_build(child, shape.item, report) for child in node.value)
        return tuple(item for item in items if item is not None)
    values = {
        name: _build(child, shape.item or shape.fields[name], report)
        for name, child in node.entries.items()
    }
    if shape.item is not None:
        return {k: v for k, v in values.items() if v is not None or shape.item.kind == "free"}
    whole = all(value is not None for value in values.values())
    values = {name: value for name, value in values.items() if value is not None}
    if "origin" in shape.record.__annotations__:
        values["origin"] = node.origin
    try:
        for name in shape.required:
            if name not in values:
                raise Invalid(f"'{name}' is missing", f"add `{name}:` under it")
        return shape.record(**values)
    except Invalid as problem:
        # A key that was dropped as wrong is also missing; once is enough to say so.
        if whole:
            report.error(node.origin, str(problem), problem.hint)
        return None


def read(root: Node, record: type[T]) -> T:
    """A whole file that has one strict schema and no layers, such as a policy."""
    report = Report()
    built = build(check(root, record, report), record, report)
    report.raise_first()
    assert built is not None
    return built
