"""What every login does: it finds its server and its store, then saves and declares together."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from pathlib import Path

import trio

from omnigraph_credd.config.auth import OAuth
from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.omnigraph_cli.installed import wants_newer_form
from omnigraph_credd.config.scalars import check_name
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.network import trusting_only
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import Endpoint, read_endpoint
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.logins import naming
from omnigraph_credd.logins.config_change import ConfigChange
from omnigraph_credd.logins.declare import Declaration, OAuthChange, change_for
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.change import HeldKey, changing, purge_stale_copies
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import LoginReply, LoginRequest, Reply, StoreChoice, StoreName


@dataclass(frozen=True, slots=True)
class Login:
    """A login that is under way. A project file has no say in it."""

    loader: Loader
    stores: Stores
    config: Config
    name: str
    declared: Server | None
    new_url: Endpoint | None
    """Given with the login, and so to be declared."""
    new_ca_file: Path | None
    wanted_store: StoreChoice
    newer_form: bool

    @classmethod
    async def begin(
        cls, request: LoginRequest[Reply], loader: Loader, stores: Stores, caller: Caller
    ) -> Login:
        name = caller.noted["server"] = check_name(request.server)
        config = await loader.load_operator(caller)
        url = None if request.url is None else read_endpoint(request.url, "--url")
        config.operator.refuse_foreign(name)
        # This may need more of the caller's variables, which starts the request over. So it is
        # asked now, before anything has changed.
        newer_form = url is not None and await wants_newer_form(config.operator, caller)
        wanted_store = request.store or config.settings.credentials.store
        declared = config.server(name)
        ca_file = None if request.ca_file is None else caller.path(request.ca_file)
        if ca_file:
            await _check_ca_file(ca_file, url or (declared.endpoint if declared else None))
        return cls(loader, stores, config, name, declared, url, ca_file, wanted_store, newer_form)

    @property
    def endpoint(self) -> Endpoint | None:
        return self.new_url or (self.declared.endpoint if self.declared else None)

    @property
    def server(self) -> Server | None:
        """As it will be after the login."""
        if self.endpoint is None:
            return None
        server = self.declared or Server(self.name, self.endpoint, trusted=True)
        return replace(server, endpoint=self.endpoint, ca_file=self.new_ca_file or server.ca_file)

    @property
    def oauth(self) -> OAuth | None:
        return self.declared.oauth if self.declared else None

    async def choose_store(self, caller: Caller) -> StoreName:
        return await self.stores.choose(self.wanted_store, caller)

    async def stored(self, caller: Caller) -> Entry | None:
        """The login that this one replaces, if it can be read."""
        try:
            found = await self.stores.find(self.name, caller)
        except CredError:
            return None
        return found.entry if found else None

    async def check_can_save(
        self, store: StoreName | None, caller: Caller, new_oauth: OAuthChange | None
    ) -> None:
        """For a login whose credential cannot simply be given again."""
        if store:
            await self.stores.check_can_save(self.name, store, caller)
        change = await self._config_change(new_oauth, caller)
        if change:
            await change.check()

    async def save(
        self, entry: Entry, store: StoreName, caller: Caller, new_oauth: OAuthChange | None = None
    ) -> LoginReply:
        caller.noted.update({"server": self.name, "source": store, "url": entry.endpoint})
        async with self._changing(new_oauth, caller) as held:
            await held.save(entry, store)
        if store != "file":
            await purge_stale_copies(self.stores, store, caller)
        self._warn_of_drawbacks(caller)
        return {
            "server": self.name,
            "endpoint": entry.endpoint,
            "store": store,
            "subject": entry.subject,
        }

    async def save_settings_alone(self, new_oauth: OAuthChange | None, caller: Caller) -> None:
        """For a login that has nothing to store. The one that it replaces is removed."""
        caller.noted.update({"server": self.name, "url": str(self.endpoint)})
        async with self._changing(new_oauth, caller) as held:
            if await held.remove():
                caller.warn(f"what was stored for '{self.name}' is no longer used, and is removed")
        self._warn_of_drawbacks(caller)

    @contextlib.asynccontextmanager
    async def _changing(
        self, new_oauth: OAuthChange | None, caller: Caller
    ) -> AsyncIterator[HeldKey]:
        """The new config is on the disk before the body runs, and takes effect only after it.

        In the other order, a failed login would leave an older, unbound token facing the new URL.
        """
        async with changing(self.stores, self.name, caller) as held:
            change = await self._config_change(new_oauth, caller)
            async with change.committed_afterwards() if change else contextlib.nullcontext():
                yield held

    async def _config_change(
        self, new_oauth: OAuthChange | None, caller: Caller
    ) -> ConfigChange | None:
        if self.endpoint is None or not (self.new_url or self.new_ca_file or new_oauth):
            return None
        wanted = Declaration(self.name, self.endpoint, new_oauth, self.newer_form, self.new_ca_file)
        return await change_for(wanted, self.loader, caller)

    def _warn_of_drawbacks(self, caller: Caller) -> None:
        name, endpoint = self.name, self.endpoint
        if name in self.config.operator.targets.with_own_token:
            caller.warn(
                f"omnigraph gets the token of '{name}' another way, and will not use this login"
            )
        if endpoint is None:
            caller.warn(
                f"'{name}' is not a declared server, so its token is unbound and unused for now; "
                f"to declare and bind it, run: omnigraph-cred login {shlex.quote(name)} --url URL"
            )
            naming.warn_of_near_miss(name, self.config.operator.servers.by_name, caller)
            return
        if not endpoint.is_secure:
            caller.warn(f"{endpoint} is plain http: the token will cross the network unencrypted")
        if self.declared is None or self.declared.endpoint != endpoint:
            self._warn_of_new_url(endpoint, caller)

    def _warn_of_new_url(self, url: Endpoint, caller: Caller) -> None:
        name = shlex.quote(self.name)
        root = naming.root_above(url)
        if root:
            caller.warn(
                f"{url} looks like the URL of one graph, and this login serves only that; for the "
                f"whole server, run: omnigraph-cred login {name} --url {shlex.quote(str(root))}"
            )
        twins = naming.servers_at(self.config, url)
        if twins:
            caller.warn(
                f"{listing(twin.name for twin in twins)} already has this URL, so '{self.name}' is "
                f"another account there; if that is a mistake, run: "
                f"omnigraph-cred server remove {name}"
            )


async def _check_ca_file(path: Path, endpoint: Endpoint | None) -> None:
    if endpoint is None:
        raise CredError("usage", "--ca-file needs a server that has a URL", "add --url URL")
    await trio.to_thread.run_sync(trusting_only, str(path))
