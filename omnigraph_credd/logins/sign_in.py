"""Logging in through an identity provider. It takes two requests, with a person in between."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import trio

from omnigraph_credd.config.endpoint import read_endpoint
from omnigraph_credd.config.model import OAuth
from omnigraph_credd.config.scalars import one_line
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.logins.login import Login
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.methods.oauth import discovery
from omnigraph_credd.methods.oauth.device import DeviceFlow
from omnigraph_credd.methods.oauth.provider import Provider
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    LoginPlanReply,
    LoginReply,
    SignInBegin,
    SignInBeginReply,
    StoreName,
)

if TYPE_CHECKING:
    from omnigraph_credd.methods.oauth.browser import BrowserFlow

# A person who only wants to paste a token waits this long, at most, for the server's metadata.
_METADATA_SECONDS = 4


async def plan(login: Login, caller: Caller, *, discover: bool) -> LoginPlanReply:
    """The server's method and, with `discover`, the providers that it names."""
    issuers: list[str] = []
    if discover and login.endpoint and login.endpoint.is_secure:
        network = login.network(caller)
        with trio.move_on_after(_METADATA_SECONDS):
            issuers = await discovery.issuers_of(login.endpoint, network)
    auth = login.declared.auth if login.declared else None
    return {"method": method_of(auth), "issuers": issuers}


@dataclass(frozen=True, slots=True)
class SignIn:
    """A sign-in that has begun. Close it, whether or not it is finished."""

    login: Login
    flow: DeviceFlow | BrowserFlow
    binding: Entry
    store: StoreName
    new_block: OAuth | None

    @classmethod
    async def begin(
        cls, login: Login, request: SignInBegin, caller: Caller, clock: Clock
    ) -> SignIn:
        new_block = _new_block(login, request)
        settings = new_block or login.oauth
        if login.endpoint is None or not (settings and settings.issuer and settings.client_id):
            raise CredError(
                "usage",
                f"'{login.name}' has no URL, issuer or client id to sign in with",
                "run: omnigraph-cred login NAME --url URL --client-id ID [--issuer URL]",
            )
        network = login.network(caller)
        # The store is tried before the person does their part, so that a locked one wastes none.
        store = await login.choose_store(caller)
        await login.stores.check_reachable(store, caller)
        provider = await Provider.find(settings, network, clock)
        flow: DeviceFlow | BrowserFlow
        if request.web:
            from omnigraph_credd.methods.oauth import browser

            flow = browser.BrowserFlow(provider)
        else:
            flow = await DeviceFlow.begin(provider)
        return cls(login, flow, provider.binding(login.endpoint), store, new_block)

    def instructions(self) -> SignInBeginReply:
        flow = self.flow
        return {
            "issuer": flow.provider.settings.issuer,
            "url": flow.url,
            "user_code": flow.user_code,
            "expires_in": flow.life,
        }

    async def wait_for_person(self) -> Entry:
        return await self.flow.finish(self.binding)

    async def save(self, entry: Entry, caller: Caller) -> LoginReply:
        return await self.login.save(entry, self.store, caller, self.new_block)

    def close(self) -> None:
        self.flow.close()


def _new_block(login: Login, request: SignInBegin) -> OAuth | None:
    """The `oauth` block that the request asks to be written, if any."""
    issuer = _flag("--issuer", request.issuer)
    client_id = _flag("--client-id", request.client_id)
    audience = _flag("--audience", request.audience) or _audience_after_move(login)
    scopes = tuple(_flag("--scope", scope) for scope in request.scopes)
    if not (issuer or client_id or audience or scopes):
        return None
    if login.declared and login.declared.auth and not login.oauth:
        raise CredError(
            "usage",
            f"'{login.name}' has an `auth:` block of another kind",
            "remove it from the config first",
        )
    if issuer and not read_endpoint(issuer, "the issuer").is_secure:
        raise CredError("untrusted", "the issuer does not use HTTPS", "give its https:// URL")
    # The audience is never what the server claims, since it could name another server's.
    before = login.oauth or OAuth(issuer="", client_id="", audience=str(login.endpoint))
    return replace(
        before,
        issuer=issuer or before.issuer,
        client_id=client_id or before.client_id,
        audience=audience or before.audience,
        scopes=scopes or before.scopes,
    )


def _flag(name: str, value: str | None) -> str:
    """A value that goes into the config and the store, read as the config would read it."""
    line = one_line(value or "")
    if line is None:
        raise CredError("usage", f"{name} holds a line break or a control character", "correct it")
    return line


def _audience_after_move(login: Login) -> str | None:
    """With its old audience, a server that moves would get a token that works at its old URL."""
    old, declared = login.oauth, login.declared
    if not (old and old.audience and declared) or declared.endpoint == login.endpoint:
        return None
    if old.audience.rstrip("/") != str(declared.endpoint):
        raise CredError(
            "usage",
            f"'{login.name}' is moving, and has an audience of its own",
            "say which one it has now, with --audience",
        )
    return str(login.endpoint)
