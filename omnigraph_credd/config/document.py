"""YAML as a tree of nodes that remember their place, within limits on depth and size.

Scalars stay text until the schema says what they are, so `no`, `on` and `2024` can be names.
Errors name the file, line and key. They never quote a value: it could be a secret.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from omnigraph_credd.host.files import MAX_FILE
from omnigraph_credd.wire.errors import CredError

YAML_LOADER: type[yaml.SafeLoader] = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
MAX_DEPTH = 32
MAX_NODES = 1_000_000
_TOO_DEEP, _TOO_MANY = "32 levels deep", "a million nodes, aliases expanded"
_NULLS = ("", "~", "null", "Null", "NULL")

Key = tuple[str, ...]


class Origin(NamedTuple):
    layer: str
    file: Path
    line: int = 0
    key: Key = ()
    """As the file spells it."""

    @property
    def file_and_line(self) -> str:
        return f"{self.file}:{self.line}" if self.line else str(self.file)

    def say(self, problem: str) -> str:
        # A key with a colon or an equals sign in it is a mistyped `key: value`.
        key = ".".join(
            re.sub("(?s)([:=]).*", r"\1…", k) if len(k) <= 128 else "…" for k in self.key
        )
        return (
            f"{self.file_and_line}: {key}: {problem}" if key else f"{self.file_and_line}: {problem}"
        )

    def error(self, problem: str, hint: str, code: str = "bad_config") -> CredError:
        return CredError(code, self.say(problem), hint)


@dataclass(slots=True)
class Node:
    value: Any
    """A dict or list of nodes, None, or a scalar: text at first, typed by `schema.check`."""
    origin: Origin
    plain: bool = False
    """Whether a scalar was written without quotes, and so may be a number or a boolean."""

    @property
    def entries(self) -> dict[str, Node]:
        """The node's own mapping, or an empty one if it is something else."""
        return self.value if isinstance(self.value, dict) else {}

    def find(self, *key: str) -> Node | None:
        node: Node | None = self
        for part in key:
            node = node.entries.get(part) if node else None
        return node

    def entries_at(self, *key: str) -> dict[str, Node]:
        """The mapping at `key`, or an empty one if there is none."""
        node = self.find(*key)
        return node.entries if node else {}

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.value if isinstance(self.value, list) else self.entries.values():
            yield from child.walk()

    def data(self, scalar: Callable[[Node], object] = lambda node: node.value) -> Any:
        """As plain dicts and lists, with `scalar` giving each leaf."""
        if isinstance(self.value, dict):
            return {key: child.data(scalar) for key, child in self.value.items()}
        if isinstance(self.value, list):
            return [child.data(scalar) for child in self.value]
        return scalar(self)


def parse(text: str, origin: Origin) -> Node:
    """A whole file. An empty one is an empty mapping."""
    if not text:
        return Node({}, origin)
    try:
        root = _Composer(yaml.parse(text, YAML_LOADER), origin).document()
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in (error.problem or ""):
            # The parser looks ahead, so it can meet its own limit before we meet ours.
            raise _over(_TOO_DEEP, origin) from None
        # Where a bracket or quote was opened says more than the end of the file does.
        unclosed = "flow" in (error.context or "") or "quoted" in (error.context or "")
        mark = (error.context_mark if unclosed else None) or error.problem_mark
        line = mark.line + 1 if mark else 0
        nearby = text.split("\n")[max(line - 2, 0) : line + 1]
        # The pure Python parser quotes what it found.
        problem = re.sub(r"(?s)(,? but .*|(?<=character) '.*)", "", error.problem or "")
        if any(each.lstrip(" ").startswith("\t") for each in nearby):
            problem = "indented with a tab"
        elif any("\xa0" in each for each in nearby):
            problem = "a no-break space, as pasting from a web page leaves"
        raise origin._replace(line=line).error(
            f"invalid YAML: {problem}",
            "check that line's indentation (spaces only), quotes and brackets",
        ) from None
    except yaml.YAMLError:
        at = next((i for i, c in enumerate(text) if not c.isprintable() and not c.isspace()), 0)
        raise origin._replace(line=text.count("\n", 0, at) + 1).error(
            "invalid YAML: a control character", "remove it"
        ) from None
    if root is None or root.value is None:
        return Node({}, origin)
    if not isinstance(root.value, dict):
        raise root.origin.error("expected `key: value` lines", "check that this is the right file")
    return root


def _over(limit: str, origin: Origin) -> CredError:
    problem = f"over the limit of {limit}"
    return origin._replace(key=()).error(problem, "simplify the file", "too_large")


class _Anchored(NamedTuple):
    node: Node
    size: int
    text: int
    height: int


class _Composer:
    """Builds nodes from the parser's events, counting as it goes, so a bomb is never expanded."""

    def __init__(self, events: Iterator[Any], origin: Origin) -> None:
        self._events = events
        self._layer, self._file = origin.layer, origin.file
        self._anchors: dict[str, _Anchored] = {}
        self._count = self._text = 0
        self._deepest = 0

    def document(self) -> Node | None:
        root = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), (), 0)
                if root is not None and node.value is not None:
                    raise node.origin.error("a second YAML document", "remove the `---` line")
                root = root or node
        return root

    def _node(self, event: Any, key: Key, depth: int, line: int = 0) -> Node:
        origin = Origin(self._layer, self._file, line or event.start_mark.line + 1, key)
        if isinstance(event, yaml.AliasEvent):
            anchored = self._anchors.get(event.anchor or "")
            if anchored is None:
                raise origin.error("an alias with no anchor before it", "quote a leading `*`")
            self._spend(anchored.size, anchored.text, depth + anchored.height, origin)
            # Its children are shared, so readers copy before they change.
            return Node(anchored.node.value, origin, anchored.node.plain)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise origin.error("YAML tags are not supported", "remove the `!` tag")
        count, text, deepest, self._deepest = self._count, self._text, self._deepest, 0
        self._spend(1, len(getattr(event, "value", "")), depth, origin)
        if isinstance(event, yaml.ScalarEvent):
            plain = not event.style and event.tag is None
            node = Node(None if plain and event.value in _NULLS else event.value, origin, plain)
        elif isinstance(event, yaml.SequenceStartEvent):
            items = enumerate(self._until(yaml.SequenceEndEvent))
            node = Node([self._node(e, (*key, str(i)), depth + 1) for i, e in items], origin)
        else:
            node = Node(self._mapping(origin, depth + 1), origin)
        if event.anchor:
            self._anchors[event.anchor] = _Anchored(
                node, self._count - count, self._text - text, self._deepest - depth
            )
        self._deepest = max(deepest, self._deepest)
        return node

    def _mapping(self, origin: Origin, depth: int) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for event in self._until(yaml.MappingEndEvent):
            line = event.start_mark.line + 1
            if not isinstance(event, yaml.ScalarEvent):
                raise origin._replace(line=line).error("a key must be plain text", "quote it")
            name = event.value
            self._spend(1, len(name), 0, origin)
            if name == "<<" and not event.style:
                node = self._node(next(self._events), origin.key, depth, line)
                for base in node.value if isinstance(node.value, list) else [node]:
                    if not isinstance(base.value, dict):
                        raise node.origin.error("`<<` takes a mapping", "give it an alias of one")
                    for inherited, child in base.entries.items():
                        merged.setdefault(inherited, child)
                continue
            node = self._node(next(self._events), (*origin.key, name), depth, line)
            if name in entries:
                first = entries[name].origin.line
                raise node.origin.error(f"repeats the key on line {first}", "keep one of the two")
            entries[name] = node
        return merged | entries

    def _until(self, end: type[yaml.Event]) -> Iterator[Any]:
        for event in self._events:
            if isinstance(event, end):
                return
            yield event

    def _spend(self, nodes: int, text: int, depth: int, origin: Origin) -> None:
        self._count += nodes
        self._text += text
        if self._text > MAX_FILE:
            raise _over("8 MiB, aliases expanded", origin)
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH or self._count > MAX_NODES:
            raise _over(_TOO_DEEP if depth > MAX_DEPTH else _TOO_MANY, origin)
