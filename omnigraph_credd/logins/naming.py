"""Which server a person means by what they typed after `login` or `logout`. No I/O.

A name that is made up from a URL is never one in use: that would repoint a server, or replace its
token.
"""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from omnigraph_credd.config.endpoint import Endpoint, read_endpoint
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Settings, variable_suffix
from omnigraph_credd.config.scalars import MAX_NAME, check_name
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.messages import NameLogin, NameLoginReply

# `prdo` is 0.75 like `prod`, and `dve` is 0.67 like `dev`.
_ALIKE = 0.65
_ROOM_FOR_A_NUMBER = 16


def propose(request: NameLogin, config: Config, logins: Collection[str]) -> NameLoginReply:
    """`config` has no project file, which has no say in a login."""
    url = None if request.url is None else read_endpoint(request.url, "the URL")
    declared = config.operator.servers.by_name
    if request.server is None and url:
        server = server_at(config, url)
        name = server.name if server else _free_name(url, config, logins)
        url = None if server else url
    else:
        name = check_name(request.server or "")
    is_new = name not in declared and name not in logins
    root, graph = url.split_graph() if url else (None, None)
    is_declared_so = name in declared and declared[name].endpoint == url
    # With another URL it is another server, however like its name is.
    rivals = [server.name for server in servers_at(config, url)] if url else declared
    return {
        "server": name,
        "url": url and str(url),
        "is_new": is_new,
        "near_miss": near_miss(name, rivals) if is_new else None,
        "graph": None if is_declared_so else graph,
        "root": root and str(root),
    }


def servers_at(config: Config, url: Endpoint) -> list[Server]:
    return [server for server in config.operator.servers.match(url) if server.endpoint == url]


def server_at(config: Config, url: Endpoint) -> Server | None:
    """The one at `url` or, if that is a graph's, the one that has the graph.

    A default breaks no tie here, since the wrong account's token would be replaced or erased.
    """
    servers = servers_at(config, url) or servers_at(config, url.split_graph()[0])
    ties = replace(config.ties, used_server=None, used_graph=None)
    return ties.choose(servers, Settings(), "give its name") if servers else None


def _free_name(url: Endpoint, config: Config, logins: Collection[str]) -> str:
    form = config.operator.layer.targets
    taken = {*logins, *(form.foreign if form else ())}
    return next(
        name
        for name in _names_for(url)
        if name not in taken and variable_suffix(name) not in config.operator.servers.by_suffix
    )


def _names_for(url: Endpoint) -> Iterator[str]:
    host = url.host.removesuffix(".")[: MAX_NAME - _ROOM_FOR_A_NUMBER]
    if ":" in host:
        host = "ip-" + host.strip(":").replace(":", "-")
    yield host
    if url.port not in (80, 443):
        host = f"{host}-{url.port}"
        yield host
    yield from (f"{host}-{number}" for number in itertools.count(2))


def near_miss(typed: str, names: Iterable[str]) -> str | None:
    by_folded = {name.casefold(): name for name in names if name != typed}
    nearest = difflib.get_close_matches(typed.casefold(), by_folded, 1, _ALIKE)
    return by_folded[nearest[0]] if nearest else None


def warn_of_near_miss(typed: str, names: Iterable[str], caller: Caller) -> None:
    meant = near_miss(typed, names)
    if meant:
        caller.warn(f"did you mean '{meant}'?")
