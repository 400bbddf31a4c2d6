"""Each actor's writes in flight, counted across all gates that share this daemon."""

from __future__ import annotations

from typing import NamedTuple

from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError


class Limits(NamedTuple):
    writes: int
    size: int

    @classmethod
    def of(cls, caller: Caller) -> Limits:
        return cls(
            _limit(caller, "OMNIGRAPH_PER_ACTOR_INFLIGHT_MAX", 16),
            _limit(caller, "OMNIGRAPH_PER_ACTOR_BYTES_MAX", 4 << 30),
        )


def _limit(caller: Caller, name: str, default: int) -> int:
    text = (caller.variable(name) or str(default)).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 19 and int(text) > 0):
        raise CredError(
            "bad_config", f"{name} is not a whole number above 0", "correct or unset it"
        )
    return int(text)


class Slot(NamedTuple):
    actor: str
    size: int


class Admission:
    def __init__(self) -> None:
        self._in_flight: dict[str, tuple[int, int]] = {}

    def admit(self, actor: str, size: int, limits: Limits) -> Slot | None:
        writes, total = self._in_flight.get(actor, (0, 0))
        if writes >= limits.writes or total + size > limits.size:
            return None
        self._in_flight[actor] = writes + 1, total + size
        return Slot(actor, size)

    def release(self, slot: Slot) -> None:
        writes, total = self._in_flight.pop(slot.actor)
        if writes > 1:
            self._in_flight[slot.actor] = writes - 1, total - slot.size
