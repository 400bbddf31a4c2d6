"""Each actor's writes in flight, counted across all gates that share this daemon."""

from __future__ import annotations

from typing import NamedTuple


class Limits(NamedTuple):
    writes: int = 16
    size: int = 4 << 30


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
