"""Opening a lease: its terms, and what its command is to be given."""

from __future__ import annotations

from omnigraph_credd.config import schema
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.omnigraph_cli import installed
from omnigraph_credd.config.omnigraph_cli.proxied import Proxied
from omnigraph_credd.conventions import releases
from omnigraph_credd.core.scope import Scope
from omnigraph_credd.credentials import for_exec
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.leases.lease import LeaseTerms
from omnigraph_credd.resolve import targets
from omnigraph_credd.resolve.model import Target
from omnigraph_credd.wire import LONGEST_LEASE_SECONDS
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import ChoiceFields, LeaseOpen

_DEFAULT_DURATION = "8h"


def terms_of(request: LeaseOpen, config: Config, own: Config | None, caller: Caller) -> LeaseTerms:
    """`own` is the config without the project file, unless that file is to be obeyed."""
    seconds = _seconds_of(_DEFAULT_DURATION if request.duration is None else request.duration)
    target = targets.for_lease(config, own, targets.flags_of(request), caller)
    _check_name("the pinned branch", target.branch)
    _check_name("the pinned snapshot", target.snapshot)
    _check_name("--write", request.write)
    for query in request.queries:
        _check_name("--query", query)
    server = target.server_name
    scope = Scope(
        name=f"{server}/{target.graph_id}" if server and target.graph_id else str(target.url),
        server=server,
        graph=target.graph_id,
        branch=target.branch,
        snapshot=target.snapshot,
        write=request.write,
        queries=tuple(dict.fromkeys(request.queries)),
        stored_only=request.stored_only,
    )
    return LeaseTerms(
        scope=scope,
        seconds=seconds,
        target=target,
        config=config,
        epoch=caller.epoch,
        command=request.command,
    )


def _check_name(what: str, name: str | None) -> None:
    if name is not None and not releases.is_plain_name(name):
        raise CredError(
            "usage",
            f"{what} is empty or too long, or has a control character or space around it",
            "give the name as the server has it",
        )


def _seconds_of(duration: str) -> float:
    try:
        seconds = schema.seconds_in(duration)
    except schema.Invalid as invalid:
        raise CredError("usage", "--for is not a duration", invalid.hint) from None
    if not 0 < seconds <= LONGEST_LEASE_SECONDS:
        raise CredError("usage", "--for must be above 0, and at most a year", "write it like 1h")
    if duration[-1].isdigit():
        raise CredError("usage", "--for has no unit", "write it like 30m or 1h")
    return seconds


def variables_for(terms: LeaseTerms, proxy_url: str) -> dict[str, str]:
    """The branch's variable names the lease's default place, unless that is a snapshot."""
    scope = terms.scope
    variables = for_exec.mcp_variables(terms.target, proxy_url)
    if scope.write or not scope.snapshot:
        variables[releases.MCP_BRANCH] = scope.write or scope.branch or releases.MAIN
    return variables


async def config_for(terms: LeaseTerms, request: LeaseOpen, caller: Caller) -> str:
    target = terms.target
    lent = Proxied(
        target.server,
        request.proxy_url,
        request.proxy_token,
        graph_path=for_exec.graph_path(target),
        default_graph=target.graph_id,
    )
    release = None
    if request.omnigraph:
        release = await installed.installed_release(caller, str(caller.path(request.omnigraph)))
    return await for_exec.config_for(release, lent, terms.config)


def choice_for(target: Target, request: LeaseOpen) -> ChoiceFields:
    """Flags that name the same graph from any folder, where there are such."""
    server = target.own_server
    if server and server.endpoint == target.url:
        return {"server": server.name, "graph": None, "profile": None}
    if server and server.endpoint == target.root:
        return {"server": None, "graph": f"{server.name}/{target.graph_id}", "profile": None}
    if target.legacy:
        return {"server": request.server, "graph": request.graph, "profile": request.profile}
    return {"server": str(target.url), "graph": None, "profile": None}
