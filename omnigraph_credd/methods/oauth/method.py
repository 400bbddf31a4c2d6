"""`auth: {oauth: …}`: the access token of a stored sign-in, refreshed when it is due."""

from __future__ import annotations

import math

from omnigraph_credd.methods.base import Credential, Wanted
from omnigraph_credd.methods.binding import check_binding, login_required, stored_token
from omnigraph_credd.methods.oauth.grants import Grants, expiry
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.combined import Stores


class OAuthMethod:
    def __init__(self, grants: Grants, stores: Stores) -> None:
        self._grants = grants
        self._stores = stores

    async def credential(self, wanted: Wanted) -> Credential:
        server, caller = wanted.server, wanted.caller
        while True:
            found = await self._stores.find(server.name, caller)
            if found is None:
                raise login_required(server.name, f"you are not signed in to '{server.name}'")
            check_binding(server.name, found.entry, server)
            if wanted.dry_run:
                return _credential(server.name, found.entry, found.store)
            entry = await self._grants.fresh(server, found.entry, caller, wanted.rejected)
            # There is none if the login changed during its refresh. It is then looked up again.
            if entry:
                return _credential(server.name, entry, found.store)


def _credential(name: str, entry: Entry, store: str) -> Credential:
    ends = expiry(entry)
    expires_at = None if ends == math.inf else int(ends)
    return Credential("oauth", store, stored_token(name, entry), expires_at=expires_at)
