"""Logging in, with a token or through an identity provider, and logging out."""

from __future__ import annotations

import contextlib
import shlex
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import trio

from omnigraph_credd.config.declare import Declaration, declaring, wants_newer_form
from omnigraph_credd.config.endpoint import BadUrl, Endpoint, parse_endpoint
from omnigraph_credd.config.locate import refuse_foreign
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import OAuth
from omnigraph_credd.config.scalars import check_name
from omnigraph_credd.config.servers import Server
from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.host.http import Network
from omnigraph_credd.host.secret import Secret, clean_token
from omnigraph_credd.oauth import discovery
from omnigraph_credd.oauth.device import DeviceFlow
from omnigraph_credd.oauth.provider import Provider
from omnigraph_credd.release.chain import keyed_variable, method_of
from omnigraph_credd.stores.base import Entry, StoreName
from omnigraph_credd.stores.keychain import SERVICE_PREFIX
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message

if TYPE_CHECKING:
    from omnigraph_credd.oauth.browser import BrowserFlow

# A person who only wants to paste a token waits this long, at most, for the server's metadata.
_METADATA_SECONDS = 4


class Named(Request, kw_only=True):
    server: str


class Login(Named, kw_only=True):
    url: str | None = None
    store: Literal["auto", "keychain", "vault", "file"] | None = None


class Store(Login, kw_only=True):
    token: Secret


class Plan(Login):
    discover: bool = False


class Begin(Login):
    web: bool = False
    issuer: str | None = None
    client_id: str | None = None
    audience: str | None = None
    scopes: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _Subject:
    """Whom a login is for. A project file has no say in it."""

    name: str
    config: Config
    declared: Server | None
    url: Endpoint | None
    """Given with the login, and so to be declared."""
    newer_form: bool

    @classmethod
    async def of(cls, call: Call, request: Login) -> _Subject:
        call.noted["server"] = name = check_name(request.server)
        config = await call.services.loader.load_operator(call.caller)
        url = None if request.url is None else _endpoint(request.url, "--url")
        declared = config.server(name)
        if declared is None:
            refuse_foreign(config.operator, name)
        # Asked now: it may need more of the caller's variables, which starts the request over.
        newer_form = url is not None and await wants_newer_form(config.operator, call.caller)
        return cls(name, config, declared, url, newer_form)

    @property
    def endpoint(self) -> Endpoint | None:
        return self.url or (self.declared.endpoint if self.declared else None)

    @property
    def oauth(self) -> OAuth | None:
        return self.declared.auth.oauth if self.declared and self.declared.auth else None

    def network(self, call: Call) -> Network:
        return Network.of(call.caller, self.declared.ca_file if self.declared else None)

    async def choose_store(self, call: Call, request: Login) -> StoreName:
        wanted = request.store or self.config.settings.credentials.store
        return await call.services.shelf.choose(wanted, call.caller)


@dataclass(frozen=True, slots=True)
class SignIn:
    """A sign-in that has begun on this connection."""

    subject: _Subject
    flow: DeviceFlow | BrowserFlow
    binding: Entry
    store: StoreName
    new_block: OAuth | None


def _endpoint(url: str, flag: str) -> Endpoint:
    try:
        return parse_endpoint(url)
    except BadUrl as problem:
        raise CredError(
            "bad_request", f"{flag} {problem}", "write it like https://graph.example.com"
        ) from None


async def _save(
    call: Call, subject: _Subject, entry: Entry, store: StoreName, oauth: OAuth | None = None
) -> Message:
    services, caller, name, endpoint = call.services, call.caller, subject.name, subject.endpoint
    call.noted.update(source=store, url=entry.endpoint)
    async with contextlib.AsyncExitStack() as stack:
        slot = await stack.enter_async_context(services.shelf.changing(name, caller))
        if endpoint and (subject.url or oauth):
            wanted = Declaration(name, endpoint, oauth, subject.newer_form)
            await stack.enter_async_context(declaring(services.loader, caller, wanted))
        await slot.save(entry, store)
    if store != "file":
        await services.shelf.purge(store, caller)
    form = subject.config.operator.layer.targets
    if form and name in form.with_own_token:
        caller.warn(
            f"omnigraph gets the token of '{name}' another way, and will not use this login"
        )
    if endpoint is None:
        caller.warn(
            f"'{name}' is not a declared server, so its token is unbound and unused for now; "
            f"to declare and bind it, run: omnigraph-cred login {shlex.quote(name)} --url URL"
        )
    elif not endpoint.is_secure:
        caller.warn(f"{endpoint} is plain http: the token will cross the network unencrypted")
    return {"server": name, "endpoint": entry.endpoint, "store": store, "subject": entry.subject}


@operation(Store)
async def store(call: Call, request: Store) -> Message:
    subject = await _Subject.of(call, request)
    name, endpoint = subject.name, subject.endpoint
    token = clean_token(request.token.value, "the token", "paste it again; nothing was changed")
    if subject.oauth:
        raise CredError(
            "usage",
            f"'{name}' signs in through {subject.oauth.issuer}, and takes no pasted token",
            f"run: omnigraph-cred login {shlex.quote(name)}",
        )
    entry = Entry(token=token.value, endpoint=endpoint and str(endpoint))
    reply = await _save(call, subject, entry, await subject.choose_store(call, request))
    # The login has succeeded; all that remains is advice.
    with contextlib.suppress(CredError):
        config = await call.services.loader.load_operator(call.caller)
        if (server := config.server(name)) and server.auth:
            pinned = SERVICE_PREFIX + name if reply["store"] == "keychain" else ""
            if server.auth.none:
                call.caller.warn(f"'{name}' is set to take no credential, so this token is unused")
            elif pinned not in [source.keychain for source in server.auth.sources]:
                call.caller.warn(
                    f"'{name}' has an `auth:` block, which is used instead of this token"
                )
        elif server and (variable := keyed_variable(server, config, call.caller)):
            call.caller.warn(f"{variable} is set, and is used instead of this token")
    return reply


@operation(Named)
async def erase(call: Call, request: Named) -> Message:
    services, caller = call.services, call.caller
    call.noted["server"] = name = check_name(request.server)
    found, revoked, server = None, None, None
    # Neither a broken config nor a locked store may keep a person from logging out.
    with contextlib.suppress(CredError):
        server = (await services.loader.load_operator(caller)).server(name)
    async with services.shelf.changing(name, caller) as slot:
        if server is None or method_of(server.auth) == "oauth":
            try:
                found = await slot.find()
            except CredError:
                if server:
                    caller.warn("the sign-in could not be read, so it was not revoked")
        signed_in = found.entry if found and found.entry.issuer else None
        network = Network.of(caller, server.ca_file if server else None) if signed_in else None
        erased = await slot.remove()
    if signed_in and network:
        try:
            revoked = await services.grants.revoke(signed_in, network)
        except CredError as error:
            revoked = False
            caller.warn(f"erased here, but not revoked at the provider: {error.message}")
    services.grants.drop(name)
    return {"server": name, "erased": erased, "revoked": revoked}


@operation(Plan, audited=False)
async def login_plan(call: Call, request: Plan) -> Message:
    subject = await _Subject.of(call, request)
    issuers: list[str] = []
    if request.discover and subject.endpoint and subject.endpoint.is_secure:
        network = subject.network(call)
        with trio.move_on_after(_METADATA_SECONDS):
            issuers = await discovery.issuers_of(subject.endpoint, network)
    return {
        "method": method_of(subject.declared.auth if subject.declared else None),
        "issuers": issuers,
    }


def _new_block(subject: _Subject, request: Begin) -> OAuth | None:
    """The `oauth` block that the request asks to be written."""
    old, audience = subject.oauth, request.audience
    if (
        old
        and old.audience
        and not audience
        and subject.declared
        and subject.declared.endpoint != subject.endpoint
    ):
        # With the old audience, the new place would get a token that works at the old one.
        if old.audience.rstrip("/") != str(subject.declared.endpoint):
            raise CredError(
                "usage",
                f"'{subject.name}' is moving, and has an audience of its own",
                "say which one it has now, with --audience",
            )
        audience = str(subject.endpoint)
    if not (request.issuer or request.client_id or audience or request.scopes):
        return None
    if subject.declared and subject.declared.auth and not old:
        raise CredError(
            "usage",
            f"'{subject.name}' has an `auth:` block of another kind",
            "remove it from the config first",
        )
    if request.issuer and not _endpoint(request.issuer, "the issuer").is_secure:
        raise CredError("untrusted", "the issuer does not use HTTPS", "give its https:// URL")
    # The audience is never what the server claims: it could name another server's.
    base = subject.oauth or OAuth(issuer="", client_id="", audience=str(subject.endpoint))
    return replace(
        base,
        issuer=request.issuer or base.issuer,
        client_id=request.client_id or base.client_id,
        audience=audience or base.audience,
        scopes=request.scopes or base.scopes,
    )


@operation(Begin, audited=False)
async def sign_in_begin(call: Call, request: Begin) -> Message:
    subject = await _Subject.of(call, request)
    new_block = _new_block(subject, request)
    settings = new_block or subject.oauth
    if subject.endpoint is None or not (settings and settings.issuer and settings.client_id):
        raise CredError(
            "usage",
            f"'{subject.name}' has no URL, issuer or client id to sign in with",
            "run: omnigraph-cred login NAME --url URL --client-id ID [--issuer URL]",
        )
    network = subject.network(call)
    # Before the person does their part, so that a locked store does not waste it.
    store = await subject.choose_store(call, request)
    await call.services.shelf.check_reachable(store, call.caller)
    provider = await Provider.find(settings, network, call.services.clock)
    flow: DeviceFlow | BrowserFlow
    if request.web:
        from omnigraph_credd.oauth import browser

        flow = browser.BrowserFlow(provider)
    else:
        flow = await DeviceFlow.begin(provider)
    if earlier := call.session.sign_in:
        earlier.flow.close()
    call.session.cleanup.callback(flow.close)
    call.session.sign_in = SignIn(
        subject, flow, provider.binding(subject.endpoint), store, new_block
    )
    return {
        "issuer": settings.issuer,
        "url": flow.url,
        "user_code": flow.user_code,
        "expires_in": flow.life,
    }


@operation(Request)
async def sign_in_finish(call: Call, request: Request) -> Message:
    begun, call.session.sign_in = call.session.sign_in, None
    if begun is None:
        raise CredError("bad_request", "no sign-in has begun here", "send sign_in_begin first")
    call.noted["server"] = begun.subject.name
    with contextlib.closing(begun.flow):
        entry = await call.session.while_connected(lambda: begun.flow.finish(begun.binding))
    return await _save(call, begun.subject, entry, begun.store, begun.new_block)
