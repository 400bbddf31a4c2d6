"""Changes keys in a YAML file by splicing its text, so comments, order and quoting stay.

Each change is checked by parsing the result. One that would alter anything else is refused.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from typing import Any

import yaml

from omnigraph_credd.config import document
from omnigraph_credd.config.document import Key, Origin
from omnigraph_credd.wire.errors import CredError

_Pair = tuple[yaml.Node, yaml.Node]


class Verbatim(str):
    """A scalar to be written as it was read, without quotes: a number stays a number."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


_Dumper.add_representer(
    Verbatim,
    lambda dumper, text: dumper.represent_scalar(
        dumper.resolve(yaml.ScalarNode, text, (True, False)),  # type: ignore[no-untyped-call]
        str(text),
    ),
)
_Dumper.add_representer(
    list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)


def _dump(value: object, *, flow: bool) -> str:
    text: str = yaml.dump(
        value,
        Dumper=_Dumper,
        default_flow_style=flow,
        sort_keys=False,
        allow_unicode=True,
        width=2**20,
    )
    return text


def _inline(value: object) -> str:
    if isinstance(value, dict | list):
        return _dump(value, flow=True).strip()
    return _dump({"k": value}, flow=False)[3:].strip()


def _data(node: document.Node) -> Any:
    if isinstance(node.value, dict):
        return {key: _data(child) for key, child in node.value.items()}
    if isinstance(node.value, list):
        return [_data(child) for child in node.value]
    return Verbatim(node.value) if node.plain and node.value is not None else node.value


def _is_block(node: yaml.Node | None) -> bool:
    return isinstance(node, yaml.MappingNode) and not node.flow_style


def _end(node: yaml.Node) -> int:
    """Where a value's own text ends. A block's end mark lies beyond the comments after it."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        last = node.value[-1]
        return _end(last[1] if isinstance(node, yaml.MappingNode) else last)
    return int(node.end_mark.index)


class Editor:
    def __init__(self, text: str, origin: Origin) -> None:
        self._origin = origin
        self._newline = "\r\n" if "\r\n" in text else "\n"
        self._original = text
        self._text = text.replace("\r\n", "\n")
        self._data = _data(document.parse(self._text, origin))
        self.changed = False

    @property
    def text(self) -> str:
        return self._text.replace("\n", self._newline) if self.changed else self._original

    def get(self, *key: str) -> Any:
        value = self._data
        for part in key:
            value = value.get(part) if isinstance(value, dict) else None
        return value

    def has(self, *key: str) -> bool:
        parent = self.get(*key[:-1])
        return isinstance(parent, dict) and key[-1] in parent

    def set(self, key: Key, value: object) -> None:
        if self.get(*key) != value:
            self._change(key, lambda parent: parent.update({key[-1]: value}))

    def remove(self, *key: str) -> None:
        if self.has(*key):
            self._change(key, lambda parent: parent.pop(key[-1]))

    def rename(self, key: Key, name: str) -> None:
        if self.has(*key):
            self._change(key, lambda parent: parent.update({name: parent.pop(key[-1])}), name)

    def _change(self, key: Key, apply: Callable[[Any], object], renamed: str | None = None) -> None:
        wanted = parent = copy.copy(self._data)
        for part in key[:-1]:
            parent[part] = copy.copy(parent.get(part)) or {}
            parent = parent[part]
        apply(parent)
        if not parent and len(key) > 1:
            # A block with its last key gone would read as null, so it is written as `{}`.
            key = key[:-1]
        if self._text and not self._text.endswith("\n"):
            self._text += "\n"
        try:
            text = self._splice(key, wanted, renamed)
            intact = _data(document.parse(text, self._origin)) == wanted
        except (CredError, yaml.YAMLError):
            intact = False
        if not intact:
            raise self._origin._replace(key=key).error(
                "cannot be changed without changing something else, perhaps through a YAML anchor",
                "make this change by hand",
            )
        self._text, self._data, self.changed = text, wanted, True

    def _splice(self, key: Key, wanted: Any, renamed: str | None) -> str:
        text = self._text
        block = yaml.compose(text, document.yaml_loader())
        if block is None or not _is_block(block):
            if isinstance(block, yaml.MappingNode):
                return text[: block.start_mark.index] + _inline(wanted) + text[_end(block) :]
            return text + _dump(wanted, flow=False)
        # Go down through block mappings; the first thing that is none is rewritten whole.
        depth = 0
        while (pair := _find(block, key[depth])) and depth < len(key) - 1 and _is_block(pair[1]):
            block, wanted, depth = pair[1], wanted[key[depth]], depth + 1
        name = key[depth]
        if pair is None:
            return self._insert(block, name, wanted[name], first=key == ("version",))
        start, after_key = pair[0].start_mark.index, pair[0].end_mark.index
        if renamed and depth == len(key) - 1:
            return text[:start] + _inline(renamed) + text[after_key:]
        if name not in wanted:
            return text[: text.rfind("\n", 0, start) + 1] + text[self._line_end(pair) :]
        if pair[1].value == "" and isinstance(wanted[name], dict) and wanted[name]:
            at = self._line_end(pair)
            return text[:at] + _indent(wanted[name], pair[0].start_mark.column + 2) + text[at:]
        return f"{text[:after_key]}: {_inline(wanted[name])}{text[_end(pair[1]) :]}"

    def _insert(self, block: yaml.Node, name: str, value: object, *, first: bool) -> str:
        top = block.value[0][0].start_mark
        at = top.index - top.column if first else self._line_end(block.value[-1])
        return self._text[:at] + _indent({name: value}, top.column) + self._text[at:]

    def _line_end(self, pair: _Pair) -> int:
        end = max(_end(pair[1]), pair[0].end_mark.index)
        return self._text.index("\n", end - 1) + 1


def _find(block: yaml.Node, name: str) -> _Pair | None:
    return next((pair for pair in block.value if pair[0].value == name), None)


def _indent(value: object, columns: int) -> str:
    return re.sub("(?m)^(?=.)", " " * columns, _dump(value, flow=False))
