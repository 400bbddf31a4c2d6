"""Small facts that are remembered for a few seconds."""

from __future__ import annotations

from omnigraph_credd.host.clock import Clock

_MOST = 256


class Recent:
    def __init__(self, clock: Clock, seconds: float) -> None:
        self._clock = clock
        self._seconds = seconds
        self._values: dict[str, tuple[float, str | None]] = {}

    def put(self, key: str, value: str | None) -> None:
        if len(self._values) >= _MOST:
            self._values.clear()
        self._values[key] = self._clock.elapsed() + self._seconds, value

    def recall(self, key: str) -> tuple[bool, str | None]:
        """Whether the value is known, and the value."""
        until, value = self._values.get(key, (None, None))
        if until is None or until <= self._clock.elapsed():
            return False, None
        return True, value
