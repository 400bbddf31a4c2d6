"""Finds the credential for a target.

`CredentialFinder.find` is given a checked `Target`, never a bare name or URL, and tries only the
secrets that it allows.
"""

from __future__ import annotations

import io
import shlex
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import KEYED_PREFIXES, GraphEntry
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.core.trust import BEARER_VARIABLE
from omnigraph_credd.credentials.consent import Consents
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.base import CredentialRequest, FoundCredential, Method, method_of
from omnigraph_credd.methods.bearer import BearerMethod, from_variable
from omnigraph_credd.methods.mtls import MtlsMethod
from omnigraph_credd.methods.none import NoMethod
from omnigraph_credd.methods.oauth.method import OAuthMethod
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.resolve.model import Target
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import CredentialFields, MethodName


class CredentialFinder:
    def __init__(self, home: Path, stores: Stores, sources: Sources, oauth: OAuthMethod) -> None:
        self._home = home
        self._sources = sources
        self._consents = Consents(home / "state" / "consents.json")
        self._methods: dict[MethodName, Method] = {
            "bearer": BearerMethod(sources, stores),
            "oauth": oauth,
            "mtls": MtlsMethod(sources),
            "none": NoMethod(),
        }

    async def find(
        self,
        target: Target,
        config: Config,
        caller: Caller,
        *,
        rejected: Secret | None = None,
        dry_run: bool = False,
    ) -> FoundCredential:
        """`CredentialRequest` says what `rejected` and `dry_run` mean."""
        # Of an undeclared URL only the origin is logged: a webhook's path is itself a secret.
        url = target.server.endpoint if target.server else target.url.origin
        caller.noted.update({"server": target.server_name, "url": str(url)})
        credential = await self._first_allowed(target, config, caller, rejected, dry_run)
        caller.noted["source"] = credential.source
        return credential

    async def _first_allowed(
        self, target: Target, config: Config, caller: Caller, rejected: Secret | None, dry_run: bool
    ) -> FoundCredential:
        allowed, server, credential = target.secrets, target.server, None
        if allowed.servers_own and server:
            wanted = CredentialRequest(server, config.operator, caller, rejected, dry_run)
            credential = await self._methods[method_of(server)].credential(wanted)
        if credential is None and allowed.refusal:
            raise allowed.refusal.copy()
        if credential is None and allowed.graphs_variable and target.legacy:
            credential = await self._of_graph(target.legacy, target, config, caller, dry_run)
        if credential is None and allowed.bearer_variable:
            credential = from_variable(BEARER_VARIABLE, target.endpoint, caller)
        if credential is None:
            raise _no_credential(target, caller)
        return credential

    async def _of_graph(
        self, graph: GraphEntry, target: Target, config: Config, caller: Caller, dry_run: bool
    ) -> FoundCredential | None:
        """From the graph's variable: in the environment, else in its `env_file`."""
        name, named = graph.variable, config.env_file_of(graph)
        credential = None
        if _reads_environment(graph, caller):
            credential = from_variable(name, target.endpoint, caller)
        if credential is None and named.env_file:
            checkout.confine(named.env_file, named.origin, self._home)
            data = await self._sources.file_content(named.env_file, caller, "bad_config")
            token = await trio.to_thread.run_sync(_from_env_file, named.env_file, data, name)
            if token:
                bound = token.bound_to(target.endpoint)
                credential = FoundCredential("bearer", "env_file", bound, name)
        if credential and not checkout.is_trusted(graph.origin):
            await self._consents.announce(name, graph, caller, dry_run)
        return credential


def _reads_environment(graph: GraphEntry, caller: Caller) -> bool:
    """Nobody reads an agent's warnings, so for one a project's graph reads only its `env_file`."""
    return checkout.is_trusted(graph.origin) or not caller.agent_mode


def packed(found: FoundCredential, target: Target) -> CredentialFields:
    server = target.server
    fields: CredentialFields = {
        "server": target.server_name,
        "endpoint": str(target.endpoint),
        "method": found.method,
        "token": found.token.disclose(target.url) if found.token else None,
        "source": found.source,
    }
    if found.expires_at is not None:
        fields["expires_at"] = found.expires_at
    if found.cert and found.key:
        fields["cert"] = found.cert.disclose(target.url)
        fields["key"] = found.key.disclose(target.url)
    if server and server.ca_file:
        fields["ca_file"] = str(server.ca_file)
    if server and server.ca_only:
        fields["ca_only"] = True
    return fields


def _no_credential(target: Target, caller: Caller) -> CredError:
    allowed, server, graph = target.secrets, target.server, target.legacy
    variables = []
    if graph and allowed.graphs_variable and _reads_environment(graph, caller):
        variables.append(graph.variable)
    if allowed.bearer_variable:
        variables.append(BEARER_VARIABLE)
    if server:
        cause = f"no token for '{server.name}'"
        hint = f"run: omnigraph-cred login {shlex.quote(server.name)}"
        if allowed.servers_own and server.auth is None:
            variables += [prefix + server.suffix for prefix in KEYED_PREFIXES]
    elif graph:
        cause = f"no token for {graph.uri}"
        hint = f"set {graph.variable}"
        if graph.variable not in variables:
            hint += " in auth.env_file: in agent mode a project's graph reads only that"
    else:
        cause = f"no token for {target.url}: it matches no declared server"
        hint = "run: omnigraph-cred login NAME --url URL"
        if variables:
            hint = f"set {BEARER_VARIABLE}, or {hint}"
    # A CI job gets an empty variable for a secret that is not defined, or not given to it.
    empty = next(filter(caller.has_blank, variables), None)
    if empty:
        hint = f"{empty} is set but empty; {hint}"
    return CredError("no_credential", cause, hint)


def _from_env_file(path: Path, data: bytes | None, variable: str) -> Secret | None:
    """Blocks. Nothing is interpolated: `${OTHER}` would let a checkout read any variable."""
    from dotenv.parser import parse_stream

    if data is None:
        return None
    value = None
    for binding in parse_stream(io.StringIO(files.decode(path, data), newline=None)):
        if binding.error:
            text = binding.original.string
            line = binding.original.line + text[: len(text) - len(text.lstrip())].count("\n")
            raise CredError(
                "bad_config", f"{path}:{line}: expected NAME=value", "correct that line"
            )
        if binding.key == variable and value is None:
            value = binding.value
    if value is None or not value.strip():
        return None
    return clean_token(value, f"{variable} in {path}", "correct it", "bad_config")
