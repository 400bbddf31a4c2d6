"""Keeps signed-in servers' tokens fresh. Refresh tokens are single-use, so three rules hold:

1. A server has at most one refresh running. It is the daemon's task, and outlives its callers.
2. The rotated refresh token is stored before anyone gets the access token that came with it.
3. The result is stored only over the entry that was refreshed, so a logout stays a logout.
"""

from __future__ import annotations

import contextlib
import logging
import math
import shlex
from dataclasses import dataclass, field, replace

import trio

from omnigraph_credd.config.model import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.oauth.provider import HalfAnswer, Provider, Refusal
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.shelf import Found, Shelf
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


def login_required(name: str, cause: str) -> CredError:
    return CredError("login_required", cause, f"run: omnigraph-cred login {shlex.quote(name)}")


@dataclass(slots=True)
class _Refresh:
    old: Entry
    done: trio.Event = field(default_factory=trio.Event)
    new: Entry | None = None
    error: CredError | None = None
    failed_at: float = -math.inf


class Grants:
    def __init__(self, shelf: Shelf, clock: Clock, nursery: trio.Nursery) -> None:
        self._shelf = shelf
        self._clock = clock
        self._nursery = nursery
        # Running and failed refreshes. One that failed in storing holds the only live grant.
        self._refreshes: dict[str, _Refresh] = {}

    async def fresh(
        self, server: Server, found: Found, caller: Caller, rejected: Secret | None = None
    ) -> Entry | None:
        """A usable entry. None if the login changed meanwhile, and has to be looked up again."""
        entry, now = found.entry, self._clock.wall()
        spent = rejected is not None and rejected.value == entry.token
        if not spent and now < _due(entry):
            return entry
        works = not spent and now < expiry(entry)
        if not entry.refresh_token:
            if works:
                return entry
            raise login_required(server.name, f"the sign-in to '{server.name}' has expired")
        refresh = self._refreshes.get(server.name)
        if refresh is None or refresh.done.is_set():
            earlier = refresh if refresh and refresh.old == entry else None
            if refresh and works and self._clock.elapsed() < refresh.failed_at + _BACK_OFF:
                return entry
            network = Network.of(caller, server.ca_file)
            refresh = _Refresh(entry, new=earlier.new if earlier else None)
            self._refreshes[server.name] = refresh
            self._nursery.start_soon(
                self._run, server, refresh, network, replace(caller, warnings=[])
            )
        with trio.move_on_after(_PATIENCE if works else _LONGEST_WAIT):
            await refresh.done.wait()
        if refresh.old != entry and refresh.done.is_set():
            return None
        error = refresh.error
        if error is None and refresh.done.is_set():
            return refresh.new
        if (
            works
            and self._clock.wall() < expiry(entry)
            and not (error and error.code == "login_required")
        ):
            caller.warn(f"the token for '{server.name}' expires soon, and is not yet refreshed")
            return entry
        if error is None and works:
            return None
        slow = CredError("unavailable", "the identity provider has not answered yet", "try again")
        raise error.copy() if error else slow

    async def revoke(self, entry: Entry, network: Network) -> bool:
        settings = OAuth(issuer=entry.issuer or "", client_id=entry.client_id or "")
        return await (await Provider.find(settings, network, self._clock)).revoke(entry)

    def drop(self, name: str) -> None:
        """After a logout, keep nothing of a failed refresh. A running one ends by rule 3."""
        if (refresh := self._refreshes.get(name)) and refresh.done.is_set():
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
            stored = await self._shelf.find(name, caller)
            if stored is None or stored.entry != old:
                return
            provider = await Provider.find(server.auth.oauth, network, self._clock)
            form = {"grant_type": "refresh_token", "refresh_token": old.refresh_token}
            try:
                refresh.new = await provider.exchange(form, old)
            except HalfAnswer as half:
                refresh.new, unusable = half.entry, half.error
            except Refusal as refusal:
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
                if await self._shelf.find(name, caller) is None:
                    await self.revoke(unwanted, network)
        elif unusable:
            refresh.new = None
            raise unusable
        elif was_waiting and self._clock.wall() >= _due(refresh.new):
            refresh.new = None  # It waited for its store so long that it is due again.

    async def _replace(self, name: str, old: Entry, new: Entry, caller: Caller) -> bool:
        async with self._shelf.changing(name, caller) as slot:
            stored = await slot.find()
            if stored and stored.entry == old:
                await slot.rewrite(new, stored.store)
            return stored is not None and stored.entry in (old, new)
