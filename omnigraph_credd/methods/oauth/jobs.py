"""`grant: client_credentials`: a token for a job, with no person. It is kept in memory only."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import trio

from omnigraph_credd.config.auth import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.shared_attempt import Shared
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.methods.base import CredentialRequest
from omnigraph_credd.methods.binding import is_bound_to
from omnigraph_credd.methods.oauth import tokens
from omnigraph_credd.methods.oauth.back_off import BackOff
from omnigraph_credd.methods.oauth.client import Proof
from omnigraph_credd.methods.oauth.grants import BACK_OFF, EARLY_WAIT_SECONDS
from omnigraph_credd.methods.oauth.provider import Provider
from omnigraph_credd.methods.oauth.refusals import OAuthError
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError


async def token_for_job(provider: Provider, binding: Entry) -> Entry:
    """Raises `OAuthError`."""
    form = {**provider.terms.request_fields(), "grant_type": "client_credentials"}
    entry = await provider.redeem(form, binding)
    assumed_end = str(int(provider.clock.wall() + tokens.ASSUMED_LIFE))
    return replace(entry, refresh_token=None, expires_at=entry.expires_at or assumed_end)


@dataclass(slots=True)
class _Kept:
    settings: OAuth
    entry: Entry
    next_try: float = -math.inf
    """After an early renewal has failed, the token is served until then without another."""


@dataclass(frozen=True, slots=True)
class _Failure:
    settings: OAuth
    proof_digest: bytes
    until: float
    error: CredError


class Jobs:
    def __init__(self, sources: Sources, clock: Clock) -> None:
        self._sources = sources
        self._clock = clock
        self._kept: dict[str, _Kept] = {}
        self._failures: dict[str, _Failure] = {}
        self._fetches: Shared[Entry] = Shared()
        self._back_off = BackOff(clock)
        self._logouts = 0

    async def token(
        self, wanted: CredentialRequest, settings: OAuth, stored: Entry | None
    ) -> Entry:
        """`stored` is the server's login, if that holds the client's secret."""
        server, caller = wanted.server, wanted.caller
        kept, now = self._kept_for(server, settings), self._clock.wall()
        if kept and wanted.rejected == kept.entry.token:
            kept = None
        if kept is None or now >= tokens.expiry(kept.entry):
            return await self._next_token(wanted, settings, stored)
        if now < tokens.due(kept.entry) or self._clock.elapsed() < kept.next_try:
            return kept.entry
        # The token still works, so a provider that is slow or down is no reason to fail.
        with trio.move_on_after(EARLY_WAIT_SECONDS), contextlib.suppress(CredError):
            return await self._next_token(wanted, settings, stored)
        kept.next_try = self._clock.elapsed() + BACK_OFF
        caller.warn(f"the token for '{server.name}' expires soon, and is not yet renewed")
        return kept.entry

    async def _next_token(
        self, wanted: CredentialRequest, settings: OAuth, stored: Entry | None
    ) -> Entry:
        server, caller = wanted.server, wanted.caller
        network = Network.of(caller, server.ca_file)
        self._sources.ask_for_variables(settings.sources, caller)
        return await self._fetches.run(
            self._same_fetch(server, settings, caller),
            lambda: self._fetch(wanted, settings, stored, network),
        )

    def drop(self, name: str) -> None:
        self._kept.pop(name, None)
        self._failures.pop(name, None)
        self._back_off.drop(name)
        self._logouts += 1

    def tidy(self) -> None:
        now = self._clock.wall()
        self._kept = {n: kept for n, kept in self._kept.items() if now < tokens.expiry(kept.entry)}

    def forget(self) -> None:
        self._kept.clear()
        self._failures.clear()

    def _kept_for(self, server: Server, settings: OAuth) -> _Kept | None:
        """A token goes only to the endpoint, and on the settings, that it was fetched for."""
        kept = self._kept.get(server.name)
        if kept and kept.settings == settings and is_bound_to(kept.entry, server):
            return kept
        return None

    def _same_fetch(self, server: Server, settings: OAuth, caller: Caller) -> Hashable:
        """A caller whose variable is unset or wrong must not fail one whose variable is right."""
        values = tuple(caller.variable(source.env) for source in settings.sources if source.env)
        return server.name, server.endpoint, repr(settings), values, caller.epoch, self._logouts

    async def _fetch(
        self, wanted: CredentialRequest, settings: OAuth, stored: Entry | None, network: Network
    ) -> Entry:
        server, caller = wanted.server, wanted.caller
        logouts = self._logouts
        login = settings, stored and stored.client_secret and stored.client_secret.digest()
        self._back_off.check(server.name, login, network)
        proof = await Proof.read(settings, stored, self._sources, server, caller)
        assert proof.shown is not None
        digest, failure = proof.shown.secret.digest(), self._failures.get(server.name)
        if failure and (failure.settings, failure.proof_digest) == (settings, digest):
            if self._clock.elapsed() < failure.until:
                raise failure.error.copy()
        try:
            provider = await Provider.find(settings, proof, network, self._clock)
            provider = provider.with_audience(server.endpoint)
            entry = await token_for_job(provider, provider.binding(server.endpoint))
        except CredError as error:
            raise self._back_off.failed(server.name, login, network, error) from None
        except OAuthError as refusal:
            refused = refusal.as_failure(provider.terms)
            if refusal.error == "slow_down":
                raise self._back_off.failed(server.name, login, network, refused) from None
            self._sources.discard(settings.sources)
            until = self._clock.elapsed() + BACK_OFF
            self._failures[server.name] = _Failure(settings, digest, until, refused.copy())
            raise refused from None
        self._back_off.drop(server.name)
        if logouts == self._logouts and not caller.epoch.is_over:
            self._kept[server.name] = _Kept(settings, entry)
        return entry
