"""Serving the `omnigraph` CLI: its credential helper, its config, and commands that run it."""

from __future__ import annotations

import functools
import os

import trio

from omnigraph_credd.config import locate
from omnigraph_credd.config.forms import installed, proxied
from omnigraph_credd.config.locate import Remote
from omnigraph_credd.config.merge import Config
from omnigraph_credd.daemon.call import Call, Request, TargetRequest, operation
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.release import child
from omnigraph_credd.release import helper as protocol
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message


class Helper(Request, kw_only=True):
    request: bytes
    server: str | None = None


class Exec(TargetRequest):
    program: str | None = None
    proxy_url: str | None = None
    proxy_token: Secret | None = None


class Setup(Request):
    remove: bool = False


class Contract(Request, kw_only=True):
    url: str
    learned: bool = False
    version: str | None = None


@operation(Helper)
async def helper(call: Call, request: Helper) -> Message:
    services = call.services
    try:
        endpoint = protocol.read_endpoint(request.request)
        call.noted["url"] = str(endpoint._replace(path=()))
        config = await services.loader.load_operator(call.caller)
        if request.server and config.server(request.server):
            call.noted["server"] = request.server
        server = protocol.server_for(config, endpoint, request.server)
        call.noted.update(server=server.name, url=str(server.endpoint))
        credential = await services.chain.release(Remote(endpoint, server), config, call.caller)
        call.noted["source"] = credential.source
        return {"reply": protocol.reply_for(credential, server, services.clock.wall())}
    except CredError as error:
        # `omnigraph` hides what a helper says, so `doctor` has to say it later.
        call.noted.update(message=error.message, hint=error.hint)
        raise


@operation(Exec, audited=False)
async def prepare_exec(call: Call, request: Exec) -> Message:
    config = await call.load_config(request)
    remote = locate.locate_remote(config, request.choice, call.caller)
    variables = child.mcp_variables(locate.on_own_default(config, remote), request.proxy_url)
    if request.proxy_url is None or request.proxy_token is None:
        carriers = child.token_variables(config, remote, call.caller)
        return {"variables": variables, "token_variables": carriers, "config": None}
    lent = proxied.Proxied(
        remote.server,
        request.proxy_url,
        request.proxy_token.value,
        str(remote.url).removeprefix(str(remote.root)),
        locate.default_graph_on(config, request.choice, call.caller, remote).graph_id,
    )
    newer_form = await _reads_targets(call, config, request.program)
    text = proxied.config_text(lent, config.operator, newer_form=newer_form)
    return {"variables": variables, "token_variables": [], "config": text}


async def _reads_targets(call: Call, config: Config, program: str | None) -> bool:
    """Whether the `omnigraph` that a command will run is a newer one, as far as can be told."""
    is_named_by_path = program and "/" in program and os.path.basename(program) == installed.PROGRAM
    path = str(call.caller.path(program)) if program and is_named_by_path else None
    release = await installed.installed_release(call.caller, path)
    return release.reads_targets if release else config.operator.layer.targets is not None


@operation(Setup)
async def setup_omnigraph(call: Call, request: Setup) -> Message:
    from omnigraph_credd.config.forms import setup

    loader, caller = call.services.loader, call.caller
    release = await installed.installed_release(caller)
    async with loader.editing(with_stock=True):
        outcome = await trio.to_thread.run_sync(
            functools.partial(setup.undo, release) if request.remove else setup.convert,
            loader.home,
            loader.operator_source(caller),
            caller,
        )
    if release and outcome.written and release.reads_targets != outcome.is_newer_form:
        undo = "" if request.remove else " --remove"
        caller.warn(
            f"the installed omnigraph is {release}, which cannot read this form of config.yaml; "
            f"to go back, run: omnigraph-cred setup omnigraph{undo}"
        )
    return {
        "targets": outcome.helped,
        "left": outcome.left,
        "written": outcome.written,
        "backups": outcome.backups,
    }


@operation(Contract, audited=False)
async def server_contract(call: Call, request: Contract) -> Message:
    """A command lives for one request, so the daemon remembers for it."""
    contracts = call.services.contracts
    if request.learned:
        contracts.put(request.url, request.version)
    known, version = contracts.recall(request.url)
    return {"known": known, "version": version}
