"""A gate's questions. Its verifiers, policies and slots last as long as its connection."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated

import msgspec
import trio

from omnigraph_credd.access import static
from omnigraph_credd.access.admission import Limits, Slot
from omnigraph_credd.access.aws import Aws
from omnigraph_credd.access.base import AWS_POLL_SECONDS, POLL_SECONDS, Rejected
from omnigraph_credd.access.cluster import ClusterReader
from omnigraph_credd.access.guard import Guard, open_guard
from omnigraph_credd.access.policy import Need
from omnigraph_credd.access.served import ConfigChoice, ConfigReader, Served
from omnigraph_credd.config import locate, trust
from omnigraph_credd.config.locate import Remote
from omnigraph_credd.config.merge import Config
from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.wire.errors import CredError, describe_bug
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.network import NETWORK_VARIABLES
from omnigraph_credd.wire.releases import CATALOG_GRAPH, SCOPE_OF, SERVER_ACTIONS
from omnigraph_credd.wire.variables import is_on

log = logging.getLogger(__name__)

_DEFAULT_BIND = "127.0.0.1:8080"


class Open(Request):
    upstream: str | None = None
    cluster: str | None = None
    graph: str | None = None
    unauthenticated: bool = False
    flat_upstream: bool = False


class _Need(msgspec.Struct):
    action: str
    branch: str | None = None
    target: str | None = None


class Verify(Request):
    token: Secret | None = None
    graph: str | None = None
    needs: tuple[_Need, ...] = ()
    admit: Annotated[int, msgspec.Meta(ge=0)] | None = None


class Release(Request, kw_only=True):
    slot: int


@dataclass(slots=True)
class OpenGate:
    guard: Guard
    limits: Limits
    upstream: Remote | None
    flat_upstream: bool
    slots: dict[int, Slot] = field(default_factory=dict)
    numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))


def _limit(caller: Caller, name: str, default: int) -> int:
    text = (caller.variable(name) or str(default)).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 19 and int(text) > 0):
        raise CredError(
            "bad_config", f"{name} is not a whole number above 0", "correct or unset it"
        )
    return int(text)


def _upstream(config: Config, name: str) -> Remote:
    remote = locate.by_server(config, name, typed=True)
    if remote.server and not remote.server.trusted:
        raise trust.refuse_server(remote.server.name, remote.server.endpoint)
    remote.graph_id = remote.url.split_graph()[1]
    return remote


async def _reader(
    call: Call, request: Open, upstream: Remote | None, aws: Aws
) -> ClusterReader | ConfigReader:
    if request.cluster:
        return await ClusterReader.open(request.cluster, call.caller, aws)
    unnamed = (upstream and upstream.graph_id) or "default"
    choice = ConfigChoice(request.config, request.project, request.graph, unnamed)
    return ConfigReader(call.services.loader, call.caller, choice)


def _follow(gate: OpenGate, reader: ClusterReader | ConfigReader) -> None:
    async def read() -> Served:
        served = gate.guard.accept(await reader.read())
        _routes(served, gate.upstream, gate.flat_upstream)  # It raises if they cannot be routed.
        return served

    is_remote = isinstance(reader, ClusterReader) and reader.is_remote
    seconds = AWS_POLL_SECONDS if is_remote else POLL_SECONDS
    gate.guard.live.follow(read, seconds, "policy", gate.guard.health)


def _graphs_now(gate: OpenGate) -> Message:
    guard, upstream = gate.guard, gate.upstream
    urls = _routes(guard.served, upstream, gate.flat_upstream)
    catalog = None
    if upstream and guard.serves(CATALOG_GRAPH) and not gate.flat_upstream:
        catalog = str(upstream.root.child("graphs", CATALOG_GRAPH))
    return {
        "graphs": {graph: {"url": url, "state": guard.state(graph)} for graph, url in urls.items()},
        "catalog": catalog,
    }


def _routes(served: Served, upstream: Remote | None, flat: bool) -> dict[str, str | None]:
    """Each graph's URL at the upstream."""
    if upstream is None:
        return dict.fromkeys(served.graphs)
    if served.named and not flat:
        return {graph: str(upstream.root.child("graphs", graph)) for graph in served.graphs}
    if len(served.graphs) > 1:
        # They would be one graph under several policies, of which a caller could pick the loosest.
        raise CredError(
            "usage", "--flat-upstream can serve only one graph", "choose it with --graph"
        )
    return {served.graphs[0]: str(upstream.url)}


@operation(Open)
async def gate_open(call: Call, request: Open) -> Message:
    services, caller, session = call.services, call.caller, call.session
    if session.gate:
        raise CredError("bad_request", "this connection already has a gate", "open another")
    if request.cluster and (request.config or request.graph):
        raise CredError(
            "usage",
            "--cluster cannot go with --config or --graph",
            "the cluster says what is served",
        )
    caller.need(*static.SOURCES, *NETWORK_VARIABLES)
    config = await (
        services.loader.load_operator(caller) if request.cluster else call.load_config(request)
    )
    upstream = _upstream(config, request.upstream) if request.upstream else None
    default, serve = Limits(), config.settings.serve
    limits = Limits(
        _limit(caller, "OMNIGRAPH_PER_ACTOR_INFLIGHT_MAX", default.writes),
        _limit(caller, "OMNIGRAPH_PER_ACTOR_BYTES_MAX", default.size),
    )
    unauthenticated = request.unauthenticated or is_on(caller.variable("OMNIGRAPH_UNAUTHENTICATED"))
    aws = Aws(caller)
    try:
        reader = await _reader(call, request, upstream, aws)
        served = await reader.read()
        _routes(served, upstream, request.flat_upstream)  # It raises if they cannot be routed.
        guard = await open_guard(
            served,
            serve.auth,
            unauthenticated,
            caller,
            aws,
            services.home / "state",
            services.clock,
        )
    finally:
        await aws.close()
    session.gate = gate = OpenGate(guard, limits, upstream, request.flat_upstream)
    _follow(gate, reader)
    _run_while_connected(call, gate, aws)
    while guard.health.notices:
        caller.warn(guard.health.notices.popleft())
    return {
        **_graphs_now(gate),
        "upstream": upstream
        and {"server": upstream.server and upstream.server.name, "root": str(upstream.root)},
        "source": served.source,
        "open": not guard.verifiers,
        "tokens": guard.static and guard.static.source,
        "issuers": list(guard.oidc.issuers) if guard.oidc else [],
        "bind": caller.variable("OMNIGRAPH_BIND") or serve.bind or _DEFAULT_BIND,
    }


def _run_while_connected(call: Call, gate: OpenGate, aws: Aws) -> None:
    scope, services, session = trio.CancelScope(), call.services, call.session

    async def run() -> None:
        try:
            with scope:
                async with trio.open_nursery() as nursery:
                    for job in gate.guard.health.jobs:
                        nursery.start_soon(job)
        except Exception as error:
            # With its lists no longer kept current, the gate must not go on deciding.
            log.error("a gate's background work failed: %s", describe_bug(error))
            session.gate = None
        finally:
            await aws.close()

    def close() -> None:
        scope.cancel()
        while gate.slots:
            services.admission.release(gate.slots.popitem()[1])

    services.nursery.start_soon(run)
    session.cleanup.callback(close)


def _gate(call: Call) -> OpenGate:
    if call.session.gate is None:
        raise CredError(
            "unavailable", "this connection has no gate", "connect again, and send gate_open"
        )
    return call.session.gate


def check_action(action: str) -> str:
    if action not in SCOPE_OF:
        raise CredError("bad_request", "unknown action", f"the actions are {', '.join(SCOPE_OF)}")
    return action


def _graph(gate: OpenGate, request: Verify) -> str:
    graphs = gate.guard.served.graphs
    if request.graph and gate.guard.serves(request.graph):
        return request.graph
    is_for_server = all(need.action in SERVER_ACTIONS for need in request.needs)
    if request.graph is None and (len(graphs) == 1 or is_for_server):
        return graphs[0]
    raise CredError(
        "unknown_graph",
        f"name one of the served graphs: {locate.listing(graphs)}",
        "give `graph`",
    )


@operation(Verify, audited=False)
async def verify(call: Call, request: Verify) -> Message:
    """It never yields, so a list, key set or bundle cannot change halfway through a decision."""
    gate = _gate(call)
    try:
        who = gate.guard.identify(request.token)
    except Rejected as reason:
        return {"outcome": "unauthenticated", "reason": str(reason)}
    rules: list[str | None] = []
    reply: Message = {"outcome": "allow", "actor": who.actor, "kind": who.kind, "rules": rules}
    graph = _graph(gate, request) if request.needs else ""
    for need in request.needs:
        decision = gate.guard.decide(
            who, graph, Need(check_action(need.action), need.branch, need.target)
        )
        rules.append(decision.rule)
        reply["rule"] = decision.rule
        if not decision.allowed:
            reply["outcome"] = "deny"
            return reply
    if request.admit is not None:
        if slot := call.services.admission.admit(who.actor, request.admit, gate.limits):
            reply["slot"] = number = next(gate.numbers)
            gate.slots[number] = slot
        else:
            reply["outcome"] = "throttled"
    return reply


@operation(Release, audited=False)
async def release(call: Call, request: Release) -> Message:
    if slot := _gate(call).slots.pop(request.slot, None):
        call.services.admission.release(slot)
    return {}


@operation(Request, audited=False)
async def gate_health(call: Call, request: Request) -> Message:
    guard = _gate(call).guard
    notices = [guard.health.notices.popleft() for _ in range(len(guard.health.notices))]
    bundle = guard.sync.current if guard.sync else None
    oidc = guard.oidc
    return {
        "notices": notices,
        "failures": dict(guard.health.failures),
        "keys": {
            name: {"age": issuer.keys.age(), "usable": oidc.keys_of(issuer) is not None}
            for name, issuer in oidc.issuers.items()
        }
        if oidc
        else {},
        "bundle_serial": bundle and bundle.serial,
        **_graphs_now(_gate(call)),
    }
