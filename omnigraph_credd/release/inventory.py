"""A survey of servers and stores, for `status` and `doctor`. It runs no command and no refresh,
opens no dialog, and lets no secret out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from omnigraph_credd.config import locate, trust
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock, timestamp
from omnigraph_credd.oauth.grants import expiry
from omnigraph_credd.release.chain import Chain, keyed_variable, method_of
from omnigraph_credd.stores.base import GIT_PREFIX, Entry, StoreName
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.stores.shelf import Shelf
from omnigraph_credd.wire.errors import CredError


@dataclass(slots=True)
class Row:
    name: str
    endpoint: str | None = None
    method: str = "bearer"
    state: str = "ok"
    """`ok`, `undeclared`, or the code of the error that `get` would give."""
    source: str | None = None
    variable: str | None = None
    store: StoreName | None = None
    """Where its login is, used or not."""
    missing_from: StoreName | None = None
    """Where it was put, if it is no longer there."""
    bound_to: str | None = None
    unbound: bool = False
    shadowed: list[StoreName] = field(default_factory=list)
    """Stores with a token that another source outranks."""
    subject: str | None = None
    expires_at: str | None = None
    renews: bool = False
    message: str | None = None
    hint: str | None = None

    def as_dict(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__slots__}


class Survey:
    def __init__(
        self, shelf: Shelf, chain: Chain, clock: Clock, config: Config, caller: Caller
    ) -> None:
        self._shelf = shelf
        self._chain = chain
        self._clock = clock
        self._config = config
        self._caller = replace(caller, interactive=False, surveying=True)
        # A keychain that hangs is waited for once, not once for each server.
        self._failed: dict[StoreName, CredError] = {}

    async def servers(self, only: str | None = None) -> list[Row]:
        places = await self._shelf.places()
        config = self._config
        declared = config.project_servers.by_name | config.operator.servers.by_name
        names = {*declared, *(key for key in places if not key.startswith(GIT_PREFIX))}
        if only is not None:
            named = None if only in names else locate.by_server(config, only).server
            names &= {named.name if named else only}
        auths = (server.auth for server in declared.values() if server.auth)
        self._caller.need(*(source.env for auth in auths for source in auth.sources if source.env))
        return [await self._row(n, declared.get(n), places.get(n)) for n in sorted(names)]

    async def git_hosts(self) -> list[dict[str, str]]:
        return [
            {"url": unquote(key.removeprefix(GIT_PREFIX).replace("/", "://")), "store": store}
            for key, store in sorted((await self._shelf.places()).items())
            if key.startswith(GIT_PREFIX)
        ]

    async def _row(self, name: str, server: Server | None, store: StoreName | None) -> Row:
        row = Row(name, store=store)
        if store not in (None, "file") and await self._shelf.file.get(name, self._caller):
            row.shadowed.append("file")
        if store and store not in self._failed:
            try:
                found = await self._shelf.find(name, self._caller)
                row.store = found.store if found else None
                if row.store != store:
                    row.missing_from, row.shadowed = store, []
                self._describe(row, found.entry if found else Entry())
            except CredError as error:
                self._failed[store] = error
        if server is None:
            row.state = "undeclared"
            return row
        row.endpoint, row.method = str(server.endpoint), method_of(server.auth)
        try:
            await self._resolve(row, server)
        except CredError as error:
            row.state, row.message, row.hint = error.code, error.message, error.hint
        return row

    def _describe(self, row: Row, entry: Entry) -> None:
        row.bound_to, row.subject = entry.endpoint, entry.subject
        row.unbound = entry.token is not None and entry.endpoint is None
        row.renews = entry.refresh_token is not None
        if (ends := expiry(entry)) < math.inf:
            row.expires_at = timestamp(min(ends, 2**37))
            if ends <= self._clock.wall() and not row.renews:
                row.state = "login_required"

    async def _resolve(self, row: Row, server: Server) -> None:
        if not server.trusted:
            raise trust.refuse_server(server.name, server.endpoint)
        sources = server.auth.sources if server.auth else ()
        pinned = any(source.keychain for source in sources)
        from_store = row.method == "oauth" or not (
            server.auth or keyed_variable(server, self._config, self._caller)
        )
        asked = "keychain" if pinned else row.store if from_store else None
        is_own = row.store == "keychain" and SERVICE_PREFIX + row.name in [
            s.keychain for s in sources
        ]
        if row.store and not (from_store or is_own):
            row.shadowed.insert(0, row.store)
        if asked in self._failed:
            raise self._failed[asked]
        remote = locate.Remote(server.endpoint, server)
        try:
            found = await self._chain.release(remote, self._config, self._caller, dry_run=True)
        except CredError as error:
            if pinned and error.code in ("locked", "unavailable"):
                self._failed["keychain"] = error
            raise
        row.source, row.variable = found.source, found.variable
