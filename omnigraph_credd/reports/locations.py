"""Where credentials are, by name alone: for `server list`, `lock` and `uninstall`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import trio

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import keyed_variables
from omnigraph_credd.core.trust import BEARER_VARIABLE
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.methods.base import method_of
from omnigraph_credd.stores.base import GIT_PREFIX, shown_key
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import CredentialLocation, ServerRow, StoreName

_SECONDS = 2


async def readable_after_lock(
    loader: Loader, stores: Stores, caller: Caller
) -> list[CredentialLocation]:
    """All that is not in the vault. Nothing that is broken or slow makes `lock` fail."""
    found: list[CredentialLocation] = []
    problem = "a file is slow to read"
    try:
        with trio.move_on_after(_SECONDS):
            found += [item for item in await stored(stores) if item["source"] != "vault"]
            found += await _configured(loader, replace(caller, warnings=[]))
            return found
    except CredError as error:
        problem = error.message
    finally:
        stores.file.forget()  # Its names could not be read without its secrets.
    caller.warn(f"more may stay readable than is listed: {problem}")
    return found


async def stored(stores: Stores) -> list[CredentialLocation]:
    """A copy in the file is listed even if another store outranks it."""
    in_file = dict.fromkeys(await stores.file.keys(), "file").items()
    held = (await stores.record()).held.items()
    return [{"name": shown_key(key), "source": store} for key, store in sorted((*in_file, *held))]


async def _configured(loader: Loader, caller: Caller) -> list[CredentialLocation]:
    found: list[CredentialLocation] = []
    config = await loader.load_for(caller, None, with_project=True)
    for server in config.operator.servers.by_name.values():
        if server.auth:
            # A person's sign-in is in a store, whatever its client's secret comes from.
            is_stored = server.oauth is not None and not server.oauth.is_job
            if server.sources and not is_stored:
                found.append({"name": server.name, "source": f"auth.{server.sources[-1].kind}"})
        elif caller.variables(*keyed_variables(server.name)):
            found.append({"name": server.name, "source": "env"})
    legacy = {name: graph for name, graph in config.settings.graphs.items() if graph.uri}
    in_env = caller.variables(*filter(None, (g.bearer_token_env for g in legacy.values())))
    for name, graph in legacy.items():
        env_file = config.env_file_of(graph).env_file
        if graph.bearer_token_env in in_env:
            found.append({"name": name, "source": "env"})
        elif env_file and files.stamp(env_file):
            found.append({"name": name, "source": "env_file"})
    if caller.variable(BEARER_VARIABLE):
        found.append({"name": BEARER_VARIABLE, "source": "env"})
    return found


def server_rows(config: Config, stored: Mapping[str, StoreName]) -> list[ServerRow]:
    """With the names that have a token and no URL, which are often typing mistakes."""
    declared = config.operator.servers.by_name
    names = {*declared, *(key for key in stored if not key.startswith(GIT_PREFIX))}
    found: list[ServerRow] = []
    for name in sorted(names):
        server = declared.get(name)
        url = str(server.endpoint) if server else None
        method = method_of(server)
        found.append({"name": name, "url": url, "method": method, "store": stored.get(name)})
    return found
