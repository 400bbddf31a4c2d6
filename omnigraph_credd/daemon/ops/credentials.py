"""Finding a place, and getting its credential."""

from __future__ import annotations

from omnigraph_credd.config import locate as places
from omnigraph_credd.config.locate import Remote
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import BEARER_VARIABLE, KEYED_PREFIXES
from omnigraph_credd.daemon.call import Call, TargetRequest, operation
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.release import child
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.releases import MCP_TOKEN
from omnigraph_credd.wire.variables import GATE_TOKENS_PREFIX


class Get(TargetRequest):
    url: str | None = None
    within_target: bool = False
    typed: bool = True
    rejected: Secret | None = None


class Locate(TargetRequest):
    for_child: bool = False


def _remote(call: Call, config: Config, request: Get) -> Remote:
    if request.url is None:
        return places.locate_remote(config, request.choice, call.caller)
    url = places.read_url(request.url)
    if request.within_target or request.server or request.graph or request.profile:
        return places.narrow(config, places.locate_remote(config, request.choice, call.caller), url)
    return places.by_url(config, url)


@operation(Get)
async def get(call: Call, request: Get) -> Message:
    config = await call.load_config(request)
    remote = _remote(call, config, request)
    remote.typed = remote.typed and request.typed
    server = remote.server
    name = server.name if server else None
    endpoint = str(server.endpoint if server else remote.url)
    # For an undeclared URL only the origin is logged: a webhook's path is itself a secret.
    call.noted.update(server=name, url=endpoint if server else str(remote.url._replace(path=())))
    found = await call.services.chain.release(
        remote, config, call.caller, rejected=request.rejected
    )
    call.noted["source"] = found.source
    credential: Message = {
        "server": name,
        "endpoint": endpoint,
        "method": found.method,
        "token": found.token and found.token.value,
        "source": found.source,
    }
    if found.expires_at is not None:
        credential["expires_at"] = found.expires_at
    if found.cert and found.key:
        credential.update(cert=found.cert.value, key=found.key.value)
    if server and server.ca_file:
        credential["ca_file"] = str(server.ca_file)
    if server and server.ca_only:
        credential["ca_only"] = True
    return {"credential": credential}


@operation(Locate, audited=False)
async def locate(call: Call, request: Locate) -> Message:
    config = await call.load_config(request)
    remote = places.locate_remote(config, request.choice, call.caller)
    server = remote.server
    return {
        "target": {
            "server": server and server.name,
            "url": str(remote.url),
            "graph_url": str(places.on_own_default(config, remote).url),
            "root": str(remote.root),
            "graph_id": remote.graph_id,
            "legacy": remote.legacy is not None,
            "ca_file": str(server.ca_file) if server and server.ca_file else None,
            "ca_only": bool(server and server.ca_only),
            "variable": child.main_variable(config, remote) if request.for_child else None,
            "token_variables": sorted({*config.operator.variables, BEARER_VARIABLE, MCP_TOKEN}),
            "token_prefixes": [*KEYED_PREFIXES, GATE_TOKENS_PREFIX],
            "pins": _pins(call, config, request, remote),
        }
    }


def _pins(call: Call, config: Config, request: Locate, remote: Remote) -> list[Message]:
    """For a request on any graph of the server, the first pin that holds for that graph counts."""
    by_flag = bool(request.branch or request.snapshot)

    def pin(graph: str | None, branch: str | None, snapshot: str | None) -> Message:
        return {"graph": graph, "branch": branch, "snapshot": snapshot, "by_flag": by_flag}

    if by_flag:
        return [pin(None, request.branch, request.snapshot)]
    graph = places.default_graph_on(config, request.choice, call.caller, remote)
    pins = [
        pin(graph.graph_id, graph.branch, graph.snapshot),
        pin(None, config.settings.defaults.branch, None),
    ]
    return [each for each in pins if each["branch"] or each["snapshot"]]
