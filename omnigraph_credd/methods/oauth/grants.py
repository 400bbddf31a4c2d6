"""Keeps signed-in servers' tokens fresh. Refresh tokens are single-use, so four rules hold:

1. A server has at most one refresh running. It is the daemon's task, and outlives its callers.
2. The rotated refresh token is stored before anyone gets the access token that came with it.
3. The result is stored only over the entry that was refreshed, so a logout stays a logout.
4. No refresh token is spent until its store has shown that it can be written.
"""

from __future__ import annotations

import contextlib
import enum
import logging
import math
from dataclasses import dataclass, field, replace

import trio

from omnigraph_credd.config.auth import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.methods.binding import is_for_client, login_required
from omnigraph_credd.methods.oauth.back_off import BackOff
from omnigraph_credd.methods.oauth.client import Proof
from omnigraph_credd.methods.oauth.provider import HalfAnswer, Provider
from omnigraph_credd.methods.oauth.provider_settings import ProviderSettings, kind_stored
from omnigraph_credd.methods.oauth.refusals import OAuthError
from omnigraph_credd.methods.oauth.tokens import due, expiry, stored_time
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.change import changing
from omnigraph_credd.stores.combined import Found, Stores
from omnigraph_credd.wire.errors import CredError, as_told, describe_bug
from omnigraph_credd.wire.messages import StoreName

log = logging.getLogger(__name__)

# How long a caller whose token still works waits for a refresh.
EARLY_WAIT_SECONDS = 2
# How long any other caller does. The refresh itself goes on.
_LONGEST_WAIT = 20
# After a failure, a token that still works is served this long without another try.
BACK_OFF = 10
# After a refusal, callers are told of it for this long before the provider is asked again.
_REFUSAL_STANDS = 60


class _Standing(enum.Enum):
    """What a stored token is good for."""

    FRESH = enum.auto()
    DUE = enum.auto()
    """It still works, and it is time to refresh it."""
    SPENT = enum.auto()
    """It has expired, its server has rejected it, or it is not of the kind to send."""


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
    def __init__(
        self, stores: Stores, sources: Sources, clock: Clock, nursery: trio.Nursery
    ) -> None:
        self._stores = stores
        self._sources = sources
        self._clock = clock
        self._nursery = nursery
        self._back_off = BackOff(clock)
        # Running and failed refreshes. One that failed in storing holds the only live grant.
        self._refreshes: dict[str, _Refresh] = {}
        # For each server, the digest of the client's secret at its last refresh.
        self._last_proofs: dict[str, bytes | None] = {}

    async def fresh(
        self, server: Server, entry: Entry, caller: Caller, rejected: Secret | None = None
    ) -> Entry | None:
        """A usable entry. None if the login changed meanwhile, and has to be looked up again."""
        standing = self._standing(entry, _settings_of(server), rejected)
        if standing is _Standing.FRESH:
            return entry
        if standing is _Standing.DUE:
            return await self._refresh_early(server, entry, caller)
        return await self._refresh_spent(server, entry, caller)

    def check_alive(self, server: Server, entry: Entry) -> None:
        """Raises if, by what is stored, the person has to sign in again."""
        is_spent = self._standing(entry, _settings_of(server), None) is _Standing.SPENT
        if entry.refusal or (is_spent and not entry.refresh_token):
            raise _ended(server, entry)

    def _standing(self, entry: Entry, settings: OAuth, rejected: Secret | None) -> _Standing:
        now = self._clock.wall()
        if entry.refusal or _is_of_another_kind(entry, settings):
            return _Standing.SPENT
        if rejected is not None and rejected == entry.token:
            return _Standing.SPENT
        if now < due(entry):
            return _Standing.FRESH
        return _Standing.DUE if now < expiry(entry) else _Standing.SPENT

    async def _refresh_early(self, server: Server, entry: Entry, caller: Caller) -> Entry | None:
        """The token still works, so a provider that is slow or down is no reason to fail."""
        if not entry.refresh_token or self._has_just_failed(server.name):
            return entry
        refresh = self._join_or_begin(server, entry, caller)
        with trio.move_on_after(EARLY_WAIT_SECONDS):
            await refresh.done.wait()
        if refresh.has_result_for(entry):
            return refresh.result_for(entry)
        still_works = self._clock.wall() < expiry(entry)
        if refresh.error and (refresh.error.code == "login_required" or not still_works):
            raise refresh.error.copy()
        if not still_works:
            return None
        why = f": {refresh.error}" if refresh.error else ""
        caller.warn(f"the token for '{server.name}' expires soon, and is not yet refreshed{why}")
        return entry

    async def _refresh_spent(self, server: Server, entry: Entry, caller: Caller) -> Entry | None:
        # A source may give this caller a better secret than the one that was refused.
        is_settled = self._refusal_stands(entry) and not server.sources
        if is_settled or not entry.refresh_token:
            raise _ended(server, entry)
        refresh = self._join_or_begin(server, entry, caller)
        with trio.move_on_after(_LONGEST_WAIT):
            await refresh.done.wait()
        if refresh.has_result_for(entry):
            return refresh.result_for(entry)
        if refresh.error:
            raise refresh.error.copy()
        raise CredError("unavailable", "the identity provider has not answered yet", "try again")

    def _refusal_stands(self, entry: Entry) -> bool:
        return abs(self._clock.wall() - stored_time(entry.refused_at, -math.inf)) < _REFUSAL_STANDS

    def _has_just_failed(self, name: str) -> bool:
        refresh = self._refreshes.get(name)
        if refresh is None or not refresh.done.is_set():
            return False
        return self._clock.elapsed() < refresh.failed_at + BACK_OFF

    def _join_or_begin(self, server: Server, entry: Entry, caller: Caller) -> _Refresh:
        earlier = self._refreshes.get(server.name)
        if earlier and not earlier.done.is_set():
            return earlier
        network = Network.of(caller, server.ca_file)
        self._sources.ask_for_variables(server.sources, caller)
        # If the last one got new tokens and could not store them, only the storing is repeated.
        unstored = earlier.new if earlier and earlier.old == entry else None
        refresh = self._refreshes[server.name] = _Refresh(entry, new=unstored)
        self._nursery.start_soon(self._run, server, refresh, network, replace(caller, warnings=[]))
        return refresh

    def prepare_to_revoke(self, server: Server | None, caller: Caller) -> Network:
        """This may need more of the caller's variables, so call it before anything is changed."""
        if server and server.oauth:
            self._sources.ask_for_variables(server.sources, caller)
        return Network.of(caller, server.ca_file if server else None)

    async def revoke(
        self, entry: Entry, server: Server | None, network: Network, caller: Caller
    ) -> bool:
        """A secret that the config names goes along only if it is this very client's."""
        settings = server.oauth if server else None
        if server and settings and is_for_client(entry, settings):
            proof = await Proof.read(settings, entry, self._sources, server, caller)
        else:
            settings = OAuth(issuer=entry.issuer or "", client_id=entry.client_id or "")
            proof = Proof.stored_in(entry)
        return await (await Provider.find(settings, proof, network, self._clock)).revoke(entry)

    def drop(self, name: str) -> None:
        """After a logout, keep nothing of a failed refresh. A running one ends by rule 3."""
        refresh = self._refreshes.get(name)
        if refresh and refresh.done.is_set():
            del self._refreshes[name]

    @property
    def is_refreshing(self) -> bool:
        return any(not refresh.done.is_set() for refresh in self._refreshes.values())

    def is_busy_with(self, name: str) -> bool:
        """Whether what is stored under `name` is about to be replaced by a refresh."""
        refresh = self._refreshes.get(name)
        return refresh is not None and (refresh.new is not None or not refresh.done.is_set())

    def why_unstored(self) -> CredError | None:
        """Set if a new refresh token exists only in memory."""
        for name, refresh in self._refreshes.items():
            new, error = refresh.new, refresh.error
            if error and new and new.refresh_token not in (None, refresh.old.refresh_token):
                message = f"the refreshed sign-in to '{name}' is not yet stored: {error.message}"
                return CredError(error.code, message, error.hint)
        return None

    def store_what_waits(self) -> None:
        """A store that failed may work again, long before anyone asks for that token."""
        for name, refresh in list(self._refreshes.items()):
            is_due = self._clock.elapsed() >= refresh.failed_at + BACK_OFF
            if refresh.done.is_set() and refresh.new and is_due:
                refresh.failed_at = self._clock.elapsed()
                self._nursery.start_soon(self._store_and_forget, name, refresh, Caller())

    async def _store_and_forget(self, name: str, refresh: _Refresh, caller: Caller) -> None:
        with contextlib.suppress(CredError):
            if refresh.new:
                await self._replace(name, refresh.old, refresh.new, caller)
            if self._refreshes.get(name) is refresh:
                del self._refreshes[name]

    async def settle(self, caller: Caller) -> None:
        """Wait for running refreshes, and store what an earlier failure left in memory only."""
        for name, refresh in list(self._refreshes.items()):
            await refresh.done.wait()
            await self._store_and_forget(name, refresh, caller)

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
                refresh.error = as_told(error, "the refresh")
            refresh.done.set()

    async def _refresh(
        self, server: Server, refresh: _Refresh, network: Network, caller: Caller
    ) -> None:
        name, old = server.name, refresh.old
        failure, was_waiting = None, refresh.new is not None
        if refresh.new is None:
            # The caller may have read its entry just before the last refresh replaced it.
            # A rename holds the lock while the entry is under two names.
            async with changing(self._stores, name, caller) as held:
                stored = await held.find()
            if stored is None or stored.entry != old:
                return
            refresh.new, failure = await self._ask_provider(server, stored, network, caller)
        if not await self._replace(name, old, refresh.new, caller):
            unwanted, refresh.new = refresh.new, None
            # After a logout nobody may keep the rotated token. After a new login it is left to
            # lapse: the provider may have put both in one grant.
            with contextlib.suppress(CredError):
                if await self._stores.find(name, caller) is None:
                    await self.revoke(unwanted, server, network, caller)
        elif failure:
            refresh.new = None
            raise failure
        elif was_waiting and self._clock.wall() >= due(refresh.new):
            refresh.new = None  # It waited for its store so long that it is due again.

    async def _ask_provider(
        self, server: Server, stored: Found, network: Network, caller: Caller
    ) -> tuple[Entry, CredError | None]:
        """What is to be stored, and the error for the callers if that has no new token."""
        settings, old = _settings_of(server), stored.entry
        login = settings, old.token and old.token.digest()
        self._back_off.check(server.name, login, network)
        proof = await Proof.read(settings, old, self._sources, server, caller)
        digest = proof.shown.secret.digest() if proof.shown else None
        if self._refusal_stands(old) and self._last_proofs.get(server.name) == digest:
            raise _ended(server, old)
        self._last_proofs[server.name] = digest
        await self._check_can_keep(server.name, stored.store, caller)
        try:
            provider = await Provider.find(settings, proof, network, self._clock)
            to_store, failure = await self._exchange(server, provider, old)
        except CredError as error:
            raise self._back_off.failed(server.name, login, network, error) from None
        if failure:
            return to_store, self._back_off.failed(server.name, login, network, failure)
        self._back_off.drop(server.name)
        return to_store, None

    async def _exchange(
        self, server: Server, provider: Provider, old: Entry
    ) -> tuple[Entry, CredError | None]:
        try:
            return await provider.refresh(old), None
        except HalfAnswer as half:
            if half.error.code == "unavailable":
                return half.entry, half.error
            refused = self._refused(half.entry, half.error.message, half.error.hint)
        except OAuthError as refusal:
            if refusal.error == "slow_down":
                raise refusal.as_failure(provider.terms) from None
            self._sources.discard(_settings_of(server).sources)
            refused = self._refused_by(refusal, old, provider.terms)
        return refused, _ended(server, refused)

    async def _check_can_keep(self, name: str, store: StoreName, caller: Caller) -> None:
        try:
            await self._stores.by_name[store].check_can_put(name, caller)
        except CredError as error:
            message = (
                f"'{name}' was not refreshed, as the result could not be kept: {error.message}"
            )
            raise CredError(error.code, message, error.hint) from None

    def _refused_by(self, refusal: OAuthError, old: Entry, terms: ProviderSettings) -> Entry:
        """Only `invalid_grant` says for certain that the refresh token will never work again."""
        if refusal.error == "invalid_grant":
            old = replace(old, refresh_token=None)
        return self._refused(old, refusal.said, refusal.setting_to_change(terms))

    def _refused(self, entry: Entry, said: str, hint: str | None) -> Entry:
        """A refusal is stored, so that `status` tells the truth and callers do not repeat it."""
        now = str(int(self._clock.wall()))
        return replace(entry, expires_at=now, refusal=said, refusal_hint=hint, refused_at=now)

    async def _replace(self, name: str, old: Entry, new: Entry, caller: Caller) -> bool:
        """Whether `new` is now what is stored."""
        async with changing(self._stores, name, caller) as held:
            stored = await held.find()
            if stored and stored.entry == old:
                return await held.rewrite(stored, new)
            return stored is not None and stored.entry == new


def _settings_of(server: Server) -> OAuth:
    assert server.oauth is not None
    return server.oauth


def _is_of_another_kind(entry: Entry, settings: OAuth) -> bool:
    return settings.send not in (None, kind_stored(entry))


def _ended(server: Server, entry: Entry) -> CredError:
    name, settings = server.name, _settings_of(server)
    if entry.refusal is None and _is_of_another_kind(entry, settings):
        return login_required(name, f"the sign-in to '{name}' has no {settings.send} to send")
    if entry.refusal is None:
        return login_required(name, f"the sign-in to '{name}' has expired")
    advice = f"{entry.refusal_hint}; " if entry.refusal_hint else ""
    return login_required(name, f"the provider did not renew '{name}' ({entry.refusal})", advice)
