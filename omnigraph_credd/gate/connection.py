"""One connection's use of a gate: its verdicts, and the writes that it has had admitted."""

from __future__ import annotations

import contextlib
import itertools

from omnigraph_credd.conventions.gate_refusals import DENIED, NO_RULE
from omnigraph_credd.conventions.needs import DENY_LIST, Need
from omnigraph_credd.conventions.releases import SERVER_ACTIONS
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.gate.admission import Admission, Slot
from omnigraph_credd.gate.authorizer import ANONYMOUS, Authorizer
from omnigraph_credd.gate.identity.base import VERDICT_SECONDS, Identity, Rejected
from omnigraph_credd.gate.policy.rules import check_action
from omnigraph_credd.gate.shared import SharedGate, served_graphs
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


class GateConnection:
    """Close it when its connection ends."""

    def __init__(self, shared: SharedGate, admission: Admission) -> None:
        self._shared = shared
        self._authorizer = shared.authorizer
        self._routes = shared.routes
        self._admission = admission
        self._slots: dict[int, Slot] = {}
        self._slot_numbers = itertools.count(1)
        self._told: dict[str, ServedGraph] = {}
        self._told_for: tuple[object, object] = (None, None)
        self._changes_told: int | None = None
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
        authorizer = self._authorizer
        try:
            who = authorizer.identify(None if request.token is None else Secret(request.token))
        except Rejected as rejected:
            return _unauthenticated(rejected)
        reply: Decided = {"outcome": "allow", "actor": who.actor, "kind": who.kind, "rules": []}
        shut_out_by = authorizer.rule_that_shuts_out(who)
        if shut_out_by:
            reply.update({"outcome": "deny", "rule": shut_out_by})
            return reply
        graph = self._graph_meant_by(request) if request.needs else ""
        for fields in request.needs:
            need = Need(check_action(fields["action"]), fields.get("branch"), fields.get("target"))
            decision = authorizer.decide(who, graph, need)
            reply["rules"].append(decision.rule)
            reply["rule"] = decision.rule
            if not decision.allowed:
                reply["outcome"] = "deny"
                no_rule = NO_RULE if authorizer.has_no_rights(who) else None
                if causes := "; ".join(filter(None, (no_rule, who.why_no_groups))):
                    reply["message"] = causes
                break
        if reply["outcome"] == "allow" and request.admit is not None:
            self._admit(who.actor, request.admit, reply)
        lent = authorizer.upstream_tokens(who)
        if reply["outcome"] == "allow" and lent and self._routes.upstream:
            reply["upstream_token"], *earlier = (token.reveal() for token in lent)
            if earlier:
                reply["earlier_upstream_tokens"] = earlier
        if reply["outcome"] == "allow" and request.admit is None and not who.is_expiring:
            reply["holds_for"] = VERDICT_SECONDS
        if self._graphs_have_changed():
            reply["graphs"] = self._told
        return reply

    async def explain(self, pasted: Secret) -> TokenAccepted | TokenRefused:
        """For the gate's operator: the check that the token fails, or whom it names."""
        token = clean_token(pasted, "the token", "pipe it to standard input")
        authorizer = self._authorizer
        with contextlib.suppress(Rejected):
            return _accepted(authorizer, authorizer.identify(token))
        # After such a failure, a running gate would fetch the keys for its next request.
        for issuer in authorizer.oidc.issuers.values() if authorizer.oidc else ():
            with contextlib.suppress(CredError):
                await issuer.keys.fetch_again()
        try:
            return _accepted(authorizer, authorizer.identify(token))
        except Rejected as rejected:
            return _refused(rejected)

    def release(self, slot_number: int) -> None:
        slot = self._slots.pop(slot_number, None)
        if slot:
            self._admission.release(slot)

    def health(self) -> GateHealthReply:
        authorizer = self._authorizer
        bundle, versions = authorizer.bundle, authorizer.health.versions
        in_force, self._changes_told = versions.after(self._changes_told), versions.changes
        return {
            "in_force": in_force,
            "notices": authorizer.health.take_notices(),
            "failures": dict(authorizer.health.failures),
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
        graphs = self._authorizer.served.graphs
        if request.graph and self._authorizer.serves(request.graph):
            return request.graph
        is_for_server = all(need["action"] in SERVER_ACTIONS for need in request.needs)
        if request.graph is None and (len(graphs) == 1 or is_for_server):
            return graphs[0]
        raise CredError(
            "unknown_graph", f"name one of the served graphs: {listing(graphs)}", "give `graph`"
        )

    def _tell_graphs(self) -> ServedGraphs:
        """The client hands these back if it has to connect again, so it must know the latest."""
        served = served_graphs(self._authorizer, self._routes)
        self._told = served["graphs"]
        self._told_for = (self._authorizer.served, self._authorizer.bundle)
        return served

    def _graphs_have_changed(self) -> bool:
        served, bundle = self._told_for
        if served is self._authorizer.served and bundle is self._authorizer.bundle:
            return False
        before = self._told
        return self._tell_graphs()["graphs"] != before

    def _key_health(self) -> dict[str, KeyHealth]:
        oidc = self._authorizer.oidc
        if oidc is None:
            return {}
        return {
            name: {"age": issuer.keys.age(), "usable": oidc.keys_of(issuer) is not None}
            for name, issuer in oidc.issuers.items()
        }


def _unauthenticated(rejected: Rejected) -> Unauthenticated:
    reply: Unauthenticated = {"outcome": "unauthenticated", "reason": str(rejected)}
    if rejected.actor:
        reply["refused_actor"] = rejected.actor
    if rejected.claim and rejected.is_well_signed:
        reply["claim"] = rejected.claim
        reply["message"] = f"its '{rejected.claim}' claim {rejected.problem}"
    return reply


def _refused(rejected: Rejected) -> TokenRefused:
    message = str(rejected)
    if rejected.claim:
        message += f": its '{rejected.claim}' claim is {rejected.found}"
    return {"accepted": False, "claim": rejected.claim, "message": message, "hint": rejected.hint}


def _accepted(authorizer: Authorizer, who: Identity) -> TokenAccepted | TokenRefused:
    shut_out_by = authorizer.rule_that_shuts_out(who)
    if shut_out_by == DENY_LIST:
        return {
            "accepted": False,
            "claim": None,
            "message": f"its actor is {who.actor}, who {DENIED}",
            "hint": "to let them in again, use `omnigraph-gate actors add`",
        }
    if shut_out_by:
        return {
            "accepted": False,
            "claim": None,
            "message": f"its actor is {who.actor}, who has no token for the upstream",
            "hint": "add that actor to the file of --actor-tokens, or change `actor_claim`",
        }
    policies = authorizer.policies().values()
    named_groups = {group for policy in policies for group in policy.groups}
    return {
        "accepted": True,
        "actor": who.actor,
        "kind": who.kind,
        "groups": sorted(who.groups),
        "is_actor_named": any(who.actor in policy.actors for policy in policies),
        "unnamed_groups": sorted(who.groups - named_groups),
        "notes": _notes(authorizer, who, named_groups),
    }


def _notes(authorizer: Authorizer, who: Identity, named: set[str]) -> list[str]:
    if who is ANONYMOUS:
        return ["the gate is open, and looks at no token"]
    if authorizer.upstream_decides:
        return ["the upstream decides, by its own policy and by the actor alone"]
    notes = [who.why_no_groups] if who.why_no_groups else []
    for group in sorted(who.groups - named):
        last = group.rpartition("/")[2]
        if last in named:
            notes.append(
                f"a policy has the group {last}, but the token has {group}; write that in the "
                "policy or, in Keycloak's mapper, turn off 'Full group path'"
            )
    if who.kind == "oidc" and not who.groups and not who.why_no_groups:
        notes.append("groups come from `groups_claim`, which is unset or is not in this token")
    return notes + authorizer.notes_on_missing_policies()
