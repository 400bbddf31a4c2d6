"""From a URL, or the name of a server, to an unchecked target. No I/O."""

from __future__ import annotations

from dataclasses import replace

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import Endpoint, is_url, read_url
from omnigraph_credd.core.trust import ChosenBy
from omnigraph_credd.resolve.model import UncheckedTarget
from omnigraph_credd.wire.errors import CredError

DECLARE = "declare it with: omnigraph-cred login NAME --url URL"


def trusted_server(config: Config, url: Endpoint) -> Server | None:
    servers = config.operator.servers.match(url)
    if len(servers) < 2:
        return servers[0] if servers else None
    return config.tie_breaker.choose(servers, config.operator.settings)


def by_url(config: Config, url: Endpoint, url_by: ChosenBy) -> UncheckedTarget:
    """Trusted servers are tried first, whatever a project declares under their paths."""
    server = trusted_server(config, url)
    graphs = config.legacy_graphs.match(url)
    if not server and not graphs:
        server = next(iter(config.project_servers.match(url)), None)
    if not server and len({graph.bearer_token_env for graph in graphs}) > 1:
        raise CredError(
            "ambiguous",
            f"several graphs have the URL {url}, with different variables",
            "choose one with --graph",
        )
    return UncheckedTarget(
        url=url, url_by=url_by, server=server, legacy=graphs[0] if graphs else None
    )


def by_server(
    config: Config, name_or_url: str, url_by: ChosenBy = ChosenBy.OPERATOR
) -> UncheckedTarget:
    """`url_by` counts only for a URL. A name's URL was chosen by whoever declared the server."""
    if is_url(name_or_url):
        target = by_url(config, read_url(name_or_url), url_by)
        return replace(target, graph_id=target.url.split_graph()[1])
    config.operator.refuse_foreign(name_or_url)
    server = config.server(name_or_url)
    if server is None:
        known = [*config.operator.servers.by_name, *config.project_servers.by_name]
        # The name is not repeated: a token pasted in the wrong place would land in logs.
        message = f"no server has that name (declared: {listing(known)})"
        raise CredError("unknown_server", message, DECLARE)
    return of_server(server)


def of_server(server: Server) -> UncheckedTarget:
    declared_by = ChosenBy.OPERATOR if server.trusted else ChosenBy.CHECKOUT
    return UncheckedTarget(url=server.endpoint, url_by=declared_by, server=server)


def narrow(config: Config, chosen: UncheckedTarget, url: Endpoint) -> UncheckedTarget:
    """A request for `url` made on behalf of `chosen`: outside it, the URL stands on its own."""
    if chosen.server:
        bounds = chosen.server.endpoint
    else:
        bounds = chosen.url if chosen.legacy else chosen.root
    nearest = config.operator.servers.match(url)
    is_another_servers = nearest and chosen.server not in nearest
    if is_another_servers or not bounds.covers(url):
        return by_url(config, url, ChosenBy.PROGRAM)
    return replace(chosen, url=url, legacy=chosen.legacy if chosen.url.covers(url) else None)
