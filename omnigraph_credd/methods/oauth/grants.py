"""Keeps signed-in servers' tokens fresh. Refresh tokens are single-use, so three rules hold:

1. A server has at most one refresh running. It is the daemon's task, and outlives its callers.
2. The rotated refresh token is stored before anyone gets the access token that came with it.
3. The result is stored only over the entry that was refreshed, so a logout stays a logout.
"""

from __future__ import annotations

import contextlib
import enum
import logging
import math
from dataclasses import dataclass, field, replace

import trio

from omnigraph_credd.config.model import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.methods.binding import login_required
from omnigraph_credd.methods.oauth.provider import HalfAnswer, OAuthError, Provider
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.change import changing
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError, describe_bug

log = logging.getLogger(__name__)

# A token is refreshed this long before it expires, or in the last quarter of a short life.
_EARLY = 60
# How long a caller whose token still works waits for a refresh.
_PATIENCE = 2
# How long any other caller does. The refresh itself goes on.
_LONGEST_WAIT = 20
# After a failure, a token that still works is served this long without another try.
_BACK_OFF = 10


def _time(text: str | None, unknown: float) -> float:
    try:
        return float(int(text or ""))
    except (ValueError, OverflowError):
        return unknown


def expiry(entry: Entry) -> float:
    return _time(entry.expires_at, math.inf)


def _due(entry: Entry) -> float:
    life = expiry(entry) - _time(entry.issued_at, 0)
    return expiry(entry) - min(_EARLY, life / 4)


class _Standing(enum.Enum):
    """What a stored access token is good for."""

    FRESH = enum.auto()
    DUE = enum.auto()
    """It still works, and it is time to refresh it."""
    SPENT = enum.auto()
    """It has expired, or its server has rejected it."""


@dataclass(slots=True)
class _Refresh:
    old: Entry
    done: trio.Event = field(default_factory=trio.Event)
    new: Entry | None = None
    error: CredError | None = None
    failed_at: float = -math.inf

    def has_result_for(self, entry: Entry) -> bool:
        """The failure of another entry's refresh is a result too: it says to look again."""
        return self.done.is_set() and (self.error is None or self.old != entry)

    def result_for(self, entry: Entry) -> Entry | None:
        return self.new if self.old == entry else None


class Grants:
    def __init__(self, stores: Stores, clock: Clock, nursery: trio.Nursery) -> None:
        self._stores = stores
        self._clock = clock
        self._nursery = nursery
        # Running and failed refreshes. One that failed in storing holds the only live grant.
        self._refreshes: dict[str, _Refresh] = {}

    async def fresh(
        self, server: Server, entry: Entry, caller: Caller, rejected: Secret | None = None
    ) -> Entry | None:
        """A usable entry. None if the login changed meanwhile, and has to be looked up again."""
        standing = self._standing(entry, rejected)
        if standing is _Standing.FRESH:
            return entry
        if standing is _Standing.DUE:
            return await self._refresh_early(server, entry, caller)
        return await self._refresh_spent(server, entry, caller)

    def _standing(self, entry: Entry, rejected: Secret | None) -> _Standing:
        now = self._clock.wall()
        if rejected is not None and rejected.value == entry.token:
            return _Standing.SPENT
        if now < _due(entry):
            return _Standing.FRESH
        return _Standing.DUE if now < expiry(entry) else _Standing.SPENT

    async def _refresh_early(self, server: Server, entry: Entry, caller: Caller) -> Entry | None:
        """The token still works, so a provider that is slow or down is no reason to fail."""
        if not entry.refresh_token or self._has_just_failed(server.name):
            return entry
        refresh = self._join_or_begin(server, entry, caller)
        with trio.move_on_after(_PATIENCE):
            await refresh.done.wait()
        if refresh.has_result_for(entry):
            return refresh.result_for(entry)
        still_works = self._clock.wall() < expiry(entry)
        if refresh.error and (refresh.error.code == "login_required" or not still_works):
            raise refresh.error.copy()
        if not still_works:
            return None
        caller.warn(f"the token for '{server.name}' expires soon, and is not yet refreshed")
        return entry

    async def _refresh_spent(self, server: Server, entry: Entry, caller: Caller) -> Entry | None:
        if not entry.refresh_token:
            raise login_required(server.name, f"the sign-in to '{server.name}' has expired")
        refresh = self._join_or_begin(server, entry, caller)
        with trio.move_on_after(_LONGEST_WAIT):
            await refresh.done.wait()
        if refresh.has_result_for(entry):
            return refresh.result_for(entry)
        if refresh.error:
            raise refresh.error.copy()
        raise CredError("unavailable", "the identity provider has not answered yet", "try again")

    def _has_just_failed(self, name: str) -> bool:
        refresh = self._refreshes.get(name)
        if refresh is None or not refresh.done.is_set():
            return False
        return self._clock.elapsed() < refresh.failed_at + _BACK_OFF

    def _join_or_begin(self, server: Server, entry: Entry, caller: Caller) -> _Refresh:
        earlier = self._refreshes.get(server.name)
        if earlier and not earlier.done.is_set():
            return earlier
        network = Network.of(caller, server.ca_file)
        # If the last one got new tokens and could not store them, only the storing is repeated.
        unstored = earlier.new if earlier and earlier.old == entry else None
        refresh = self._refreshes[server.name] = _Refresh(entry, new=unstored)
        self._nursery.start_soon(self._run, server, refresh, network, replace(caller, warnings=[]))
        return refresh

    async def revoke(self, entry: Entry, network: Network) -> bool:
        settings = OAuth(issuer=entry.issuer or "", client_id=entry.client_id or "")
        return await (await Provider.find(settings, network, self._clock)).revoke(entry)

    def drop(self, name: str) -> None:
        """After a logout, keep nothing of a failed refresh. A running one ends by rule 3."""
        refresh = self._refreshes.get(name)
        if refresh and refresh.done.is_set():
            del self._refreshes[name]

    async def settle(self, caller: Caller) -> None:
        """Wait for running refreshes, and store what an earlier failure left in memory only."""
        for name, refresh in list(self._refreshes.items()):
            await refresh.done.wait()
            with contextlib.suppress(CredError):
                if refresh.new:
                    await self._replace(name, refresh.old, refresh.new, caller)
                if self._refreshes.get(name) is refresh:
                    del self._refreshes[name]

    async def _run(
        self, server: Server, refresh: _Refresh, network: Network, caller: Caller
    ) -> None:
        # Shielded even from the daemon's shutdown: between the provider's answer and the write,
        # the grant exists nowhere else. Every wait inside has a deadline of its own.
        with trio.CancelScope(shield=True):
            try:
                await self._refresh(server, refresh, network, caller)
                del self._refreshes[server.name]
            except CredError as error:
                refresh.error, refresh.failed_at = error, self._clock.elapsed()
            except Exception as error:
                log.error("refresh failed: %s", describe_bug(error))
                refresh.error = CredError("internal", "the refresh failed", "see the daemon's log")
            refresh.done.set()

    async def _refresh(
        self, server: Server, refresh: _Refresh, network: Network, caller: Caller
    ) -> None:
        name, old = server.name, refresh.old
        assert server.auth and server.auth.oauth and old.refresh_token
        unusable, was_waiting = None, refresh.new is not None
        if refresh.new is None:
            # The caller may have read its entry just before the last refresh replaced it.
            stored = await self._stores.find(name, caller)
            if stored is None or stored.entry != old:
                return
            provider = await Provider.find(server.auth.oauth, network, self._clock)
            form = {"grant_type": "refresh_token", "refresh_token": old.refresh_token}
            try:
                refresh.new = await provider.exchange(form, old)
            except HalfAnswer as half:
                refresh.new, unusable = half.entry, half.error
            except OAuthError as refusal:
                if refusal.error == "slow_down":
                    raise CredError(
                        "unavailable", "the identity provider is rate-limiting", "try again later"
                    ) from None
                if refusal.error != "invalid_grant":
                    raise refusal.as_failure() from None
                # Noted, so that `status` tells the truth and the dead token is not sent again.
                await self._replace(
                    name,
                    old,
                    replace(old, refresh_token=None, expires_at=str(int(self._clock.wall()))),
                    caller,
                )
                raise login_required(
                    name, f"the provider has ended the sign-in to '{name}'"
                ) from None
        if not await self._replace(name, old, refresh.new, caller):
            unwanted, refresh.new = refresh.new, None
            # After a logout nobody may keep the rotated token. After a new login it is left to
            # lapse: the provider may have put both in one grant.
            with contextlib.suppress(CredError):
                if await self._stores.find(name, caller) is None:
                    await self.revoke(unwanted, network)
        elif unusable:
            refresh.new = None
            raise unusable
        elif was_waiting and self._clock.wall() >= _due(refresh.new):
            refresh.new = None  # It waited for its store so long that it is due again.

    async def _replace(self, name: str, old: Entry, new: Entry, caller: Caller) -> bool:
        """Whether `new` is now what is stored."""
        async with changing(self._stores, name, caller) as held:
            stored = await held.find()
            if stored and stored.entry == old:
                return await held.rewrite(stored, new)
            return stored is not None and stored.entry == new
