"""One connection's use of a gate: its verdicts, and the writes that it has had admitted."""

from __future__ import annotations

import itertools

from omnigraph_credd.access.admission import Admission, Slot
from omnigraph_credd.access.base import VERDICT_SECONDS, Rejected
from omnigraph_credd.access.explain import explain
from omnigraph_credd.access.open_gate import OpenGate, served_graphs
from omnigraph_credd.access.policy import check_action
from omnigraph_credd.host.secret import Secret, clean_token
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    Decided,
    GateHealthReply,
    GateOpenReply,
    KeyHealth,
    ServedGraph,
    ServedGraphs,
    TokenAccepted,
    TokenRefused,
    Unauthenticated,
    Verify,
)
from omnigraph_credd.wire.needs import NO_ACTOR_TOKEN, Need
from omnigraph_credd.wire.releases import SERVER_ACTIONS
from omnigraph_credd.wire.text import listing


class Gate:
    """Close it when its connection ends."""

    def __init__(self, shared: OpenGate, admission: Admission) -> None:
        self._shared = shared
        self._guard = shared.guard
        self._routes = shared.routes
        self._admission = admission
        self._slots: dict[int, Slot] = {}
        self._slot_numbers = itertools.count(1)
        self._told: dict[str, ServedGraph] = {}
        self._told_for: tuple[object, object] = (None, None)
        shared.enter()

    @property
    def is_current(self) -> bool:
        return self._shared.is_current

    def describe(self) -> GateOpenReply:
        return {**self._shared.description, **self._tell_graphs()}

    def close(self) -> None:
        self._shared.leave()
        for number in list(self._slots):
            self.release(number)

    def verify(self, request: Verify) -> Unauthenticated | Decided:
        """It never yields, so no list, key set or bundle can change halfway through a decision."""
        guard = self._guard
        try:
            who = guard.identify(None if request.token is None else Secret(request.token))
        except Rejected as rejected:
            return _unauthenticated(rejected)
        reply: Decided = {"outcome": "allow", "actor": who.actor, "kind": who.kind, "rules": []}
        lent = guard.actor_tokens.value.get(who.actor) if guard.actor_tokens else None
        if guard.actor_tokens and lent is None:
            reply.update({"outcome": "deny", "rule": NO_ACTOR_TOKEN})
            return reply
        graph = self._graph_meant_by(request) if request.needs else ""
        for fields in request.needs:
            need = Need(check_action(fields["action"]), fields.get("branch"), fields.get("target"))
            decision = guard.decide(who, graph, need)
            reply["rules"].append(decision.rule)
            reply["rule"] = decision.rule
            if not decision.allowed:
                reply["outcome"] = "deny"
                if who.why_no_groups:
                    reply["message"] = who.why_no_groups
                break
        if reply["outcome"] == "allow" and request.admit is not None:
            self._admit(who.actor, request.admit, reply)
        if reply["outcome"] == "allow" and lent and self._routes.upstream:
            reply["upstream_token"] = lent.value
        if reply["outcome"] == "allow" and request.admit is None and not who.is_expiring:
            reply["holds_for"] = VERDICT_SECONDS
        if self._graphs_have_changed():
            reply["graphs"] = self._told
        return reply

    async def explain(self, pasted: Secret) -> TokenAccepted | TokenRefused:
        token = clean_token(pasted.value, "the token", "pipe it to standard input")
        return await explain(self._guard, token)

    def release(self, slot_number: int) -> None:
        slot = self._slots.pop(slot_number, None)
        if slot:
            self._admission.release(slot)

    def health(self) -> GateHealthReply:
        guard = self._guard
        bundle = guard.bundle
        return {
            "notices": guard.health.take_notices(),
            "failures": dict(guard.health.failures),
            "keys": self._key_health(),
            "bundle_serial": bundle.serial if bundle else None,
            **self._tell_graphs(),
        }

    def _admit(self, actor: str, size: int, reply: Decided) -> None:
        slot = self._admission.admit(actor, size, self._shared.limits)
        if slot is None:
            reply["outcome"] = "throttled"
            return
        reply["slot"] = next(self._slot_numbers)
        self._slots[reply["slot"]] = slot

    def _graph_meant_by(self, request: Verify) -> str:
        graphs = self._guard.served.graphs
        if request.graph and self._guard.serves(request.graph):
            return request.graph
        is_for_server = all(need["action"] in SERVER_ACTIONS for need in request.needs)
        if request.graph is None and (len(graphs) == 1 or is_for_server):
            return graphs[0]
        raise CredError(
            "unknown_graph", f"name one of the served graphs: {listing(graphs)}", "give `graph`"
        )

    def _tell_graphs(self) -> ServedGraphs:
        """The client hands these back if it has to connect again, so it must know the latest."""
        served = served_graphs(self._guard, self._routes)
        self._told = served["graphs"]
        self._told_for = (self._guard.served, self._guard.bundle)
        return served

    def _graphs_have_changed(self) -> bool:
        served, bundle = self._told_for
        if served is self._guard.served and bundle is self._guard.bundle:
            return False
        before = self._told
        return self._tell_graphs()["graphs"] != before

    def _key_health(self) -> dict[str, KeyHealth]:
        oidc = self._guard.oidc
        if oidc is None:
            return {}
        return {
            name: {"age": issuer.keys.age(), "usable": oidc.keys_of(issuer) is not None}
            for name, issuer in oidc.issuers.items()
        }


def _unauthenticated(rejected: Rejected) -> Unauthenticated:
    reply: Unauthenticated = {"outcome": "unauthenticated", "reason": str(rejected)}
    if rejected.claim and rejected.is_well_signed:
        reply["claim"] = rejected.claim
        reply["message"] = f"its '{rejected.claim}' claim {rejected.problem}"
    return reply
