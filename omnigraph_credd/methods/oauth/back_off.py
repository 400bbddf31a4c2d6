"""Leaves a provider alone that is busy or down, however many callers want a token meanwhile.

Only renewals are held back. A `login` never comes here, and its new secret starts with no past.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from omnigraph_credd.conventions.network import NetworkSettings
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network, NoAnswer
from omnigraph_credd.wire.errors import CredError, UnavailableError, with_retry_after

# After each failure in a row. One or two are a blip, which the next caller need not wait out.
_PAUSES = (0, 0, 1, 2, 4, 8, 16, 30)


@dataclass(frozen=True, slots=True)
class _Outage:
    login: object
    failures: int
    next_try: float
    error: CredError
    way: NetworkSettings | None
    """Set if no answer came. That may be one caller's trouble alone, as with a wrong proxy."""


class BackOff:
    """Each `login` is a value, with no secret in it, that changes when the server's login does."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._outages: dict[str, _Outage] = {}

    def check(self, server: str, login: object, network: Network) -> None:
        """Raises the last failure, until it is time for the next try."""
        outage = self._outage_of(server, login, network)
        seconds_left = outage.next_try - self._clock.elapsed() if outage else 0
        if outage and seconds_left > 0:
            raise with_retry_after(outage.error.copy(), math.ceil(seconds_left))

    def succeeded(self, server: str) -> None:
        self._outages.pop(server, None)

    def failed(self, server: str, login: object, network: Network, error: CredError) -> CredError:
        """Returns the error as callers are to be told it. Only an outage counts, and no refusal."""
        if not isinstance(error, UnavailableError):
            return error
        earlier = self._outage_of(server, login, network)
        failures = earlier.failures + 1 if earlier else 1
        pause = max(_PAUSES[min(failures, len(_PAUSES)) - 1], error.retry_after or 0)
        when = f"the next try is at {timestamp(math.ceil(self._clock.wall() + pause))}"
        hint = when if error.retry_after else f"{error.hint}; {when}"
        told = CredError(error.code, error.message, hint)
        way = network.settings if isinstance(error, NoAnswer) else None
        self._outages[server] = _Outage(login, failures, self._clock.elapsed() + pause, told, way)
        return with_retry_after(told.copy(), pause) if pause else error

    def _outage_of(self, server: str, login: object, network: Network) -> _Outage | None:
        outage = self._outages.get(server)
        if outage is None or outage.login != login:
            return None
        return outage if outage.way is None or outage.way.is_same_way_as(network.settings) else None
