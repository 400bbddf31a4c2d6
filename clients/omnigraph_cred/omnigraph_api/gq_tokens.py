"""GQ text as words, strings and marks, with space and comments left out.

A single quote starts a string, as in the newest grammar. In the older ones it is an error outside
a string, so no text that a server accepts is split here otherwise than there.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from omnigraph_cred.omnigraph_api.errors import Refusal

_COMMENT = r"//[^\n]*+ | /\*.*?\*/"
_STRING = r""" "(?:[^"\\]|\\.)*+" | '(?:[^'\\]|\\.)*+' """
_TOKEN = re.compile(
    rf"""
    (?: [ \t\r\n]+ | {_COMMENT} )*+
    (?: (?P<string>   {_STRING} )
      | (?P<unclosed> /\* | ["'] )
      | (?P<word>     [A-Za-z_]\w*+ (?:-\w++)*+ )
      | (?P<number>   [0-9]+ )
      | (?P<sigil>    [$@]\w+ )
      | (?P<mark>     . )
      | (?P<end>      \Z )
    )
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)
# Everything up to the next brace. Inside nested braces, nothing else matters.
_TO_NEXT_BRACE = re.compile(
    rf"""(?: [^{{}}"'/]++ | {_COMMENT} | {_STRING} | /(?!\*) )*+ (?P<brace>[{{}}])""",
    re.VERBOSE | re.DOTALL,
)


class Token(NamedTuple):
    kind: str
    """The name of its group in the pattern above."""
    text: str

    @property
    def keyword(self) -> str:
        """For comparing with a keyword, which may be in any letter case, or with a mark."""
        return self.text.lower() if self.kind in ("word", "mark") else ""


def cut_short() -> Refusal:
    return Refusal(400, "the GQ text is cut short")


class Tokens:
    """Reads one token ahead of its user, and no further."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0
        self.next = self._scan()

    def _scan(self) -> Token:
        found = _TOKEN.match(self._text, self._position)
        assert found and found.lastgroup
        self._position = found.end()
        return Token(found.lastgroup, found[found.lastgroup])

    @property
    def at_end(self) -> bool:
        return self.next.kind == "end"

    def take(self) -> Token:
        token = self.next
        if token.kind in ("end", "unclosed"):
            raise cut_short()
        self.next = self._scan()
        return token

    def skip_block(self) -> bool:
        """Takes the block that the next token opens. Returns whether another was inside it."""
        depth, is_nested = 1, False
        while depth:
            found = _TO_NEXT_BRACE.match(self._text, self._position)
            if found is None:
                raise cut_short()
            self._position = found.end()
            depth += 1 if found["brace"] == "{" else -1
            is_nested |= depth > 1
        self.next = self._scan()
        return is_nested

    def accept(self, keyword: str) -> bool:
        """Take the next token if it is this one."""
        if self.next.keyword != keyword:
            return False
        self.take()
        return True

    def expect(self, keyword: str) -> None:
        if self.take().keyword != keyword:
            raise Refusal(400, f"the GQ statement lacks '{keyword}'")

    def take_one_of(self, *kinds: str) -> Token:
        token = self.take()
        if token.kind not in kinds:
            raise Refusal(400, f"the GQ statement has a {token.kind} in place of a {kinds[0]}")
        return token
