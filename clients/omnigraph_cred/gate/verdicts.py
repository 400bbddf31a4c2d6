"""The verdicts that the daemon has let a gate reuse, each for as long as the daemon said.

A busy caller asks the same thing hundreds of times a second, and this spares the daemon nearly all
of that. It only replaces the question: each request is still logged and counted.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import trio

from omnigraph_credd.conventions.needs import Need

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import Decided

Question = tuple[str | None, str | None, tuple[Need, ...]]
"""A token, a graph, and what is needed there."""

_MAX_KEPT = 256


class Verdicts:
    def __init__(self) -> None:
        self._kept: dict[Question, tuple[float, Decided]] = {}

    def find(self, question: Question) -> Decided | None:
        until, verdict = self._kept.get(question, (-math.inf, None))
        return verdict if trio.current_time() < until else None

    def keep(self, question: Question, verdict: Decided, asked_at: float) -> None:
        if "holds_for" in verdict:
            if len(self._kept) >= _MAX_KEPT:
                self.forget()
            self._kept[question] = asked_at + verdict["holds_for"], verdict

    def forget(self) -> None:
        self._kept.clear()
