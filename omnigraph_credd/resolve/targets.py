"""The ways in which callers name a target. Each finds it, and then has it checked."""

from __future__ import annotations

import shlex
from dataclasses import replace

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core import trust
from omnigraph_credd.core.endpoint import Endpoint, read_url
from omnigraph_credd.core.trust import ChosenBy
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import checks, from_flags, matching
from omnigraph_credd.resolve.model import Target, TargetFlags, UncheckedTarget
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import Get, PinFields, Reply, TargetRequest


def flags_of(request: TargetRequest[Reply]) -> TargetFlags:
    flags = request.server, request.graph, request.profile, request.branch, request.snapshot
    return TargetFlags(*flags, or_only_server=True)


def by_flags(config: Config, flags: TargetFlags, caller: Caller) -> Target:
    target = from_flags.server_for(config, flags, caller, ChosenBy.USER)
    return checks.check(target, config, caller, flags)


def by_get(config: Config, request: Get, caller: Caller) -> Target:
    """By flags, by a URL, or by a URL that is asked for on behalf of flags."""
    url = None if request.url is None else read_url(request.url)
    has_flags = request.within_target or request.server or request.graph or request.profile
    if url and not has_flags:
        return checks.check(matching.by_url(config, url, ChosenBy.PROGRAM), config, caller)
    flags = flags_of(request)
    url_by = ChosenBy.USER if request.typed else ChosenBy.PROGRAM
    target = from_flags.server_for(config, flags, caller, url_by)
    if url:
        target = matching.narrow(config, target, url)
    return checks.check(target, config, caller, flags)


def by_server(config: Config, server: Server, caller: Caller) -> Target:
    return checks.check(matching.of_server(server), config, caller)


def for_gate(config: Config, name_or_url: str, caller: Caller) -> Target:
    target = matching.by_server(config, name_or_url, ChosenBy.USER)
    if target.server and not target.server.trusted:
        raise trust.refuse_project_server(target.server.name, target.server.endpoint)
    return checks.check(replace(target, graph_id=target.url.split_graph()[1]), config, caller)


def for_lease(config: Config, own: Config | None, flags: TargetFlags, caller: Caller) -> Target:
    """One graph, as a query would pick it. Only a legacy graph may do without an id.

    `own` is the config without the project file, unless that file is to be obeyed.
    """
    target = from_flags.require_remote(from_flags.graph_for(config, flags, caller))
    target = replace(target, graph_id=target.url.split_graph()[1])
    if target.graph_id is None and target.legacy is None:
        raise CredError(
            "unknown_graph",
            f"a lease is for one graph, and {target.url} has no default graph",
            "name it with --graph",
        )
    if own:
        checks.check_lent(target, own, flags, caller)
    return checks.check(target, config, caller, flags)


def for_git(config: Config, url: Endpoint, knows_path: bool, caller: Caller) -> Target | None:
    """None unless the URL is a declared server's. Without `knows_path`, `url` is its origin."""
    server = matching.trusted_server(config, url)
    if server is None:
        return None
    if not knows_path and url.origin in config.operator.servers.origins_with_paths:
        raise CredError(
            "ambiguous",
            f"several servers are under {url}, and git did not say plainly which path it wants",
            f"run: git config --global credential.{url}.useHttpPath true",
        )
    return _for_program(config, url, server, caller)


def for_helper(config: Config, url: Endpoint, name: str | None, caller: Caller) -> Target:
    """For `omnigraph`, whose helper command may name the server that it means."""
    declare = f"omnigraph-cred login {shlex.quote(name or 'NAME')} --url URL"
    if name is None:
        server = matching.trusted_server(config, url)
        if server is None:
            message = f"no token for this endpoint on {url.origin}: it matches no declared server"
            raise CredError("no_credential", message, f"run: {declare}")
        return _for_program(config, url, server, caller)
    server = config.server(name) or config.operator.servers.by_former_name.get(name)
    if server is None:
        raise CredError(
            "unknown_server",
            "the target's helper command names a server that is not declared",
            "put the target's name after `helper` in config.yaml",
        )
    if server not in config.operator.servers.match(url):
        raise CredError(
            "endpoint_mismatch",
            f"omnigraph asked for an endpoint that does not belong to '{name}' ({server.endpoint})",
            f"correct the target's endpoint or, if the server has moved, run: {declare}",
        )
    return _for_program(config, url, server, caller)


def _for_program(config: Config, url: Endpoint, server: Server, caller: Caller) -> Target:
    """Only the declared server counts, so the URL cannot earn a legacy graph's variable."""
    return checks.check(
        UncheckedTarget(url=url, url_by=ChosenBy.PROGRAM, server=server), config, caller
    )


def pins_on(target: Target, config: Config, flags: TargetFlags, caller: Caller) -> list[PinFields]:
    """For a request on any graph of the server, the first pin that holds for that graph counts."""
    by_flag = target.pin_by is ChosenBy.USER

    def pin(graph: str | None, branch: str | None, snapshot: str | None) -> PinFields:
        return {"graph": graph, "branch": branch, "snapshot": snapshot, "by_flag": by_flag}

    if by_flag:
        return [pin(None, target.branch, target.snapshot)]
    graph = from_flags.default_graph_on(config, flags, caller, target)
    pins = [
        pin(graph.graph_id, graph.branch, graph.snapshot),
        pin(None, config.settings.defaults.branch, None),
    ]
    return [each for each in pins if each["branch"] or each["snapshot"]]
