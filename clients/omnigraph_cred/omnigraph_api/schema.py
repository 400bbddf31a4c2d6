"""The types of a graph, from the source that `GET /schema` gives.

It only helps to show and to address rows, so it passes over whatever it does not understand.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.gq_tokens import Tokens

_DECLARING = ("node", "edge", "interface")

T = TypeVar("T")


def apart_from_ends(properties: Mapping[str, T]) -> dict[str, T]:
    """An edge's property may be named like one of its ends. It then becomes `data.from`, say."""
    return {
        f"data.{name}" if name in ("from", "to") else name: value
        for name, value in properties.items()
    }


@dataclass(slots=True)
class RowType:
    properties: dict[str, str] = field(default_factory=dict)
    """The first word of each one's type, such as `Date` or `Vector`. A list has its items'."""
    keys: list[str] = field(default_factory=list)
    ends: list[str] = field(default_factory=list)
    """For an edge, the types of its two nodes."""


class Schema:
    def __init__(self, source: str = "") -> None:
        self._types: dict[tuple[str, str], RowType] = {}
        inherited: list[tuple[RowType, list[str]]] = []
        tokens = Tokens(source)
        try:
            while not tokens.at_end:
                kind = tokens.take().text
                if kind in _DECLARING and tokens.next.kind == "word":
                    declared = self._types[kind, tokens.take().text] = RowType()
                    named = _read_head(tokens)
                    if kind == "edge":
                        declared.ends = named[:2]
                    else:
                        inherited.append((declared, named))
                    _read_body(tokens, declared)
                    if kind == "edge":
                        declared.properties = apart_from_ends(declared.properties)
        except Refusal:
            pass
        for declared, interfaces in inherited:
            for name in interfaces:
                interface = self.type_of("interface", name)
                declared.properties = interface.properties | declared.properties
                declared.keys = declared.keys or interface.keys

    def type_of(self, kind: str, name: str) -> RowType:
        """One that is not declared has no known property."""
        return self._types.get((kind, name)) or RowType()


def _read_head(tokens: Tokens) -> list[str]:
    """The types that it names: an edge's ends, or a node's interfaces."""
    named = []
    while not tokens.at_end and tokens.next.text not in ("{", *_DECLARING):
        token = tokens.take()
        if token.text == "(":
            _words_in_parentheses(tokens)
        elif token.kind == "word" and token.text != "implements":
            named.append(token.text)
    return named


def _read_body(tokens: Tokens, declared: RowType) -> None:
    if not tokens.accept("{"):
        return
    name = None
    while not tokens.accept("}"):
        token = tokens.take()
        if token.kind == "word" and tokens.accept(":"):
            name = token.text
            tokens.accept("[")
            declared.properties[name] = tokens.next.text
        elif token.text == "@key" and tokens.accept("("):
            declared.keys = _words_in_parentheses(tokens)
        elif token.text == "@key" and name:
            declared.keys.append(name)
        elif token.text == "(":
            _words_in_parentheses(tokens)


def _words_in_parentheses(tokens: Tokens) -> list[str]:
    words = []
    while not tokens.accept(")"):
        token = tokens.take()
        if token.kind == "word":
            words.append(token.text)
    return words
