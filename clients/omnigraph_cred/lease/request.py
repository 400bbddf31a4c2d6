"""One request under a lease. Two rules hold:

1. The daemon judges it just as it will be sent, with the lease's default place filled in.
2. It goes to the lease's graph, whatever its path says.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from omnigraph_cred.lease.connection import LeaseConnection, ended
from omnigraph_cred.lease.graph import LeasedGraph
from omnigraph_cred.lease.log import LineEnd
from omnigraph_cred.omnigraph_api import blobs, contracts, pins, requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.needs import access_questions
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.omnigraph_api.reading import ParsedRequest
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.omnigraph_api.routes import Kind
from omnigraph_cred.relay import mcp_endpoint, narrowing
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.limits import FREE_BODY
from omnigraph_cred.relay.loopback import LoopbackListener
from omnigraph_cred.relay.mcp_endpoint import McpEndpoint
from omnigraph_cred.relay.outbound import Permit
from omnigraph_cred.relay.relay import Relay, receive
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.system import seconds_since_boot
from omnigraph_credd.core.scope import Intent, Scope
from omnigraph_credd.wire import op

_BY_KIND: dict[Kind, op.RequestKind] = {
    "health": "public",
    "public": "public",
    # A lease answers these three itself, and names no graph or action outside its scope.
    "listing": "public",
    "discovery": "public",
    "access": "public",
    "gq": "inline",
    "stored": "stored",
}
_BY_ROUTE: dict[str, op.RequestKind] = {"GET /queries": "catalog", "GET /schema": "schema"}
_STATUSES = {"deny": 403, "no_graph": 404}
# These promise nothing. A field that a later release adds might, and so is left out.
_PLAIN_ACCESS_FIELDS = ("actor_id", "client_id", "graph_id", "branch", "target_branch")
_LONGEST_NAME = 256


@dataclass(slots=True)
class LeasedRequest:
    listener: LoopbackListener
    lease: LeaseConnection
    relay: Relay
    graph: LeasedGraph
    exchange: Exchange
    is_allowed: bool = False
    is_write: bool = False
    _is_logged: bool = False
    _line_end: LineEnd | None = None

    async def route(self, exchange: Exchange, path: RequestPath) -> None:
        path = self.listener.at_server(path)
        if path.segments == mcp_endpoint.PATH:
            return await self._mcp()
        if (exchange.method, path.segments) == ("GET", ("lease",)):
            await self._judge(Intent("GET /lease", "public"))
            return await exchange.reply_json(200, self.lease.description)
        return await self._route_at_server(exchange, path)

    async def _mcp(self) -> None:
        scope = self.lease.scope

        async def would_allow(match: Match, needs: list[Need], place: Pin) -> bool:
            query = next(iter(scope.queries), None)
            snapshot = place.snapshot if "snapshot" in match.route.takes else None
            intent = replace(_intent_of(match), query=query, snapshot=snapshot)
            return not scope.check(intent, needs)

        await McpEndpoint(
            upstream=self.relay.upstream,
            exchange=self.exchange,
            caller=Permit(),
            places=(self.lease.default_place, Pin(branch=scope.branch, snapshot=scope.snapshot)),
            would_allow=would_allow,
            route=self._route_at_server,
            before_other=lambda: self._judge(Intent("POST /mcp", "public")),
        ).answer()

    async def _route_at_server(self, exchange: Exchange, path: RequestPath) -> None:
        self.exchange = exchange  # For a tool call, it is the request to the tool's route.
        health_check = requests.health_check(exchange.method, path)
        if health_check:
            await self._judge(Intent(f"{exchange.method} {health_check}", "public"))
            return await self.relay.upstream.forward_public(exchange, health_check)
        match = requests.match(await self.relay.contract_for(exchange), exchange.method, path)
        intent, scope = _intent_of(match), self.lease.scope
        if match.at_root:
            await self._judge_unread(match, match.route.needs({}))
            return await self._at_root(match)
        if match.graph not in (None, scope.graph):
            # Whatever its body holds, the daemon will say that there is no such graph.
            await self._judge_unread(match, graph=match.graph)
        fill_in = functools.partial(pins.fill_default, self.lease.default_place)
        # A small body is read even for a refusal, so that the log can name its query and branch.
        if match.route.max_body and not exchange.has_at_most(FREE_BODY):
            least = _least_needs(match, scope)
            if scope.check(intent, least):
                await self._judge_unread(match, least)
        request = await receive(exchange, match, fill_in)
        intent = _with_body(intent, request)
        if scope.check(intent, request.read.needs):
            request = await self._narrowed(intent, request)
        if scope.check(intent, request.read.needs):
            # The daemon will refuse it as it stands, so the server is asked nothing about it.
            await self._judge(intent, request.read.needs)
        request = await self.relay.complete(request, self.graph.url)
        if await self._may_name_blob_uri(request):
            intent = replace(intent, fetches=True)
        await self._judge(intent, request.read.needs, is_unlisted=request.is_unlisted)
        if match.route.kind == "access":
            return await self._tell_access(request)
        if intent.kind == "catalog" and scope.queries:
            return await self._list_own_queries()
        return await self.relay.forward(exchange, request, self.graph.url, Permit())

    async def _judge_unread(
        self, match: Match, needs: Sequence[Need] = (), *, graph: str | None = None
    ) -> None:
        """By its route alone. The body of a request that is refused is not kept."""
        try:
            await self._judge(_intent_of(match), needs, graph=graph)
        except Refusal:
            await self.exchange.discard_body(match.route.max_body)
            raise

    async def _narrowed(self, intent: Intent, request: ParsedRequest) -> ParsedRequest:
        """Under a pin, a later page of a diff may be read if its first page may."""
        first_page = [need for need in request.read.needs if need.branch]
        if not narrowing.is_later_page(request) or self.lease.scope.check(intent, first_page):
            return request
        return await narrowing.narrowed(self.relay.lookups, request, self.graph.url, Permit())

    async def _judge(
        self,
        intent: Intent,
        needs: Sequence[Need] = (),
        *,
        graph: str | None = None,
        is_unlisted: bool = False,
    ) -> None:
        """No `graph` means the lease's own."""
        self._is_logged = True  # The daemon will log it even if we stop waiting.
        log, question = self.lease.log, (intent, graph, *needs)
        self._line_end = log.repeat(question)
        if self._line_end is None:
            asked_at = seconds_since_boot()
            line = await self._ask_daemon(intent, needs, graph, is_unlisted)
            if line:
                self._line_end = log.remember(question, line, asked_at)
        self.is_allowed = True
        self.is_write = not all(need.changes_nothing for need in needs)

    async def _ask_daemon(
        self, intent: Intent, needs: Sequence[Need], graph: str | None, is_unlisted: bool
    ) -> op.LoggedLine | None:
        """Raises unless the request is allowed."""
        verdict = await self.lease.ask(
            op.LeaseJudge,
            route=intent.route,
            kind=intent.kind,
            query=intent.query,
            snapshot=intent.snapshot,
            fetches=intent.fetches,
            graph=graph,
            needs=tuple(need.as_fields() for need in needs),
        )
        outcome, reason = verdict["outcome"], verdict["reason"]
        if outcome == "ended":
            raise ended(reason)
        if outcome != "allow":
            cause = "the server lists no stored query of that name, and " if is_unlisted else ""
            raise Refusal(_STATUSES[outcome], f"{cause}{reason}")
        return verdict.get("line")

    def note_answer(self) -> None:
        """Puts the answer's status into the log. There is none if the server gave none."""
        if self._line_end is not None and self.exchange.status:
            self.lease.log.fill_in_status(self._line_end, self.exchange.status)

    async def note_refusal(self, status: int) -> None:
        """Has it logged, if it was turned away before the daemon could judge it."""
        if not self._is_logged:
            self._is_logged, intent = True, self._intent_of_path()
            with contextlib.suppress(Refusal):
                await self.lease.ask(
                    op.LeaseRefused, route=intent.route, query=intent.query, status=status
                )

    def _intent_of_path(self) -> Intent:
        """The path of a route that we do not know is left out, since it may hold data."""
        method = self.exchange.method
        with contextlib.suppress(Refusal):
            path = self.listener.at_server(requests.split(self.exchange.target))
            health_check = requests.health_check(method, path)
            if health_check or path.segments in (mcp_endpoint.PATH, ("lease",)):
                return Intent(f"{method[:16]} {health_check or '/' + path.segments[0]}")
            contract = contracts.contract_for(None, self.relay.contract_version())
            return _intent_of(requests.match(contract, method, path))
        return Intent(f"{method[:16]} (unknown)")

    async def _may_name_blob_uri(self, request: ParsedRequest) -> bool:
        match, body = request.match, request.body
        kind, may_write = match.route.kind, match.route.writes or request.read.is_write
        if not (self.lease.scope.write and may_write and kind in ("gq", "load", "stored")):
            return False
        if kind == "stored" and not blobs.may_name_uri(match, body, None):
            return False
        schema = await self.graph.properties()
        if schema and not schema.blobs:
            return False
        return await self.exchange.limits.parsers.run(
            None, len(body), lambda: blobs.may_name_uri(match, body, schema)
        )

    async def _at_root(self, match: Match) -> None:
        kind, name = match.route.kind, self.lease.scope.graph
        if kind not in ("listing", "discovery"):
            return await self.relay.upstream.forward_public(self.exchange, match.route.path)
        entry: dict[str, object] = {"graph_id": name, "display_name": name}
        if kind == "listing":
            state = contracts.READY_GRAPH if match.contract.is_strict else {}
            uri = self.listener.url_for(self.graph.url, self.relay.upstream.root)
            entry = {**state, "graph_id": name, "uri": uri}
        return await self.exchange.reply_json(200, {"graphs": [entry] if name else []})

    async def _list_own_queries(self) -> None:
        answer = await self.graph.ask("/queries")
        listed = answer.list_of("queries")
        if listed is None:
            raise Refusal(502, f"the upstream did not list its queries (HTTP {answer.status})")
        names = self.lease.scope.queries
        own = [entry for entry in listed if isinstance(entry, dict) and entry.get("name") in names]
        await self.exchange.reply_json(200, {"queries": own})

    async def _tell_access(self, request: ParsedRequest) -> None:
        """What the server allows the user, less what the lease forbids the agent."""
        questions = access_questions(request.read.fields)
        answer = await self.graph.ask(request.match.rest)
        if answer.status != 200:
            raise Refusal(502, f"the upstream did not tell its access (HTTP {answer.status})")
        told = {key: value for key, value in answer.fields.items() if key in _PLAIN_ACCESS_FIELDS}
        for key, needs in questions.items():
            granted = answer.list_of(key) or []
            told[key] = [
                need.action for need in needs if need.action in granted and self._allows(need)
            ]
        await self.exchange.reply_json(200, told)

    def _allows(self, need: Need) -> bool:
        """Every lease may call some stored query, but it may be limited to that."""
        return need.action == "invoke_query" or not self.lease.scope.check(Intent(""), [need])


def _intent_of(match: Match) -> Intent:
    """As much as can be told before the body is read."""
    route = match.route
    name = f"{route.method} {route.path}"
    kind = _BY_KIND.get(route.kind) or _BY_ROUTE.get(name, "other")
    return Intent(name, kind, str(match.in_path["name"]) if kind == "stored" else None)


def _least_needs(match: Match, scope: Scope) -> list[Need]:
    """What a request needs even if its body is the one that suits the lease best."""
    fields: dict[str, object] = {"branch": scope.write} if scope.write else {}
    if match.route.reads == "query":
        fields.update(match.parameters)
    needs = []
    with contextlib.suppress(Refusal):
        needs = match.route.needs(fields)
    # Every lease may read somewhere, and call some stored query.
    return [need for need in needs if need.action != "read"] or [Need("invoke_query")]


def _with_body(intent: Intent, request: ParsedRequest) -> Intent:
    query, statement = intent.query, request.read.statement
    if statement:
        # JSON can carry a name that no frame can: a huge one, or one with half a surrogate pair.
        name = statement.name.removeprefix("query ")[:_LONGEST_NAME]
        query = name.encode(errors="replace").decode()
    # On any other route a server ignores a snapshot, so there it says nothing of what is read.
    named = request.read.fields.get("snapshot") if "snapshot" in request.match.route.takes else None
    snapshot = named if isinstance(named, str) else None
    return Intent(intent.route, intent.kind, query, snapshot, bool(statement and statement.fetches))
