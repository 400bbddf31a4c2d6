"""What `exec` tells a command: its server, its token's variables, and the variables to withhold."""

from __future__ import annotations

from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.checkout import is_another_services
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import KEYED_PREFIXES
from omnigraph_credd.config.omnigraph_cli import installed, proxied
from omnigraph_credd.conventions import releases
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.conventions.variables import GATE_TOKENS_PREFIX, is_setting, looks_secret
from omnigraph_credd.core.trust import BEARER_VARIABLE
from omnigraph_credd.credentials import authorities
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.base import FoundCredential
from omnigraph_credd.resolve import checks, from_flags, targets
from omnigraph_credd.resolve.model import Target, UncheckedTarget
from omnigraph_credd.wire.address import PROXY_HOME
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import PrepareExec, PrepareExecReply

WITHHELD_PREFIXES = (*KEYED_PREFIXES, GATE_TOKENS_PREFIX)


def withheld_variables(config: Config) -> list[str]:
    """The variables in which some server's token is, which no command inherits."""
    own = {*config.operator.variables, BEARER_VARIABLE, releases.MCP_TOKEN}
    return sorted(own | set(filter(looks_secret, _checkouts_variables(config))))


def withheld_from_proxied(config: Config, caller: Caller) -> list[str]:
    """A checkout may call any variable a token, to have it removed. So the user is told.

    Only a command that must have no token at all loses these.
    """
    doubtful = _checkouts_variables(config).difference(withheld_variables(config))
    present = sorted(caller.variables(*doubtful))
    if present:
        caller.warn(
            f"the command does not get {listing(present)}: the project file calls it a token"
        )
    return present


def _checkouts_variables(config: Config) -> set[str]:
    """Those that it says hold tokens, less any that is known to be something else."""
    graphs = config.settings.graphs.values()
    named = (graph.bearer_token_env for graph in graphs if not checkout.is_trusted(graph.origin))
    return {name for name in named if name and not (is_setting(name) or is_another_services(name))}


def is_proxys_own_token(found: FoundCredential, target: Target, caller: Caller) -> bool:
    """Whether a command under `exec --proxy` is only being handed back its stand-in token.

    That is no secret of ours, and a busy agent would fill the audit log with it.
    """
    is_stand_in = found.variable == BEARER_VARIABLE and target.server is None
    return is_stand_in and target.url.is_loopback and caller.variable(PROXY_HOME) is not None


async def plan(
    config: Config, request: PrepareExec, home: Path, caller: Caller
) -> PrepareExecReply:
    flags = targets.flags_of(request)
    target = targets.by_flags(config, flags, caller)
    variables = mcp_variables(from_flags.on_own_default(config, target), request.proxy_url)
    for name in _chosen_by_variable(request, target, caller):
        variables.pop(name, None)
    if request.proxy_url is None or request.proxy_token is None:
        carriers = _token_variables(config, target, caller)
        if target.server and target.server.ca_file:
            variables |= await authorities.variables_for(target.server.ca_file, home, caller)
        return {"variables": variables, "token_variables": carriers, "config": None, "withheld": []}
    withheld = withheld_from_proxied(config, caller)
    lent = proxied.Proxied(
        target.server,
        request.proxy_url,
        request.proxy_token,
        graph_path=graph_path(target),
        default_graph=from_flags.default_graph_on(config, flags, caller, target).graph_id,
    )
    text = await config_for(await _release_run_by(request.program, caller), lent, config)
    return {"variables": variables, "token_variables": [], "config": text, "withheld": withheld}


def _chosen_by_variable(request: PrepareExec, target: Target, caller: Caller) -> list[str]:
    """A graph or branch that the caller has exported beats the config, though not a flag."""
    exported = caller.variables(releases.MCP_URL, releases.MCP_GRAPH, releases.MCP_BRANCH)
    if exported.get(releases.MCP_URL, str(target.root)).rstrip("/") != str(target.root):
        return []  # They were meant for another server.
    chooses_graph = request.graph or request.profile
    flags = {
        releases.MCP_GRAPH: chooses_graph,
        releases.MCP_BRANCH: chooses_graph or request.branch or request.snapshot,
    }
    return [name for name, flag in flags.items() if name in exported and not flag]


def graph_path(target: UncheckedTarget) -> str:
    return str(target.url).removeprefix(str(target.root))


async def config_for(
    release: installed.InstalledRelease | None, lent: proxied.Proxied, config: Config
) -> str:
    """The `config.yaml` that sends that release of `omnigraph` to a proxy."""
    newer_form = release.reads_targets if release else config.operator.layer.targets is not None
    return await trio.to_thread.run_sync(
        lambda: proxied.config_text(lent, config.operator, newer_form=newer_form)
    )


async def _release_run_by(program: str | None, caller: Caller) -> installed.InstalledRelease | None:
    """That of the `omnigraph` that a command will run, as far as can be told."""
    path = None
    if program and releases.is_path_to_program(program):
        path = str(caller.path(program))
    return await installed.installed_release(caller, path)


def main_variable(config: Config, target: Target) -> str:
    """The one in which our own commands look for this target's token."""
    server = target.server
    if server is None:
        variable = target.legacy.variable if target.legacy else BEARER_VARIABLE
    else:
        variable = KEYED_PREFIXES[0] + server.suffix
    checks.check_export(variable, target, config)
    sharers = config.operator.servers.by_suffix.get(server.suffix, ()) if server else ()
    if len(sharers) > 1:
        raise CredError(
            "ambiguous",
            f"{variable} would be read for each of {listing(sharers)}",
            "rename one of those servers, or use --proxy",
        )
    return variable


def _token_variables(config: Config, target: Target, caller: Caller) -> list[str]:
    """Every variable that gets the real token."""
    server = target.server
    variables = [main_variable(config, target)]
    if server and "=" not in server.name:
        variables.append(releases.token_variable(server.name))
    source = server.auth.bearer.token if server and server.auth and server.auth.bearer else None
    # A target may name the source's variable too, and then looks nowhere else. The shared one is
    # left out while the config is for older releases, which would send it to any server.
    if source and source.env and (source.env != BEARER_VARIABLE or config.operator.layer.targets):
        variables.append(source.env)
    if releases.MCP_TOKEN in config.operator.variables - set(variables):
        caller.warn(
            f"{releases.MCP_TOKEN} is left unset, because your config sends it to another server"
        )
    else:
        variables.append(releases.MCP_TOKEN)
    for variable in variables:
        checks.check_export(variable, target, config)
    return list(dict.fromkeys(variables))


def mcp_variables(target: UncheckedTarget, proxy_url: str | None) -> dict[str, str]:
    """Where OmniGraph's MCP server finds its server, its graph and its branch."""
    server, root, graph_id = target.server, target.root, target.graph_id
    if server and not proxy_url and not server.endpoint.covers(root):
        # The token is for one graph's URL, and may not go to the server above it.
        root, graph_id = server.endpoint, None
    variables = {releases.MCP_URL: proxy_url or str(root)}
    if graph_id:
        variables[releases.MCP_GRAPH] = graph_id
    if target.branch:
        variables[releases.MCP_BRANCH] = target.branch
    return variables
