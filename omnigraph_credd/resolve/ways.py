"""The ways in which callers name a place. Each finds the place, then has it checked."""

from __future__ import annotations

import shlex
from dataclasses import replace

from omnigraph_credd.config.endpoint import Endpoint, read_url
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import places, trust
from omnigraph_credd.resolve.target import Choice, Chooser, Place, Target
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import Get, Reply, TargetRequest


def choice_of(request: TargetRequest[Reply]) -> Choice:
    flags = request.server, request.graph, request.profile, request.branch, request.snapshot
    return Choice(*flags, or_only_server=True)


def by_flags(config: Config, choice: Choice, caller: Caller) -> Target:
    place = places.server_for(config, choice, caller, Chooser.USER)
    return trust.check(place, config, caller, choice)


def by_get(config: Config, request: Get, caller: Caller) -> Target:
    """By flags, by a URL, or by a URL that is asked for on behalf of flags."""
    url = None if request.url is None else read_url(request.url)
    has_flags = request.within_target or request.server or request.graph or request.profile
    if url and not has_flags:
        return trust.check(places.by_url(config, url, Chooser.PROGRAM), config, caller)
    choice = choice_of(request)
    url_by = Chooser.USER if request.typed else Chooser.PROGRAM
    place = places.server_for(config, choice, caller, url_by)
    if url:
        place = places.narrow(config, place, url)
    return trust.check(place, config, caller, choice)


def by_server(config: Config, server: Server, caller: Caller) -> Target:
    return trust.check(places.of_server(server), config, caller)


def for_gate(config: Config, name_or_url: str, caller: Caller) -> Target:
    place = places.by_server(config, name_or_url, Chooser.USER)
    if place.server and not place.server.trusted:
        raise trust.refuse_project_server(place)
    return trust.check(replace(place, graph_id=place.url.split_graph()[1]), config, caller)


def for_lease(config: Config, own: Config | None, choice: Choice, caller: Caller) -> Target:
    """One graph, as a query would pick it. Only a legacy graph may do without an id.

    `own` is the config without the project file, unless that file is to be obeyed.
    """
    place = places.require_remote(places.graph_for(config, choice, caller))
    place = replace(place, graph_id=place.url.split_graph()[1])
    if place.graph_id is None and place.legacy is None:
        raise CredError(
            "unknown_graph",
            f"a lease is for one graph, and {place.url} has no default graph",
            "name it with --graph",
        )
    if own:
        trust.check_lent(place, own, choice, caller)
    return trust.check(place, config, caller, choice)


def for_git(config: Config, url: Endpoint, knows_path: bool, caller: Caller) -> Target | None:
    """None unless the URL is a declared server's. Without `knows_path`, `url` is its origin."""
    server = places.trusted_server(config, url)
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
        server = places.trusted_server(config, url)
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
    return trust.check(Place(url=url, url_by=Chooser.PROGRAM, server=server), config, caller)
