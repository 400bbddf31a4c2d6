"""`auth: {oauth: …}`: the token of a stored sign-in, or a job's. Each is renewed when it is due."""

from __future__ import annotations

import math

from omnigraph_credd.config.auth import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.methods.base import CredentialRequest, FoundCredential
from omnigraph_credd.methods.binding import check_binding, login_required, stored_token
from omnigraph_credd.methods.oauth.grants import Grants
from omnigraph_credd.methods.oauth.jobs import Jobs
from omnigraph_credd.methods.oauth.tokens import expiry
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.combined import Found, Stores


class OAuthMethod:
    def __init__(self, grants: Grants, jobs: Jobs, stores: Stores, sources: Sources) -> None:
        self._grants = grants
        self._jobs = jobs
        self._stores = stores
        self._sources = sources

    async def credential(self, wanted: CredentialRequest) -> FoundCredential:
        settings = wanted.server.oauth
        assert settings is not None
        if settings.is_job:
            return await self._of_job(wanted, settings)
        return await self._of_person(wanted)

    async def _of_person(self, wanted: CredentialRequest) -> FoundCredential:
        server, caller = wanted.server, wanted.caller
        while True:
            found = await self._bound_login(wanted)
            if found is None or found.entry.token is None:
                raise login_required(server.name, f"you are not signed in to '{server.name}'")
            if wanted.dry_run:
                self._grants.check_alive(server, found.entry)
                return _credential(server, found.entry, found.store)
            entry = await self._grants.fresh(server, found.entry, caller, wanted.rejected)
            # There is none if the login changed during its refresh. It is then looked up again.
            if entry:
                return _credential(server, entry, found.store)

    async def _of_job(self, wanted: CredentialRequest, settings: OAuth) -> FoundCredential:
        """Its `source` is where the client's proof comes from."""
        server, stored = wanted.server, None
        source: str
        if settings.sources:
            (named,) = settings.sources
            source = named.kind
            if wanted.dry_run and not named.command:
                await self._sources.token(named, server, wanted.caller)
        else:
            found = await self._bound_login(wanted)
            if found is None or found.entry.client_secret is None:
                cause = f"'{server.name}' has no client secret to get a token with"
                advice = "name a source as `client_secret` or `client_assertion`, or "
                raise login_required(server.name, cause, advice)
            source, stored = found.store, found.entry
        if wanted.dry_run:
            return FoundCredential("oauth", source)
        return _credential(server, await self._jobs.token(wanted, settings, stored), source)

    async def _bound_login(self, wanted: CredentialRequest) -> Found | None:
        found = await self._stores.find(wanted.server.name, wanted.caller)
        if found:
            check_binding(wanted.server.name, found.entry, wanted.server)
        return found


def _credential(server: Server, entry: Entry, source: str) -> FoundCredential:
    ends = expiry(entry)
    expires_at = None if ends == math.inf else int(ends)
    return FoundCredential("oauth", source, stored_token(server, entry), expires_at=expires_at)
