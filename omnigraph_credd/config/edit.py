"""Changes keys in a YAML file by splicing its text, so comments, order and quoting stay.

The result is checked by parsing it. A change that would alter anything else is refused.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import re
from collections.abc import Iterator
from typing import Any

import yaml

from omnigraph_credd.config import document
from omnigraph_credd.config.document import Key, Origin
from omnigraph_credd.wire.errors import CredError

_Pair = tuple[yaml.Node, yaml.Node]
_Splice = tuple[int, int, str]
_LONG_LINE = 80
_COMMENT = re.compile(r"(?:^|(?<=\s))#.*")
NOT_TEXT = re.compile(
    r"""(?: true|True|TRUE | false|False|FALSE | null|Null|NULL | \.(?:nan|NaN|NAN)
        | [-+]? (?: 0b[01]+ | 0o[0-7]+ | 0x[0-9a-fA-F]+ | \.(?:inf|Inf|INF)
                  | (?: \.[0-9]+ | [0-9]+ (?:\.[0-9]*)? ) (?:[eE][-+]?[0-9]+)? )
        )\Z""",
    re.VERBOSE,
)
"""What YAML 1.2, which `omnigraph` reads, takes for something else unless it is quoted."""


class Verbatim(str):
    """A scalar to be written as it was read, without quotes: a number stays a number."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


# PyYAML quotes only by the rules of YAML 1.1, in which `1e3` is text.
_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, "'" if NOT_TEXT.match(text) else None
    ),
)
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


def _read(text: str, origin: Origin) -> Any:
    return document.parse(text, origin).data(
        lambda node: Verbatim(node.value) if node.plain and node.value is not None else node.value
    )


def _is_block(node: yaml.Node | None) -> bool:
    return isinstance(node, yaml.MappingNode) and not node.flow_style


def _end(node: yaml.Node) -> int:
    """Where a value's own text ends. A block's end mark lies beyond the comments after it."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        last = node.value[-1]
        return max(map(_end, last)) if isinstance(node, yaml.MappingNode) else _end(last)
    return int(node.end_mark.index)


class Editor:
    """Changes are made to the file's data. `text` then finds the splices that bring them about."""

    def __init__(self, text: str, origin: Origin) -> None:
        self.original = text
        self.origin = origin
        self._newline = next((end for end in ("\r\n", "\n", "\r") if end in text), "\n")
        self._text = text.replace(self._newline, "\n")
        if self._text and not self._text.endswith("\n"):
            self._text += "\n"
        self._before = _read(self._text, origin)
        self._data = copy.deepcopy(self._before)
        self._renamed: dict[Key, str] = {}
        self._afresh = False
        self._replacement: str | None = None

    @property
    def changed(self) -> bool:
        return self._afresh or self._replacement is not None or self._data != self._before

    def get(self, *key: str) -> Any:
        value = self._data
        for part in key:
            value = value.get(part) if isinstance(value, dict) else None
        return value

    def has(self, *key: str) -> bool:
        parent = self.get(*key[:-1])
        return isinstance(parent, dict) and key[-1] in parent

    def keys(self, *key: str) -> list[str]:
        """The keys under `key`, or none if that is no mapping."""
        value = self.get(*key)
        return list(value) if isinstance(value, dict) else []

    def set(self, key: Key, value: object) -> None:
        parent = self._data
        for part in key[:-1]:
            parent[part] = parent.get(part) or {}
            parent = parent[part]
        if not isinstance(value, str):
            value = _read(_dump({"k": value}, flow=False), self.origin)["k"]
        parent[key[-1]] = value

    def remove(self, *key: str) -> None:
        if self.has(*key):
            del self.get(*key[:-1])[key[-1]]

    def rename(self, key: Key, name: str) -> None:
        if self.has(*key):
            parent = self.get(*key[:-1])
            parent[name] = parent.pop(key[-1])
            self._renamed[key] = name

    def write_afresh(self) -> None:
        """Give up the file's layout, and its anchors with it. The comments gather at the top."""
        self._afresh = True

    def replace_text(self, text: str) -> None:
        self._replacement = text

    def text(self) -> str:
        if self._replacement is not None:
            return self._replacement
        if self._afresh:
            comments = "".join(f"{comment}\n" for comment in self._comments(0, len(self._text)))
            return comments + _dump(self._data, flow=False)
        if not self.changed:
            return self.original
        pieces, at = [], 0
        for start, end, new in sorted(
            self._keeping_comments(self._splices()), key=lambda splice: splice[:2]
        ):
            pieces += [self._text[at:start], new]
            at = end
        text = "".join(pieces) + self._text[at:]
        with contextlib.suppress(CredError):
            if _read(text, self.origin) == self._data:
                return text.replace("\n", self._newline)
        raise self._refusal()

    def _refusal(self) -> CredError:
        return self.origin.error(
            "cannot be edited safely: it uses a YAML anchor, or an unusual layout",
            "make this change by hand",
        )

    def _comments(self, start: int, end: int) -> list[str]:
        if "#" not in self._text[start:end]:
            return []
        return _COMMENT.findall(self._without_quoted[start:end])

    @functools.cached_property
    def _without_quoted(self) -> str:
        """The text with each quoted string blanked out, since a # in one starts no comment."""
        characters = list(self._text)
        for token in yaml.scan(self._text, document.YAML_LOADER):
            if getattr(token, "style", None) in ("'", '"'):
                start, end = token.start_mark.index, token.end_mark.index
                characters[start:end] = "x" * (end - start)
        return "".join(characters)

    def _keeping_comments(self, splices: Iterator[_Splice]) -> Iterator[_Splice]:
        """A comment inside text that is replaced moves to a line of its own, just above."""
        for start, end, new in splices:
            line, old = self._text.rfind("\n", 0, start) + 1, self._text[start:end]
            margin = re.match(" *", self._text[line:start] + old)
            for comment in self._comments(start, end):
                yield line, line, f"{margin[0] if margin else ''}{comment}\n"
            # A block scalar ends with its line.
            yield start, end, new + "\n" * (old.endswith("\n") and new.startswith(": "))

    def _splices(self) -> Iterator[_Splice]:
        try:
            # A `---` at the end starts a second, empty document, which stays as it is.
            root = next(yaml.compose_all(self._text, document.YAML_LOADER), None)
        except yaml.YAMLError:
            # YAML lets two anchors have one name, but PyYAML's composer does not.
            raise self._refusal() from None
        if not isinstance(root, yaml.MappingNode):
            yield len(self._text), len(self._text), _dump(self._data, flow=False)
        elif root.flow_style:
            yield root.start_mark.index, _end(root), _inline(self._data)
        else:
            yield from self._in_block(root, self._before, self._data, ())

    def _in_block(self, block: yaml.Node, old: Any, new: Any, key: Key) -> Iterator[_Splice]:
        names = {pair[0].value: self._renamed.get((*key, pair[0].value)) for pair in block.value}
        taken = set(names.values())
        for pair in block.value:
            was, mark = pair[0].value, pair[0].start_mark
            name, after_key = names[was] or was, pair[0].end_mark.index
            if was not in old:
                continue  # `<<`, whose keys are in `old` under their own names.
            if name not in new or was in taken:
                yield mark.index - mark.column, self._line_end(pair), ""
                continue
            if name != was:
                yield mark.index, after_key, _inline(name)
            value = new[name]
            if value == old[was]:
                continue
            if isinstance(value, dict) and value and _is_block(pair[1]):
                yield from self._in_block(pair[1], old[was], value, (*key, name))
            elif isinstance(value, dict) and value and old[was] is None and pair[1].value == "":
                yield self._line_end(pair), self._line_end(pair), _indent(value, mark.column + 2)
            elif old[was] == {} and isinstance(value, dict) and len(_inline(value)) > _LONG_LINE:
                yield after_key, _end(pair[1]), ":"
                yield self._line_end(pair), self._line_end(pair), _indent(value, mark.column + 2)
            else:
                yield after_key, _end(pair[1]), f": {_inline(value)}"
        top, written = block.value[0][0].start_mark, {to or was for was, to in names.items()}
        for name, value in new.items():
            if name not in written and (name not in old or old[name] != value):
                first = (*key, name) == ("version",)
                at = top.index - top.column if first else self._line_end(block.value[-1])
                yield at, at, _indent({name: value}, top.column)

    def _line_end(self, pair: _Pair) -> int:
        return self._text.index("\n", max(map(_end, pair)) - 1) + 1


def _indent(value: object, columns: int) -> str:
    return re.sub("(?m)^(?=.)", " " * columns, _dump(value, flow=False))
