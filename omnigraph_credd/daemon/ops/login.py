"""Logging in and out, and listing, trying, removing and renaming servers."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.credentials import server_check
from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.logins import naming, servers, sign_in, token
from omnigraph_credd.logins.login import Login
from omnigraph_credd.reports import locations
from omnigraph_credd.wire import messages
from omnigraph_credd.wire.errors import CredError


async def _begin(call: Call, request: messages.LoginRequest[messages.Reply]) -> Login:
    return await Login.begin(request, call.services.loader, call.services.stores, call.caller)


@operation(messages.Store)
async def store(call: Call, request: messages.Store) -> messages.LoginReply:
    return await token.log_in(await _begin(call, request), Secret(request.token), call.caller)


@operation(messages.Erase)
async def erase(call: Call, request: messages.Erase) -> messages.EraseReply:
    return await call.services.log_out(request.server, call.caller)


@operation(messages.TryToken)
async def try_token(call: Call, request: messages.TryToken) -> messages.TryTokenReply:
    login = await _begin(call, request)
    return {"accepted": await token.try_token(login, Secret(request.token), call.caller)}


@operation(messages.NameLogin, audited=False)
async def name_login(call: Call, request: messages.NameLogin) -> messages.NameLoginReply:
    config = await call.services.loader.load_operator(call.caller)
    return naming.propose(request, config, await call.services.stores.locations(), call.caller)


@operation(messages.LoginPlan, audited=False)
async def login_plan(call: Call, request: messages.LoginPlan) -> messages.LoginPlanReply:
    return await sign_in.plan(await _begin(call, request), call.caller, discover=request.discover)


@operation(messages.SignInPlan, audited=False)
async def sign_in_plan(call: Call, request: messages.SignInPlan) -> messages.SignInPlanReply:
    return await sign_in.plan_sign_in(await _begin(call, request), request, call.caller)


async def _client(
    call: Call, request: messages.SignInRequest[messages.Reply]
) -> sign_in.SignInClient:
    services, login = call.services, await _begin(call, request)
    return await sign_in.SignInClient.find(
        login, request, services.sources, services.grants, services.clock, call.caller
    )


@operation(messages.SignInJob)
async def sign_in_job(call: Call, request: messages.SignInJob) -> messages.SignInJobReply:
    reply = await (await _client(call, request)).log_in_as_job()
    call.services.jobs.drop(reply["server"])
    return reply


@operation(messages.SignInBegin, audited=False)
async def sign_in_begin(call: Call, request: messages.SignInBegin) -> messages.SignInBeginReply:
    session, client = call.session, await _client(call, request)
    # An earlier one may be listening on the very port that this one needs.
    session.sign_in_cleanup.close()
    session.sign_in = None
    begun = await sign_in.SignIn.begin(client, web=request.web)
    session.sign_in = replace(begun, server_chose_client=request.server_chose_client)
    session.sign_in_cleanup.callback(begun.close)
    session.sign_in_cleanup.enter_context(call.services.in_use.by("a sign-in is under way"))
    session.cleanup.enter_context(session.sign_in_cleanup)
    return begun.instructions()


@operation(messages.SignInFinish)
async def sign_in_finish(call: Call, request: messages.SignInFinish) -> messages.LoginReply:
    begun, call.session.sign_in = call.session.sign_in, None
    if begun is None:
        raise CredError("bad_request", "no sign-in has begun here", "send sign_in_begin first")
    call.caller.noted["server"] = begun.client.login.name
    with call.session.sign_in_cleanup:
        entry = await call.session.while_connected(begun.wait_for_person)
    if entry is None:
        raise CredError("login_required", "the sign-in was cancelled", "log in again")
    return await begun.save(entry, call.caller)


# The user's own servers.


@operation(messages.ServerList, audited=False, reply_may_be_long=True)
async def list_servers(call: Call, request: messages.ServerList) -> messages.ServerListReply:
    config = await call.services.loader.load_operator(call.caller)
    return {"servers": locations.server_rows(config, await call.services.stores.locations())}


@operation(messages.TryServer)
async def try_server(call: Call, request: messages.TryServer) -> messages.Empty:
    config = await call.load_config(request)
    await server_check.try_server(request.server, config, call.services.finder, call.caller)
    return {}


@operation(messages.ServerRemove)
async def remove(call: Call, request: messages.ServerRemove) -> messages.EraseReply:
    name = request.server
    reply = await call.server_changes.remove(name, lambda: call.services.log_out(name, call.caller))
    await _warn_of_project(call, request, name)
    return reply


@operation(messages.ServerRename)
async def rename(call: Call, request: messages.ServerRename) -> messages.ServerRenameReply:
    old = request.server
    call.services.leases.refuse_while_lent(old)
    await call.server_changes.rename(old, request.to)
    call.services.jobs.drop(old)
    await _warn_of_project(call, request, old)
    return {"server": request.to, "was": old}


async def _warn_of_project(
    call: Call, request: messages.Request[messages.Reply], name: str
) -> None:
    with contextlib.suppress(CredError):
        config = await call.services.loader.inspect(call.caller, request.config)
        servers.warn_if_project_mentions(name, config, call.caller)
