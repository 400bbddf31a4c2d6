"""Logging in through an identity provider.

A person's sign-in takes two requests, with the person in between. A job's takes one, which only
shows that its settings work. Nothing is written until the provider has given a token.
"""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace

import trio

from omnigraph_credd.config.auth import AuthBlock
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.logins.declare import OAuthChange
from omnigraph_credd.logins.login import Login
from omnigraph_credd.logins.oauth_block import Block
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.methods.binding import is_for_client
from omnigraph_credd.methods.oauth import discovery, known
from omnigraph_credd.methods.oauth.browser import BrowserFlow
from omnigraph_credd.methods.oauth.client import Proof
from omnigraph_credd.methods.oauth.device import DeviceFlow, NoDeviceFlow
from omnigraph_credd.methods.oauth.grants import Grants
from omnigraph_credd.methods.oauth.jobs import token_for_job
from omnigraph_credd.methods.oauth.provider import Provider
from omnigraph_credd.methods.oauth.refusals import OAuthError
from omnigraph_credd.methods.oauth.tokens import are_for_different_people, audiences_of
from omnigraph_credd.methods.sources import Sources
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    LoginPlanReply,
    LoginReply,
    Reply,
    SignInBeginReply,
    SignInJobReply,
    SignInPlan,
    SignInPlanReply,
    SignInRequest,
    StoreName,
)

# A person who only wants to paste a token waits this long, at most, for the server's metadata.
_METADATA_SECONDS = 4


async def plan(login: Login, caller: Caller, *, discover: bool) -> LoginPlanReply:
    """The server's method and, with `discover`, the providers that it names."""
    issuers: dict[str, str | None] = {}
    server = login.server
    if discover and server and server.endpoint.is_secure:
        network = Network.of(caller, server.ca_file)
        with trio.move_on_after(_METADATA_SECONDS):
            issuers = await discovery.issuers_of(server.endpoint, network)
    distinct = dict.fromkeys(map(known.sign_in_issuer, issuers))
    reply: LoginPlanReply = {"method": method_of(login.declared), "issuers": list(distinct)}
    for issuer, client_id in issuers.items():
        if client_id:
            reply.setdefault("client_ids", {})[known.sign_in_issuer(issuer)] = client_id
    return reply


async def plan_sign_in(login: Login, request: SignInPlan, caller: Caller) -> SignInPlanReply:
    block = Block.of(login, request, caller)
    settings = block.settings
    needs_secret = _needs_secret(block) and await _stored_secret(login, block, caller) is None
    return {"issuer": settings.issuer, "is_job": settings.is_job, "needs_secret": needs_secret}


def _needs_secret(block: Block) -> bool:
    settings = block.settings
    row = known.row_for(settings.issuer, name=settings.provider)
    return (settings.is_job or row.needs_secret) and not settings.sources


async def _stored_secret(login: Login, block: Block, caller: Caller) -> Secret | None:
    """That of the login that is being replaced, if it was for the same client."""
    entry = await login.stored(caller)
    return entry.client_secret if entry and is_for_client(entry, block.settings) else None


@dataclass(frozen=True, slots=True)
class SignInClient:
    """A login's client at its provider, ready to ask for tokens."""

    login: Login
    block: Block
    provider: Provider
    binding: Entry
    """What is stored beside the tokens: whom they are for, and a secret that was typed."""
    store: StoreName | None
    """None for a job that has nothing to store."""
    grants: Grants
    caller: Caller
    """As at the beginning, with every variable that is needed later on."""

    @classmethod
    async def find(
        cls,
        login: Login,
        request: SignInRequest[Reply],
        sources: Sources,
        grants: Grants,
        clock: Clock,
        caller: Caller,
    ) -> SignInClient:
        block = Block.of(login, request, caller)
        settings, endpoint = block.settings, login.endpoint
        assert endpoint is not None
        network = grants.prepare_to_revoke(login.server, caller)
        sources.ask_for_variables(settings.sources, caller)
        has_nothing_to_store = settings.is_job and settings.sources
        store = None if has_nothing_to_store else await login.choose_store(caller)
        # This comes before the person does their part, since a grant that cannot be kept is lost.
        await login.check_can_save(store, caller, block.change_from(login.oauth))
        secret = None if settings.sources else await _secret_to_store(login, request, block, caller)
        server = Server(login.name, endpoint, trusted=True, auth=AuthBlock(oauth=settings))
        typed = Entry(client_secret=secret, issuer=settings.issuer)
        proof = await Proof.read(settings, typed, sources, server, caller)
        provider = await Provider.find(settings, proof, network, clock)
        if block.has_new_issuer or settings.is_job:
            # The audience is never what the server claims, since it could name another server's.
            provider = provider.with_audience(endpoint)
        if block.has_new_issuer:
            block = block.with_audience(provider.terms.settings.audience)
        binding = replace(provider.binding(endpoint), client_secret=secret)
        return cls(login, block, provider, binding, store, grants, caller)

    async def log_in_as_job(self) -> SignInJobReply:
        if not self.block.settings.is_job:
            raise CredError("usage", "this sign-in needs a person", "send sign_in_begin instead")
        login = self.login
        try:
            token = await token_for_job(self.provider, self.binding)
        except OAuthError as refusal:
            raise refusal.as_failure(self.provider.terms) from None
        async with self.replacing(token, self.caller) as change:
            if self.store:
                await login.save(self.binding, self.store, self.caller, change)
            else:
                await login.save_settings_alone(change, self.caller)
        return {
            "server": login.name,
            "endpoint": token.endpoint,
            "secret_store": self.store,
            "subject": token.subject,
        }

    @contextlib.asynccontextmanager
    async def replacing(self, new: Entry, caller: Caller) -> AsyncIterator[OAuthChange | None]:
        """Gives the change to the config. Once that is saved, an earlier sign-in may be revoked."""
        login = self.login
        old = await login.stored(replace(caller, interactive=False))
        yield self.block.change_from(login.oauth)
        dropped = self.block.dropped_from(login.oauth)
        if dropped:
            caller.warn(f"removed from the `oauth` block of '{login.name}': {listing(dropped)}")
        if old and _is_another_grant(old, new):
            try:
                await self.grants.revoke(old, login.declared, self.provider.network, self.caller)
            except CredError as error:
                caller.warn(f"the sign-in that this one replaces was not revoked: {error.message}")


async def _secret_to_store(
    login: Login, request: SignInRequest[Reply], block: Block, caller: Caller
) -> Secret | None:
    if request.client_secret is not None:
        hint = "type it, or pipe it to standard input; nothing was changed"
        return clean_token(request.client_secret, "the client secret", hint)
    secret = await _stored_secret(login, block, caller)
    if secret is None and _needs_secret(block):
        raise CredError(
            "usage",
            f"{block.settings.issuer} gives this client no token without its secret",
            "add --client-secret to be asked for it, or name a source with --client-secret-from",
        )
    return secret


def _is_another_grant(old: Entry, new: Entry) -> bool:
    """Providers revoke a whole grant, and one person's two sign-ins may share it.

    So unless the issuer or the person is known to differ, the old tokens are left to lapse.
    """
    if not (old.issuer and old.token):
        return False
    if old.issuer.rstrip("/") != (new.issuer or "").rstrip("/"):
        return True
    return are_for_different_people(old, new)


@dataclass(frozen=True, slots=True)
class SignIn:
    """A person's sign-in that has begun. Close it, whether or not it is finished."""

    client: SignInClient
    flow: DeviceFlow | BrowserFlow
    why_browser: str | None = None
    server_chose_client: bool = False

    @classmethod
    async def begin(cls, client: SignInClient, *, web: bool) -> SignIn:
        provider, settings = client.provider, client.block.settings
        if settings.is_job:
            raise CredError(
                "usage",
                f"'{client.login.name}' gets its tokens as a job, with no person",
                "to sign in as a person, add: --grant authorization_code",
            )
        why_browser = None
        if not web and settings.grant != "authorization_code":
            try:
                return cls(client, await DeviceFlow.begin(provider))
            except NoDeviceFlow as reason:
                why_browser = str(reason)
        if why_browser and settings.grant == "device_code":
            hint = "turn that flow on for the client, or add --web"
            raise CredError("remote_error", why_browser, hint)
        return cls(client, BrowserFlow(provider), why_browser)

    def instructions(self) -> SignInBeginReply:
        flow, terms = self.flow, self.client.provider.terms
        return {
            "issuer": terms.settings.issuer,
            "url": flow.url,
            "user_code": flow.user_code,
            "expires_in": flow.life,
            "redirect_uri": None if flow.user_code else terms.redirect_uri,
            "why_browser": self.why_browser,
        }

    async def wait_for_person(self) -> Entry:
        entry = await self.flow.finish(self.client.binding)
        if self.server_chose_client:
            self._check_is_for_server(entry)
        return entry

    def _check_is_for_server(self, entry: Entry) -> None:
        """A server could name another's client, and so be sent tokens that work at that other."""
        endpoint, audiences = self.client.login.endpoint, audiences_of(entry)
        if str(endpoint) not in (audience.rstrip("/") for audience in audiences):
            client_id = shlex.quote(self.client.block.settings.client_id)
            raise CredError(
                "untrusted",
                f"nothing was stored: the server chose the client {client_id}, whose token is not "
                f"for {endpoint} (its audience: {listing(each[:200] for each in audiences)})",
                "have the provider add that URL as an audience; or, if the server's operator "
                f"confirms this client, add --client-id {client_id}",
            )

    async def save(self, entry: Entry, caller: Caller) -> LoginReply:
        client = self.client
        assert client.store is not None
        async with client.replacing(entry, caller) as change:
            reply = await client.login.save(entry, client.store, caller, change)
        if not entry.refresh_token:
            caller.warn(
                "the provider gave no refresh token, so you must sign in again when this token "
                "expires; allow the client refresh tokens, which may take --scope offline_access"
            )
        return reply

    def close(self) -> None:
        self.flow.close()
