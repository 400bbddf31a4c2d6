"""`server list`: the user's own servers. It reads no secret, and so needs no store to be open."""

from __future__ import annotations

from collections.abc import Mapping

from omnigraph_credd.config.merge import Config
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.stores.base import GIT_PREFIX
from omnigraph_credd.wire.messages import ServerRow, StoreName


def rows(config: Config, stored: Mapping[str, StoreName]) -> list[ServerRow]:
    """With the names that have a token and no URL, which are often typing mistakes."""
    declared = config.operator.servers.by_name
    names = {*declared, *(key for key in stored if not key.startswith(GIT_PREFIX))}
    found: list[ServerRow] = []
    for name in sorted(names):
        server = declared.get(name)
        url = str(server.endpoint) if server else None
        method = method_of(server.auth if server else None)
        found.append({"name": name, "url": url, "method": method, "store": stored.get(name)})
    return found
