"""A secret goes only to the endpoint it belongs to.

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
from omnigraph_credd.config.model import KEYED_PREFIXES
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.credentials.consent import Consents
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.base import CredentialRequest, FoundCredential, Method, method_of
from omnigraph_credd.methods.bearer import BearerMethod, from_variable
from omnigraph_credd.methods.mtls import MtlsMethod
from omnigraph_credd.methods.none import NoMethod
from omnigraph_credd.methods.oauth.method import OAuthMethod
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.resolve.model import ChosenBy, Target, TokenVariable
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import CredentialFields, MethodName


class CredentialFinder:
    def __init__(self, home: Path, stores: Stores, sources: Sources, oauth: OAuthMethod) -> None:
        self._home = home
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
        server = target.server
        # Of an undeclared URL only the origin is logged: a webhook's path is itself a secret.
        url = server.endpoint if server else target.url.origin
        caller.noted.update({"server": server.name if server else None, "url": str(url)})
        credential = await self._first_allowed(target, config, caller, rejected, dry_run)
        caller.noted["source"] = credential.source
        return credential

    async def _first_allowed(
        self, target: Target, config: Config, caller: Caller, rejected: Secret | None, dry_run: bool
    ) -> FoundCredential:
        allowance = target.allowance
        if allowance.server:
            wanted = CredentialRequest(allowance.server, config.operator, caller, rejected, dry_run)
            credential = await self._methods[method_of(allowance.server.auth)].credential(wanted)
            if credential:
                return credential
        if allowance.refusal:
            raise allowance.refusal.copy()
        for variable in allowance.variables:
            credential = await self._read(variable, caller)
            if credential is None:
                continue
            if variable.name_by is ChosenBy.CHECKOUT:
                assert target.legacy is not None
                await self._consents.announce(variable.name, target.legacy, caller, dry_run)
            return credential
        raise _no_credential(target, caller)

    async def _read(self, variable: TokenVariable, caller: Caller) -> FoundCredential | None:
        name, named = variable.name, variable.env_file
        credential = from_variable(name, caller) if variable.in_environment else None
        if credential or named is None or named.env_file is None:
            return credential
        checkout.confine(named.env_file, named.origin, self._home)
        value = await trio.to_thread.run_sync(lookup, named.env_file, name)
        if value is None:
            return None
        token = clean_token(value, f"{name} in {named.env_file}", "correct it", "bad_config")
        return FoundCredential("bearer", "env_file", token, name)


def packed(found: FoundCredential, target: Target) -> CredentialFields:
    server = target.server
    fields: CredentialFields = {
        "server": server.name if server else None,
        "endpoint": str(server.endpoint if server else target.url),
        "method": found.method,
        "token": found.token.value if found.token else None,
        "source": found.source,
    }
    if found.expires_at is not None:
        fields["expires_at"] = found.expires_at
    if found.cert and found.key:
        fields["cert"] = found.cert.value
        fields["key"] = found.key.value
    if server and server.ca_file:
        fields["ca_file"] = str(server.ca_file)
    if server and server.ca_only:
        fields["ca_only"] = True
    return fields


def _no_credential(target: Target, caller: Caller) -> CredError:
    if target.server:
        name = target.server.name
        cause = f"no token for '{name}'"
        hint = f"run: omnigraph-cred login {shlex.quote(name)}"
    elif target.legacy:
        variable = target.allowance.variables[0]
        cause = f"no token for {target.legacy.uri}"
        hint = f"set {variable.name}"
        if not variable.in_environment:
            hint += " in auth.env_file: in agent mode a project's graph reads only that"
    else:
        cause = f"no token for {target.url}: it matches no declared server"
        hint = "run: omnigraph-cred login NAME --url URL"
        if target.allowance.variables:
            hint = f"set {target.allowance.variables[0].name}, or {hint}"
    # A CI job gets an empty variable for a secret that is not defined, or not given to it.
    allowance = target.allowance
    names = [variable.name for variable in allowance.variables if variable.in_environment]
    if allowance.server and allowance.server.auth is None:
        names += [prefix + allowance.server.suffix for prefix in KEYED_PREFIXES]
    empty = next((name for name in names if caller.has_blank(name)), None)
    if empty:
        hint = f"{empty} is set but empty; {hint}"
    return CredError("no_credential", cause, hint)


# `auth.env_file`: a dotenv file that feeds `bearer_token_env`, and nothing else.


def lookup(path: Path, variable: str) -> str | None:
    """Blocks. Nothing is interpolated: `${OTHER}` would let a checkout read any variable."""
    from dotenv.parser import parse_stream

    data = files.read(path)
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
    return value if value and value.strip() else None
