"""Logging in with a token that the user has."""

from __future__ import annotations

import contextlib
import shlex

from omnigraph_credd.config import presets
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.credentials import server_check
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.logins.login import Login
from omnigraph_credd.methods.base import FoundCredential
from omnigraph_credd.methods.bearer import keyed_variable
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import LoginReply, StoreName


def _token_for(login: Login, pasted: Secret) -> Secret:
    token = clean_token(pasted, "the token", "paste it again; nothing was changed")
    if login.oauth:
        raise CredError(
            "usage",
            f"'{login.name}' signs in through {login.oauth.issuer}, and takes no pasted token",
            f"run: omnigraph-cred login {shlex.quote(login.name)}",
        )
    return token


async def try_token(login: Login, pasted: Secret, caller: Caller) -> bool:
    """Raises if the server refuses it. False, with a warning, if the server does not say."""
    token, server = _token_for(login, pasted), login.server
    if server is None:
        caller.warn(f"the token could not be tried, as '{login.name}' has no URL")
        return False
    if presets.is_of_model(server.name, server.endpoint, login.config.operator.settings.presets):
        caller.warn("a model's key is stored without being tried")
        return False
    caller.noted["url"] = str(server.endpoint)
    network = server_check.network_to(server, caller)
    credential = FoundCredential("bearer", "login", token.bound_to(server.endpoint))
    try:
        reception = await server_check.try_credential(server.endpoint, credential, network)
    except CredError as error:
        caller.warn(f"the token could not be tried: {error}")
        return False
    if reception.advice_if_shut_out:
        caller.warn(
            f"the server does not let you in: {reception.said}; {reception.advice_if_shut_out}"
        )
    elif not reception.is_known:
        is_kept = login.name in await login.stores.locations()
        outcome = "your earlier login is kept" if is_kept else "nothing was stored"
        raise CredError(
            "remote_error",
            f"{server.endpoint} refused this token (401), so {outcome}",
            "copy the token again; to store one that the server has yet to learn, add --no-check",
        )
    return True


async def log_in(login: Login, pasted: Secret, caller: Caller) -> LoginReply:
    token = _token_for(login, pasted)
    entry = Entry(token=token, endpoint=login.endpoint and str(login.endpoint))
    store = await login.choose_store(caller)
    reply = await login.save(entry, store, caller)
    # The login has succeeded. All that remains is advice, which must not turn it into a failure.
    with contextlib.suppress(CredError):
        await _warn_if_unused(login, store, caller)
    return reply


async def _warn_if_unused(login: Login, store: StoreName, caller: Caller) -> None:
    name = login.name
    config = await login.loader.load_operator(caller)
    server = config.server(name)
    if server is None:
        return
    if server.auth is None:
        variable = keyed_variable(server, config.operator, caller)
        if variable:
            caller.warn(f"{variable} is set, and is used instead of this token")
        return
    named_items = [source.keychain for source in server.sources]
    if server.auth.none:
        caller.warn(f"'{name}' is set to take no credential, so this token is unused")
    elif store != "keychain" or SERVICE_PREFIX + name not in named_items:
        caller.warn(f"'{name}' has an `auth:` block, which is used instead of this token")
