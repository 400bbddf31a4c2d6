"""What is learned of a request on its way through a relay, for the line that ends it in a log."""

from __future__ import annotations

import time
from typing import NamedTuple

from omnigraph_cred.relay.outbound import Permit
from omnigraph_credd.conventions.needs import Need

# No answer to a write is longer.
_LONGEST_KEPT = 65536


class Write(NamedTuple):
    """Where, as whom and when a write, or what may be one, was handed to the upstream."""

    base: str
    caller: Permit
    began: float


class RequestNotes:
    """A request that came inside another shares that one's. Each value starts as it is here."""

    id = b""
    actor: str | None = None
    was_identified = False
    """Whether its token has been looked at, with or without success."""
    graph: str | None = None
    need: Need | None = None
    """The one that was denied, or else the one that says best what it does."""
    stored_query: str | None = None
    is_denied = False
    is_mcp = False
    write: Write | None = None
    answer: bytearray | None = None
    """Once this is set, the start of the answer's body is kept in it."""

    def take_needs(self, needs: list[Need]) -> None:
        for need in needs:
            self.need = need
            if not need.changes_nothing:
                break

    def begin_write(self, base: str, caller: Permit) -> None:
        self.write, self.answer = Write(base, caller, time.time()), bytearray()

    def begin_mcp(self) -> None:
        self.is_mcp, self.answer = True, bytearray()

    def keep(self, piece: bytes) -> None:
        if self.answer is not None:
            self.answer += piece[: _LONGEST_KEPT - len(self.answer)]
