"""The variables in which `exec` tells a command its server, and hands it that server's token."""

from __future__ import annotations

from omnigraph_credd.config import trust
from omnigraph_credd.config.locate import Remote, listing
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import BEARER_VARIABLE, KEYED_PREFIXES
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire import releases
from omnigraph_credd.wire.errors import CredError


def main_variable(config: Config, remote: Remote) -> str:
    """The one in which our own commands look for this target's token."""
    server = remote.server
    if server is None:
        variable = (remote.legacy and remote.legacy.bearer_token_env) or BEARER_VARIABLE
    else:
        variable = KEYED_PREFIXES[0] + server.suffix
    _check_export(config, remote, variable)
    sharers = config.operator.servers.by_suffix.get(server.suffix, ()) if server else ()
    if len(sharers) > 1:
        raise CredError(
            "ambiguous",
            f"{variable} would be read for each of {listing(sharers)}",
            "rename one of those servers, or use --proxy",
        )
    return variable


def token_variables(config: Config, remote: Remote, caller: Caller) -> list[str]:
    """Every variable that gets the real token."""
    server, variables = remote.server, [main_variable(config, remote)]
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
        _check_export(config, remote, variable)
    return list(dict.fromkeys(variables))


def _check_export(config: Config, remote: Remote, variable: str) -> None:
    server, graphs = remote.server, config.settings.graphs.values()
    if server:
        trust.check_export(variable, server.endpoint, None, graphs)
    else:
        trust.check_export(variable, remote.url, remote.legacy, graphs)


def mcp_variables(remote: Remote, proxy_url: str | None) -> dict[str, str]:
    """Where OmniGraph's MCP server finds its server, its graph and its branch."""
    server, root, graph_id = remote.server, remote.root, remote.graph_id
    if server and not proxy_url and not server.endpoint.covers(root):
        # The token is for one graph's URL, and may not go to the server above it.
        root, graph_id = server.endpoint, None
    variables = {releases.MCP_URL: proxy_url or str(root)}
    if graph_id:
        variables[releases.MCP_GRAPH] = graph_id
    if remote.branch:
        variables[releases.MCP_BRANCH] = remote.branch
    return variables
