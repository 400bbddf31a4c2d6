"""Leaves a provider alone that is busy or down, however many callers want a token meanwhile.

Only renewals are held back. A `login` never comes here, and its new secret starts with no past.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network, NoAnswer
from omnigraph_credd.wire.errors import CredError, UnavailableError, with_retry_after

# After each failure in a row. One or two are a blip, which the next caller need not wait out.
_PAUSES = (0, 0, 1, 2, 4, 8, 16, 30)
_MOST_WAYS = 64
_EVERYONE = "everyone"


@dataclass(frozen=True, slots=True)
class _Outage:
    login: object
    failures: int
    next_try: float
    error: CredError


class BackOff:
    """Each `login` is a value, with no secret in it, that changes when the server's login does."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._outages: dict[str, dict[Hashable, _Outage]] = {}
        """By server, and then by whom it concerns.

        A provider's answer concerns everyone. Silence may be the trouble of one way to it alone,
        as with a wrong proxy.
        """

    def check(self, server: str, login: object, network: Network) -> None:
        """Raises the last failure, until it is time for the next try."""
        outage = self._latest(server, login, network)
        seconds_left = outage.next_try - self._clock.elapsed() if outage else 0
        if outage and seconds_left > 0:
            raise with_retry_after(outage.error.copy(), math.ceil(seconds_left))

    def drop(self, server: str) -> None:
        """After a success, or a new login."""
        self._outages.pop(server, None)

    def failed(self, server: str, login: object, network: Network, error: CredError) -> CredError:
        """Returns the error as callers are to be told it. Only an outage counts, and no refusal."""
        if not isinstance(error, UnavailableError):
            return error
        earlier = self._latest(server, login, network)
        failures = earlier.failures + 1 if earlier else 1
        pause = max(_PAUSES[min(failures, len(_PAUSES)) - 1], error.retry_after or 0)
        when = f"the next try is at {timestamp(math.ceil(self._clock.wall() + pause))}"
        hint = when if error.retry_after else f"{error.hint}; {when}"
        told = CredError(error.code, error.message, hint)
        outages = self._outages.setdefault(server, {})
        if len(outages) >= _MOST_WAYS:
            outages.clear()
        concerned = network.settings.way if isinstance(error, NoAnswer) else _EVERYONE
        outages[concerned] = _Outage(login, failures, self._clock.elapsed() + pause, told)
        return with_retry_after(told.copy(), pause) if pause else error

    def _latest(self, server: str, login: object, network: Network) -> _Outage | None:
        outages = self._outages.get(server, {})
        found = outages.get(_EVERYONE), outages.get(network.settings.way)
        own = [outage for outage in found if outage and outage.login == login]
        return max(own, key=lambda outage: outage.next_try, default=None)
