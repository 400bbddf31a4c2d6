"""Where credentials are, by name alone: for `lock` and `uninstall`, which say what they leave."""

from __future__ import annotations

from dataclasses import replace

import trio

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.model import BEARER_VARIABLE, KEYED_PREFIXES
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.stores.base import shown_key
from omnigraph_credd.stores.combined import Stores
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import Whereabouts

_SECONDS = 2


async def after_lock(loader: Loader, stores: Stores, caller: Caller) -> list[Whereabouts]:
    """All that is not in the vault. Nothing that is broken or slow makes `lock` fail."""
    found: list[Whereabouts] = []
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


async def stored(stores: Stores) -> list[Whereabouts]:
    """A copy in the file is listed even if another store outranks it."""
    in_file = dict.fromkeys(await stores.file.keys(), "file").items()
    held = (await stores.record()).held.items()
    return [{"name": shown_key(key), "source": store} for key, store in sorted((*in_file, *held))]


async def _configured(loader: Loader, caller: Caller) -> list[Whereabouts]:
    found: list[Whereabouts] = []
    config = await loader.load_for(caller, None, with_project=True)
    for server in config.operator.servers.by_name.values():
        if server.auth:
            # A person's sign-in is in a store, whatever its client's secret comes from.
            is_stored = server.auth.oauth is not None and not server.auth.oauth.is_job
            if server.auth.sources and not is_stored:
                found.append(
                    {"name": server.name, "source": f"auth.{server.auth.sources[-1].kind}"}
                )
        elif caller.variables(*(prefix + server.suffix for prefix in KEYED_PREFIXES)):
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
