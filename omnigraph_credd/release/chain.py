"""A secret goes only to the endpoint it belongs to. `Chain.release` is the one way out for a
server's secret, and it is given a place, never a bare name:

- A trusted server gets its `auth:` block and nothing else or, with none, the first of its
  variables, its stored login, and OMNIGRAPH_BEARER_TOKEN if it is the active server.
- A server that a project added gets nothing.
- A legacy graph gets its own variable, within the rules of `config.trust`.
"""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import trio

from omnigraph_credd.config import trust
from omnigraph_credd.config.endpoint import Endpoint, is_url
from omnigraph_credd.config.locate import Remote, listing, read_url
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import BEARER_VARIABLE, KEYED_PREFIXES, Auth, Graph, Source
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.secret import Secret, clean_token
from omnigraph_credd.oauth.grants import Grants, expiry, login_required
from omnigraph_credd.release import dotenv
from omnigraph_credd.release.binding import check_binding
from omnigraph_credd.release.command import CommandSource
from omnigraph_credd.release.sources import FileSource, KeychainSource, SecretSource, VariableSource
from omnigraph_credd.stores.shelf import Shelf
from omnigraph_credd.wire.errors import CredError

Method = Literal["bearer", "oauth", "mtls", "none"]


@dataclass(slots=True)
class Credential:
    method: Method
    source: str
    token: Secret | None = None
    variable: str | None = None
    """The variable that it came from, if any."""
    expires_at: int | None = None
    cert: Secret | None = None
    key: Secret | None = None


def method_of(auth: Auth | None) -> Method:
    if auth is None or auth.bearer:
        return "bearer"
    return "oauth" if auth.oauth else "mtls" if auth.mtls else "none"


def _active(config: Config, caller: Caller) -> str | Endpoint | None:
    """The active server's name or URL. Only the caller and the operator have a say in it."""
    chosen = caller.variable("OMNIGRAPH_SERVER") or config.operator.settings.defaults.server
    if chosen is None:
        return None
    return read_url(chosen, "OMNIGRAPH_SERVER") if is_url(chosen) else chosen.strip()


def _is_active(active: str | Endpoint | None, remote: Remote) -> bool:
    server = remote.server if remote.server and remote.server.trusted else None
    if not isinstance(active, Endpoint):
        return server is not None and server.name == active
    # A server declared further down the active URL's path is another server.
    return active.covers(remote.url) and (server is None or server.endpoint.covers(active))


def _check_shared_variable(auth: Auth, remote: Remote, config: Config, caller: Caller) -> None:
    """It is the active server's alone, even if an `auth:` block names it, as migrated ones do."""
    for source in auth.sources:
        if source.env == BEARER_VARIABLE:
            if (active := _active(config, caller)) and not _is_active(active, remote):
                problem = f"cannot have {BEARER_VARIABLE}, which belongs to the active server"
                raise source.origin.error(problem, "name a variable of its own", "untrusted")


def keyed_variable(server: Server, config: Config, caller: Caller) -> str | None:
    """The first of a server's own variables that is set."""
    for prefix in KEYED_PREFIXES:
        if caller.variable(name := prefix + server.suffix):
            if len(sharers := config.operator.servers.by_suffix[server.suffix]) > 1:
                raise CredError(
                    "ambiguous",
                    f"{name} is set, and could be meant for any of {listing(sharers)}",
                    "rename one of those servers, or unset the variable",
                )
            return name
    return None


def _from_variable(name: str, caller: Caller) -> Credential | None:
    if (value := caller.variable(name)) is None:
        return None
    return Credential("bearer", "env", clean_token(value, name, f"set {name} again"), name)


class Chain:
    def __init__(self, home: Path, shelf: Shelf, grants: Grants, clock: Clock) -> None:
        self._home = home
        self._shelf = shelf
        self._grants = grants
        self.commands = CommandSource(clock)
        self._sources: dict[str, SecretSource] = {
            "env": VariableSource(),
            "file": FileSource(),
            "command": self.commands,
            "keychain": KeychainSource(shelf),
        }

    async def release(
        self,
        remote: Remote,
        config: Config,
        caller: Caller,
        *,
        rejected: Secret | None = None,
        dry_run: bool = False,
    ) -> Credential:
        """The credential for `remote`.

        `rejected` is a token that the server has just answered with 401. A `dry_run` runs no
        command and no refresh: it serves to say where a credential would come from.
        """
        server = remote.server
        if server and server.trusted:
            assert server.endpoint.covers(remote.url)
            if server.auth:
                _check_shared_variable(server.auth, remote, config, caller)
                return await self._from_auth(server, server.auth, caller, rejected, dry_run)
            if credential := await self._keyed(server, config, caller):
                return credential
        active = _active(config, caller)
        is_active = _is_active(active, remote)
        if server and not server.trusted and not is_active:
            raise trust.refuse_server(server.name, server.endpoint)
        if remote.legacy and (remote.legacy.bearer_token_env or not is_active):
            other_active = active is not None and not is_active
            if credential := await self._legacy(remote.legacy, config, caller, other_active):
                return credential
        typed_stranger = remote.typed and active is None and not (server or remote.legacy)
        if (is_active or typed_stranger) and (
            credential := _from_variable(BEARER_VARIABLE, caller)
        ):
            return credential
        raise _no_credential(remote, caller)

    async def _keyed(self, server: Server, config: Config, caller: Caller) -> Credential | None:
        if variable := keyed_variable(server, config, caller):
            return _from_variable(variable, caller)
        found = await self._shelf.find(server.name, caller)
        if found is None or found.entry.token is None:
            return None
        check_binding(server.name, found.entry, server)
        what = f"the stored token for '{server.name}'"
        token = clean_token(found.entry.token, what, "log in again", "damaged_store")
        return Credential("bearer", found.store, token)

    async def _legacy(
        self, graph: Graph, config: Config, caller: Caller, other_active: bool
    ) -> Credential | None:
        variable = trust.graph_variable(graph, config.operator.variables, other_active)
        credential = None
        if trust.reads_environment(graph, caller.agent_mode):
            credential = _from_variable(variable, caller)
        named = config.env_file_of(graph)
        if credential is None and named.env_file:
            trust.confine(path := named.env_file, named.origin, self._home)
            if value := await trio.to_thread.run_sync(dotenv.lookup, path, variable):
                token = clean_token(value, f"{variable} in {path}", "correct it", "bad_config")
                credential = Credential("bearer", "env_file", token, variable)
        if credential and (warning := trust.variable_warning(graph, variable)):
            caller.warn(warning)
        return credential

    async def _from_auth(
        self, server: Server, auth: Auth, caller: Caller, rejected: Secret | None, dry_run: bool
    ) -> Credential:
        if auth.oauth:
            return await self._signed_in(server, caller, rejected, dry_run)
        if auth.none:
            return Credential("none", "none")
        source = auth.sources[-1]
        credential = Credential(method_of(auth), source.kind, variable=source.env)
        if dry_run and any(s.command for s in auth.sources):
            return credential
        # Ask for all variables first: asking later would run an earlier command twice.
        caller.need(*(s.env for s in auth.sources if s.env))
        secrets = [await self._read(s, server, caller) for s in auth.sources]
        if auth.mtls:
            credential.cert, credential.key = secrets
        else:
            what = source.origin.say(f"the token from this {source.kind}")
            try:
                credential.token = clean_token(
                    secrets[0].value, what, "check the source", "unavailable"
                )
            except CredError:
                self.commands.discard(source)
                raise
            if source.cache and rejected and rejected.value == credential.token.value:
                self.commands.discard(source)
                return await self._from_auth(server, auth, caller, None, dry_run)
        return credential

    async def _read(self, source: Source, server: Server, caller: Caller) -> Secret:
        return await self._sources[source.kind].read(source, server, caller)

    async def _signed_in(
        self, server: Server, caller: Caller, rejected: Secret | None, dry_run: bool
    ) -> Credential:
        while found := await self._shelf.find(server.name, caller):
            check_binding(server.name, found.entry, server)
            entry = (
                found.entry
                if dry_run
                else await self._grants.fresh(server, found, caller, rejected)
            )
            if entry:
                what = f"the stored token for '{server.name}'"
                token = clean_token(entry.token or "", what, "log in again", "damaged_store")
                expires_at = int(expiry(entry)) if expiry(entry) < float("inf") else None
                return Credential("oauth", found.store, token, expires_at=expires_at)
        raise login_required(server.name, f"you are not signed in to '{server.name}'")


def _no_credential(remote: Remote, caller: Caller) -> CredError:
    if remote.server:
        name = remote.server.name
        cause, hint = f"no token for '{name}'", f"run: omnigraph-cred login {shlex.quote(name)}"
    elif graph := remote.legacy:
        variable = graph.bearer_token_env or BEARER_VARIABLE
        cause, hint = f"no token for {graph.uri}", f"set {variable}"
        if not trust.reads_environment(graph, caller.agent_mode):
            hint += " in auth.env_file: in agent mode a project's graph reads only that"
    else:
        cause = f"no token for {remote.url}: it matches no declared server"
        hint = "run: omnigraph-cred login NAME --url URL"
    return CredError("no_credential", cause, hint)
