"""The gate's judge: puts each need to the daemon, and logs what it decides."""

from __future__ import annotations

import contextlib
import functools
import re
import string
from collections.abc import Sequence
from typing import Protocol
from urllib.parse import quote

from omnigraph_cred.gate.link import DaemonLink
from omnigraph_cred.omnigraph_api.errors import ACTOR_MISMATCH, Refusal
from omnigraph_cred.omnigraph_api.requests import RequestPath
from omnigraph_cred.omnigraph_api.routes import IF_ACTOR_HEADER
from omnigraph_cred.relay import logs
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.hops import Header
from omnigraph_cred.relay.outbound import Permit
from omnigraph_credd.conventions.gate_refusals import ACTOR_TOKENS, DENIED
from omnigraph_credd.conventions.needs import DENY_LIST, NO_ACTOR_TOKEN, Need
from omnigraph_credd.wire import op

METADATA_PATH = (".well-known", "oauth-protected-resource")
_HOST = re.compile(rb"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?")
_HTTPS = re.compile(rb'(?:^|;)\s*proto="?https\b')
_ACTOR_SAFE = string.punctuation.replace("%", "") + " "
_IF_ACTOR = IF_ACTOR_HEADER.encode()
_SHUT_OUT = {DENY_LIST: DENIED, NO_ACTOR_TOKEN: f"has no token in the gate's {ACTOR_TOKENS}"}


class Recorder(Protocol):
    """What each of a gate's processes counts."""

    def request(self, status: int, seconds: float) -> None: ...

    def decision(self, action: str | None, outcome: str) -> None: ...


class Denied(Refusal):
    def __init__(self, need: Need, why: str) -> None:
        super().__init__(403, why)
        self.need = need


def origin_of(exchange: Exchange) -> str:
    """The gate as this caller sees it. It is told only to that caller, and trusted for nothing."""
    host = next(filter(_HOST.fullmatch, exchange.values(b"host")), b"localhost").decode()
    is_https = exchange.is_tls or _came_by_https(exchange)
    return f"{'https' if is_https else 'http'}://{host}"


def _came_by_https(exchange: Exchange) -> bool:
    """As the first of the proxies in front of us says, in either header."""
    first = {
        name: b",".join(exchange.values(name)).partition(b",")[0].strip().lower()
        for name in (b"x-forwarded-proto", b"forwarded")
    }
    return first[b"x-forwarded-proto"] == b"https" or bool(_HTTPS.search(first[b"forwarded"]))


class GateAuthority:
    """It serves one link. After a restart of the daemon, a slot's number is someone else's."""

    def __init__(self, link: DaemonLink, *, forward_static: bool, metrics: Recorder | None) -> None:
        self._link = link
        self._forward_static = forward_static
        self._metrics = metrics

    async def identify(self, exchange: Exchange) -> Permit:
        """Raises 401 for a stranger."""
        return await self.judge(exchange, None, [])

    def log_passing(self, exchange: Exchange, path: RequestPath, caller: Permit) -> None:
        """For a request that the upstream will judge. Its query may hold data, so is not logged."""
        notes = exchange.notes
        request = {"method": exchange.method, "path": "/" + "/".join(path.segments)}
        self._log(
            exchange,
            notes.graph,
            notes.need,
            "allow",
            "upstream-decides",
            kind=caller.kind,
            **request,
        )

    async def name_caller(self, exchange: Exchange) -> None:
        """For the log, if a request was refused before anyone asked who had sent it."""
        if exchange.token and not exchange.notes.was_identified:
            with contextlib.suppress(Refusal):
                await self._verify(exchange, None, (), None)

    async def _verify(
        self, exchange: Exchange, graph: str | None, needs: tuple[Need, ...], admit: int | None
    ) -> op.Unauthenticated | op.Decided:
        reply = await self._link.verify((exchange.token, graph, needs), admit)
        notes = exchange.notes
        notes.was_identified = True
        if reply["outcome"] == "unauthenticated":
            notes.actor = reply.get("refused_actor")
        else:
            notes.actor = reply["actor"]
        return reply

    async def check_expected_actor(self, exchange: Exchange) -> None:
        """The header ends here, since the upstream would compare it with the gate's own actor."""
        expected = exchange.values(_IF_ACTOR)
        if not expected:
            return
        caller = await self.identify(exchange)
        if len(expected) > 1 or not expected[0]:
            raise Refusal(400, f"{IF_ACTOR_HEADER} must be given once, and name one actor")
        if caller.actor is None or expected[0] != caller.actor.encode():
            actor = "no actor" if caller.actor is None else f"the actor '{caller.actor}'"
            message = f"the token is that of {actor}, and {IF_ACTOR_HEADER} names another"
            raise Refusal(412, message, code=ACTOR_MISMATCH)
        exchange.headers = [header for header in exchange.headers if header[0] != _IF_ACTOR]

    async def would_allow(self, exchange: Exchange, graph: str | None, *needs: Need) -> bool:
        """A question that is no request, and so is not logged."""
        reply = await self._link.verify((exchange.token, graph, needs), None)
        return reply["outcome"] == "allow"

    async def judge(
        self,
        exchange: Exchange,
        graph: str | None,
        needs: Sequence[Need],
        *,
        admit: int | None = None,
        final: bool = True,
    ) -> Permit:
        """Raises `Denied`, or another `Refusal`. Allowing is logged only when it is `final`.

        `admit` is the size of a write, for which the permit then has a slot.
        """
        reply = await self._verify(exchange, graph, tuple(needs), admit)
        exchange.notes.is_denied = reply["outcome"] != "allow"
        if reply["outcome"] == "unauthenticated":
            self._log(exchange, graph, None, "unauthenticated", None, reason=reply["reason"])
            raise self._challenge(exchange, reply.get("message"))
        if reply["outcome"] == "deny" and not reply["rules"]:
            rule = reply["rule"]
            self._log(exchange, graph, None, "deny", rule, kind=reply["kind"])
            raise Refusal(403, f"'{reply['actor']}' {_SHUT_OUT.get(rule or '', 'is shut out')}")
        try:
            if final or reply["outcome"] != "allow":
                self._log_each(exchange, reply, graph, needs)
        except Refusal:
            if "slot" in reply:
                self.release(reply["slot"])
            raise
        if reply["outcome"] == "deny":
            denied = exchange.notes.need = needs[len(reply["rules"]) - 1]
            why = _why(reply["actor"], denied, reply["rules"][-1])
            raise Denied(denied, f"{why}; {reply['message']}" if "message" in reply else why)
        if reply["outcome"] != "allow":
            raise Refusal(
                429, "this actor has too many writes, or bytes, in flight", ("retry-after", "1")
            )
        return self._permit(reply, exchange)

    def release(self, slot: int) -> None:
        self._link.release(slot)

    def _permit(self, reply: op.Decided, exchange: Exchange) -> Permit:
        actor, kind = reply["actor"], reply["kind"]
        permit = Permit(kind=kind, slot=reply.get("slot"))
        if kind != "open":
            permit.actor = actor
            permit.headers.append(_actor_header(actor))
        if self._forward_static and kind == "static":
            permit.own_token = exchange.token
        if self._link.opened.get("actor_tokens") or "upstream_token" in reply:
            permit.lent_token = reply["upstream_token"]
            permit.earlier_tokens = reply.get("earlier_upstream_tokens", ())
            # The gate and the server may share one list, and then this is no secret of ours.
            permit.own_token = exchange.token if exchange.token == permit.lent_token else None
        return permit

    def _log_each(
        self, exchange: Exchange, reply: op.Decided, graph: str | None, needs: Sequence[Need]
    ) -> None:
        """The daemon stops at the first need that it denies, so all before the last passed."""
        outcome, rules = reply["outcome"], reply["rules"]
        for number, rule in enumerate(rules, 1):
            its_outcome = outcome if number == len(rules) else "allow"
            self._log(exchange, graph, needs[number - 1], its_outcome, rule, kind=reply["kind"])
        if outcome == "throttled" and not rules:
            # A large load is turned away before its body can say what it needs.
            self._log(exchange, graph, None, outcome, None, kind=reply["kind"])

    def _log(
        self,
        exchange: Exchange,
        graph: str | None,
        need: Need | None,
        outcome: str,
        rule: str | None,
        **more: str | None,
    ) -> None:
        notes = exchange.notes
        decision = _decision(notes.actor, graph, need, outcome, rule, *more.items())
        logs.record(b'%s, "request_id": "%s"' % (decision, notes.id))
        if self._metrics:
            self._metrics.decision(need.action if need else None, outcome)

    def _challenge(self, exchange: Exchange, why: str | None) -> Refusal:
        token = exchange.token
        parameters = ['realm="omnigraph"', *(['error="invalid_token"'] if token else [])]
        if self._link.opened["issuers"]:
            metadata = "/".join((origin_of(exchange), *METADATA_PATH))
            parameters.append(f'resource_metadata="{metadata}"')
        message = "invalid bearer token" if token else "missing bearer token"
        if why:
            message += f": {why}"
        return Refusal(401, message, ("www-authenticate", f"Bearer {', '.join(parameters)}"))


@functools.lru_cache(32)
def _decision(
    actor: str | None,
    graph: str | None,
    need: Need | None,
    outcome: str,
    rule: str | None,
    *more: tuple[str, str | None],
) -> bytes:
    """A busy caller's decisions are the same, but for their time and their id."""
    action, branch, target = need or (None, None, None)
    return logs.members(
        event="decision",
        actor=actor,
        action=action,
        graph=graph,
        branch=branch,
        target_branch=target,
        outcome=outcome,
        rule=rule,
        **dict(more),
    )


@functools.lru_cache(32)
def _actor_header(actor: str) -> Header:
    return b"x-omnigraph-actor", quote(actor, safe=_ACTOR_SAFE).encode()


def _why(actor: str, need: Need, rule: str | None) -> str:
    if rule == "default-deny":
        return f"'{need.action}' is denied: with no policy, default-deny allows only 'read'"
    if rule == "no-policy":
        return f"'{need.action}' is denied: the graph has no policy"
    if rule == "no-server-policy":
        return f"'{need.action}' is denied: it needs a server policy"
    branch = need.target or need.branch
    return (
        f"policy denies '{need.action}'"
        + (f" on branch '{branch}'" if branch else "")
        + f" to '{actor}'"
    )
