"""The state of each server and its login, for `status` and `doctor`. It opens no dialog."""

from __future__ import annotations

import math

import trio

from omnigraph_credd.config import presets
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.core import trust
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.methods.bearer import keyed_variable
from omnigraph_credd.methods.oauth.tokens import expiry
from omnigraph_credd.resolve import active, matching, targets
from omnigraph_credd.stores.base import GIT_PREFIX, Entry, shown_key
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.stores.keychain_item import is_about_one_item
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import DefaultFields, GitHost, ServerStatus, StoreName

# A later time would not have a year of four digits.
_LATEST_SHOWN = 2**37


def _blank_row(name: str, store: StoreName | None) -> ServerStatus:
    return {
        "name": name,
        "endpoint": None,
        "method": "bearer",
        "state": "ok",
        "source": None,
        "variable": None,
        "store": store,
        "missing_from": None,
        "bound_to": None,
        "unbound": False,
        "shadowed": [],
        "subject": None,
        "expires_at": None,
        "renews": False,
        "message": None,
        "hint": None,
    }


class StatusReport:
    def __init__(
        self, stores: Stores, finder: CredentialFinder, config: Config, caller: Caller
    ) -> None:
        self._stores = stores
        self._finder = finder
        self._config = config
        self._caller = caller.inspecting()
        # A keychain that hangs is waited for once, not once for each server.
        self._failed: dict[StoreName, CredError] = {}

    async def servers(self, only: str | None = None) -> list[ServerStatus]:
        config = self._config
        stored = await self._stores.locations()
        declared = config.project_servers.by_name | config.operator.servers.by_name
        names = {*declared, *(key for key in stored if not key.startswith(GIT_PREFIX))}
        if only is not None:
            named = None if only in names else matching.by_server(config, only).server
            names &= {named.name if named else only}
        self._caller.need(*(source.env for source in config.operator.servers.sources if source.env))
        rows = []
        for name in sorted(names):
            await trio.lowlevel.checkpoint()  # There may be thousands, and others are waiting.
            rows.append(await self._row(name, declared.get(name), stored.get(name)))
        return rows

    def default(self) -> DefaultFields | None:
        try:
            return active.default(self._config, self._caller)
        except CredError as error:
            self._caller.warn(f"the default cannot be used: {error}")
            return None

    async def git_hosts(self) -> list[GitHost]:
        return [
            {"url": shown_key(key), "store": store}
            for key, store in sorted((await self._stores.locations()).items())
            if key.startswith(GIT_PREFIX)
        ]

    async def _row(self, name: str, server: Server | None, store: StoreName | None) -> ServerStatus:
        row = _blank_row(name, store)
        if store:
            await self._add_login(row, store)
        if server is None:
            row["state"] = "undeclared"
            return row
        row["endpoint"] = str(server.endpoint)
        row["method"] = method_of(server)
        if presets.is_of_model(name, server.endpoint, self._config.operator.settings.presets):
            row["is_model_key"] = True
        try:
            await self._add_source(row, server)
        except CredError as error:
            row.update({"state": error.code, "message": error.message, "hint": error.hint})
        return row

    async def _add_login(self, row: ServerStatus, store: StoreName) -> None:
        """What is stored under this name, whether or not it is used."""
        if store != "file" and await self._stores.file.get(row["name"], self._caller):
            row["shadowed"].append("file")
        if store in self._failed:
            return
        try:
            found = await self._stores.find(row["name"], self._caller)
        except CredError as error:
            if not is_about_one_item(error, store):
                self._failed[store] = error
            return
        row["store"] = found.store if found else None
        if row["store"] != store:
            row["missing_from"] = store
            row["shadowed"] = []
        entry = found.entry if found else Entry()
        row["bound_to"] = entry.endpoint
        row["subject"] = entry.subject
        row["unbound"] = entry.token is not None and entry.endpoint is None
        row["renews"] = entry.refresh_token is not None and entry.refusal is None
        ends = expiry(entry)
        if ends < math.inf:
            row["expires_at"] = timestamp(min(ends, _LATEST_SHOWN))

    async def _add_source(self, row: ServerStatus, server: Server) -> None:
        """Where `get` would take this server's credential from."""
        config, caller, store = self._config, self._caller, row["store"]
        if not server.trusted:
            raise trust.refuse_project_server(server.name, server.endpoint)
        items = [source.keychain for source in server.sources if source.keychain]
        if server.auth:
            uses_login = server.auth.uses_login
        else:
            uses_login = keyed_variable(server, config.operator, caller) is None
        names_own_item = store == "keychain" and SERVICE_PREFIX + server.name in items
        if store and not (uses_login or names_own_item):
            row["shadowed"].insert(0, store)
        if items and "keychain" in self._failed:
            raise self._failed["keychain"]
        if uses_login and store in self._failed:
            raise self._failed[store]
        try:
            target = targets.by_server(config, server, caller)
            found = await self._finder.find(target, config, caller, dry_run=True)
        except CredError as error:
            if items and error.code in ("locked", "unavailable"):
                self._failed["keychain"] = error
            raise
        row["source"] = found.source
        row["variable"] = found.variable
