"""Which server a person means by what they typed after `login` or `logout`. No I/O.

A name that is made up from a URL is never one in use: that would repoint a server, or replace its
token.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import variable_suffix
from omnigraph_credd.config.scalars import MAX_NAME, check_name
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.text import listing, near_miss
from omnigraph_credd.core.endpoint import Endpoint, read_endpoint
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import NameLogin, NameLoginReply

_ROOM_FOR_A_NUMBER = 16


def propose(
    request: NameLogin, config: Config, logins: Collection[str], caller: Caller
) -> NameLoginReply:
    """`config` has no project file, which has no say in a login."""
    url = None if request.url is None else read_endpoint(request.url, "the URL")
    declared = config.operator.servers.by_name
    if request.server is None and url:
        server = _server_at(config, url, logins if request.to_log_out else None)
        if server and server.endpoint != url:
            caller.warn(f"that URL is part of the server '{server.name}', which has one login")
        name = server.name if server else _free_name(url, config, logins)
        url = None if server else url
    else:
        name = check_name(request.server or "")
    is_new = name not in declared and name not in logins
    is_declared_so = name in declared and declared[name].endpoint == url
    root = root_above(url) if url and not is_declared_so else None
    # With another URL it is another server, however like its name is.
    rivals = [server.name for server in servers_at(config, url)] if url else declared
    return {
        "server": name,
        "url": url and str(url),
        "is_new": is_new,
        "near_miss": near_miss(name, rivals) if is_new else None,
        "root": root and str(root),
    }


def root_above(url: Endpoint) -> Endpoint | None:
    """The server's own URL, if `url` looks like that of its graphs, of one, or of a route there."""
    if "graphs" not in url.path:
        return None
    last = len(url.path) - 1 - url.path[::-1].index("graphs")
    return url._replace(path=url.path[:last])


def servers_at(config: Config, url: Endpoint) -> list[Server]:
    return [server for server in config.operator.servers.match(url) if server.endpoint == url]


def _server_at(config: Config, url: Endpoint, logins: Collection[str] | None) -> Server | None:
    """The one at `url` or above it. With `logins`, those that have one come first.

    Nothing else chooses between two accounts, or the wrong one's token would be lost.
    """
    servers = servers_at(config, url) or servers_at(config, root_above(url) or url)
    servers = [server for server in servers if server.name in (logins or ())] or servers
    if len(servers) > 1:
        names = listing(server.name for server in servers)
        message = f"the servers {names} all have the URL {servers[0].endpoint}"
        raise CredError("ambiguous", message, "give the name of the one that you mean")
    return servers[0] if servers else None


def _free_name(url: Endpoint, config: Config, logins: Collection[str]) -> str:
    taken = {*logins, *config.operator.targets.foreign}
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


def warn_of_near_miss(typed: str, names: Iterable[str], caller: Caller) -> None:
    meant = near_miss(typed, names)
    if meant:
        caller.warn(f"did you mean '{meant}'?")
