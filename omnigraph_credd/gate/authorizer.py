"""One gate's verifiers and policies, and the table of states that they make.

verifier  policy               state
none      none                 refused, unless asked for by name: then open
none      some                 refused
some      none for this graph  default-deny: `read` passes, unless a flag forbids it too
some      some                 Cedar decides

Policies and graphs change while a gate runs, but no change moves a graph up this table. That holds
for a change to the files (`accept`), for a new bundle (`policy`), and across a restart of the
daemon (`check_not_looser_than`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from omnigraph_credd.conventions.needs import DENY_LIST, NO_ACTOR_TOKEN, Need
from omnigraph_credd.conventions.releases import CATALOG_GRAPH, SERVER_ACTIONS
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.secret import MAX_TOKEN, Secret
from omnigraph_credd.gate.bundles.bundle import Bundle
from omnigraph_credd.gate.bundles.sync import BundleSync
from omnigraph_credd.gate.identity import static
from omnigraph_credd.gate.identity.actor_list import DenyList
from omnigraph_credd.gate.identity.base import Identity, Rejected, TokenVerifier
from omnigraph_credd.gate.identity.oidc import OidcVerifier
from omnigraph_credd.gate.identity.token_list import ActorTokens
from omnigraph_credd.gate.policy.from_config import SERVER_SCOPE, Served, graph_scope, scopes_of
from omnigraph_credd.gate.policy.rules import Decision, Policy
from omnigraph_credd.gate.reloading import Digests, Health, Reloaded
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import EarlierGate, GraphState

ANONYMOUS = Identity("anonymous", "open")
_OTHER_FILE = "the gate's config file, or its list of graphs, has come or gone"
_STRICTNESS: dict[GraphState, int] = {"open": 0, "default-deny": 1, "policy": 2}


@dataclass(slots=True)
class Authorizer:
    live: Reloaded[Served]
    health: Health
    static: static.StaticVerifier | None = None
    oidc: OidcVerifier | None = None
    sync: BundleSync | None = None
    actor_tokens: Reloaded[ActorTokens] | None = None
    """If set, a request goes upstream with its actor's token, or not at all."""
    deny_list: Reloaded[DenyList] | None = None
    forwards_static_tokens: bool = False
    upstream_decides: bool = False
    no_reads_without_policy: bool = False

    @property
    def served(self) -> Served:
        return self.live.value

    @property
    def bundle(self) -> Bundle | None:
        return self.sync.current if self.sync else None

    def keeps_strangers_out(self) -> bool:
        """Whether an actor that no list or policy names gets nothing from any graph."""
        has_policies = all(self.policy(graph_scope(graph)) for graph in self.served.graphs)
        return self.actor_tokens is not None or self.no_reads_without_policy or has_policies

    def serves(self, graph: str) -> bool:
        """No config declares the catalog graph. It is served once it has a policy."""
        if graph == CATALOG_GRAPH and self.served.named and self.policy(graph_scope(graph)):
            return True
        return graph in self.served.graphs

    def accept(self, offered: Served) -> Served:
        """What is to be served after a change to the files. Raises if nothing may change."""
        before = self.served
        if (offered.source, offered.named) != (before.source, before.named):
            raise _not_applied(_OTHER_FILE)
        if not self.verifiers:
            if offered.policies:
                raise _not_applied("there is now a policy, but no token or issuer to go with it")
            return offered
        graphs = []
        for graph in offered.graphs:
            if offered.has_policy(graph):
                graphs.append(graph)
            elif before.has_policy(graph):
                raise _not_applied(f"'{graph}' would be left with no policy")
            elif graph in before.graphs or self.policy(graph_scope(graph)):
                graphs.append(graph)
        # A new graph that has no policy waits for one. It must not hold up a revocation.
        waiting = [graph for graph in offered.graphs if graph not in graphs]
        if waiting:
            problem = f"not served until there is a policy for it: {listing(waiting)}"
            if not graphs:
                raise _not_applied(problem)
            self.health.failed("new graphs", "policy", problem)
        else:
            self.health.recovered("new graphs")
        return replace(offered, graphs=graphs)

    def check_not_looser_than(self, earlier: EarlierGate) -> None:
        """A new one has read the files afresh, and an accident there must not loosen its gate."""
        for name in self.served.graphs:
            now, before = self.state(name), earlier["graphs"].get(name)
            if before:
                is_looser = _STRICTNESS[now] < _STRICTNESS[before["state"]]
            else:
                is_looser = now == "default-deny"  # As in `accept`, a new graph needs a policy.
            if is_looser:
                raise CredError(
                    "bad_config",
                    f"'{name}' would lose its policy or its tokens, or be served with no policy",
                    "mend the config or, if that is meant, restart the gate or the program",
                )
        self.check_has_same_file(earlier)

    def check_has_same_file(self, earlier: EarlierGate) -> None:
        """Without its own file, a gate would take `serve.auth` from another layer."""
        if earlier["source"] != self.served.source:
            raise _not_applied(_OTHER_FILE)

    @property
    def verifiers(self) -> list[TokenVerifier]:
        return [verifier for verifier in (self.static, self.oidc) if verifier]

    def identify(self, token: Secret | None) -> Identity:
        """Raises `Rejected`."""
        verifiers = self.verifiers
        if not verifiers:
            return ANONYMOUS
        if token is None or token.length > MAX_TOKEN:
            raise Rejected("no token", hint="give one of at most 64 KiB")
        for verifier in verifiers[:-1]:
            try:
                return verifier.verify(token)
            except Rejected as rejected:
                if rejected.actor:
                    raise
        return verifiers[-1].verify(token)

    def rule_that_shuts_out(self, who: Identity) -> str | None:
        """It comes before any policy, and holds whatever the request needs."""
        if self.deny_list and who.actor in self.deny_list.value:
            return DENY_LIST
        if self.actor_tokens and who.actor not in self.actor_tokens.value.current:
            return NO_ACTOR_TOKEN
        return None

    def upstream_tokens(self, who: Identity) -> list[Secret]:
        """Those that are to be tried in turn, in place of the gate's own."""
        if self.actor_tokens:
            return self.actor_tokens.value.of(who.actor)
        if self.forwards_static_tokens and self.static and who.kind == "static":
            return self.static.tokens.value.in_rotation.get(who.actor, [])
        return []

    def has_no_rights(self, who: Identity) -> bool:
        """Whether `decide` would deny it everything."""
        states = map(self.state, self.served.graphs)
        if not self.no_reads_without_policy and any(state != "policy" for state in states):
            return False
        return not any(policy.has_rule_for(who) for policy in self.policies().values())

    def policies(self) -> dict[str, Policy]:
        """Those in force, by scope."""
        scopes = sorted(scopes_of(self.served.graphs))
        return {scope: policy for scope in scopes if (policy := self.policy(scope))}

    def digests(self) -> Digests:
        """Of each list and policy that is in force."""
        digests: Digests = {}
        if self.static:
            digests["tokens", ""] = self.static.tokens.value.digest
        if self.actor_tokens:
            digests["actor_tokens", ""] = self.actor_tokens.value.digest
        if self.deny_list:
            digests["deny_list", ""] = self.deny_list.value.digest
        if self.oidc:
            for name, issuer in self.oidc.issuers.items():
                if allowlist := self.oidc.allowlist_of(issuer):
                    digests["allowlist", name] = allowlist.digest
        if not self.upstream_decides:
            digests |= {("policy", scope): each.digest for scope, each in self.policies().items()}
        return digests

    def decide(self, who: Identity, graph: str, need: Need) -> Decision:
        if need.action in SERVER_ACTIONS:
            policy = self.policy(SERVER_SCOPE)
            return policy.decide(who, need) if policy else Decision(False, "no-server-policy")
        if who is ANONYMOUS:
            return Decision(True, "open")
        policy = self.policy(graph_scope(graph))
        if policy:
            return policy.decide(who, need)
        if self.no_reads_without_policy:
            return Decision(False, "no-policy")
        return Decision(need.action == "read", "default-deny")

    def notes_on_missing_policies(self) -> list[str]:
        """For the operator, one for each graph that has none."""
        effect = (
            "every request to it is denied"
            if self.no_reads_without_policy
            else "every valid token may read all of it; give it a policy, "
            "or pass --no-reads-without-policy"
        )
        graphs = [graph for graph in self.served.graphs if self.state(graph) == "default-deny"]
        return [f"default-deny: '{graph}' has no policy, so {effect}" for graph in graphs]

    def policy(self, scope: str) -> Policy | None:
        """The bundle's, else the local one, else the last that an earlier bundle had."""
        bundle = self.bundle
        if bundle and scope in bundle.policies:
            return bundle.policies[scope]
        if scope in self.served.policies:
            return self.served.policies[scope]
        if scope == graph_scope(CATALOG_GRAPH) and CATALOG_GRAPH not in self.served.graphs:
            return None  # Without a policy it is not served at all, which is stricter still.
        return self.sync.kept.get(scope) if self.sync else None

    def state(self, graph: str) -> GraphState:
        if not self.verifiers:
            return "open"
        return "policy" if self.policy(graph_scope(graph)) else "default-deny"


def _not_applied(problem: str) -> CredError:
    return CredError("bad_config", problem, "mend that, or restart the gate")
