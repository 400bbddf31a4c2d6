"""One gate's verifiers and policies, and the table of states that they make.

verifier  policy               state
none      none                 refused, unless asked for by name: then open
none      some                 refused
some      none for this graph  default-deny: `read` passes, nothing else
some      some                 Cedar decides

Policies and graphs change while a gate runs, but no change moves a graph up this table.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from omnigraph_credd.access import static
from omnigraph_credd.access.aws import Aws
from omnigraph_credd.access.base import Health, Identity, Live, Rejected, Verifier
from omnigraph_credd.access.policy import Decision, Need, Policy
from omnigraph_credd.access.served import SERVER_SCOPE, Served, graph_scope
from omnigraph_credd.config.locate import listing
from omnigraph_credd.config.model import ServeAuth
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.host.secret import MAX_TOKEN, Secret
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.releases import CATALOG_GRAPH, SERVER_ACTIONS

if TYPE_CHECKING:
    from omnigraph_credd.access.bundle import Bundle
    from omnigraph_credd.access.oidc import OidcVerifier
    from omnigraph_credd.access.sync import BundleSync

ANONYMOUS = Identity("anonymous", "open")


def mode_of(auth: ServeAuth) -> str | None:
    if auth.mode or auth.bearer is None:
        return auth.mode or "static"
    if auth.bearer.enabled:
        return "hybrid" if auth.oidc else "static"
    return "oidc" if auth.oidc else None


@dataclass(slots=True)
class Guard:
    live: Live[Served]
    health: Health
    static: static.StaticVerifier | None = None
    oidc: OidcVerifier | None = None
    sync: BundleSync | None = None

    @property
    def served(self) -> Served:
        return self.live.value

    def serves(self, graph: str) -> bool:
        """No config declares the catalog graph. It is served once it has a policy."""
        if graph == CATALOG_GRAPH and self.served.named and self.policy(graph_scope(graph)):
            return True
        return graph in self.served.graphs

    def accept(self, offered: Served) -> Served:
        """What is to be served after a change to the files. Raises if nothing may change."""
        before = self.served
        if (offered.source, offered.named) != (before.source, before.named):
            raise _not_applied("the gate's config file, or its list of graphs, has come or gone")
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
        if waiting := [graph for graph in offered.graphs if graph not in graphs]:
            problem = f"not served until there is a policy for it: {listing(waiting)}"
            if not graphs:
                raise _not_applied(problem)
            self.health.failed("new graphs", "policy", problem)
        else:
            self.health.recovered("new graphs")
        return replace(offered, graphs=graphs)

    @property
    def verifiers(self) -> list[Verifier]:
        return [verifier for verifier in (self.static, self.oidc) if verifier]

    def identify(self, token: Secret | None) -> Identity:
        """Raises `Rejected`."""
        if not (verifiers := self.verifiers):
            return ANONYMOUS
        if token is None or len(token.value) > MAX_TOKEN:
            raise Rejected("no token")
        for verifier in verifiers[:-1]:
            try:
                return verifier.verify(token)
            except Rejected:
                continue
        return verifiers[-1].verify(token)

    def decide(self, who: Identity, graph: str, need: Need) -> Decision:
        if need.action in SERVER_ACTIONS:
            policy = self.policy(SERVER_SCOPE)
            return policy.decide(who, need) if policy else Decision(False, "no-server-policy")
        if who is ANONYMOUS:
            return Decision(True, "open")
        policy = self.policy(graph_scope(graph))
        return (
            policy.decide(who, need) if policy else Decision(need.action == "read", "default-deny")
        )

    def policy(self, scope: str) -> Policy | None:
        """A scope that the bundle leaves out keeps its local policy, and never falls to none."""
        bundle = self.sync.current if self.sync else None
        return (bundle.policies.get(scope) if bundle else None) or self.served.policies.get(scope)

    def state(self, graph: str) -> str:
        if not self.verifiers:
            return "open"
        return "policy" if self.policy(graph_scope(graph)) else "default-deny"


def _not_applied(problem: str) -> CredError:
    return CredError("bad_config", problem, "mend that, or restart the gate")


async def open_guard(
    served: Served,
    auth: ServeAuth,
    unauthenticated: bool,
    caller: Caller,
    aws: Aws,
    state: Path,
    clock: Clock,
) -> Guard:
    guard = Guard(Live(served), health := Health())
    mode = mode_of(auth)
    network = Network.of(caller)
    if mode in ("static", "hybrid"):
        guard.static = await static.StaticVerifier.open(caller, aws, health)
    elif any(map(caller.variable, static.SOURCES)):
        health.warn("static tokens are set, but serve.auth turns them off")
    uses_oidc = mode in ("oidc", "hybrid")
    if auth.oidc and not uses_oidc:
        health.warn("serve.auth.oidc is unused; set serve.auth.mode to oidc or hybrid")
    if not (guard.static or uses_oidc):
        _check_open(bool(served.policies or auth.control_plane), unauthenticated)
        health.warn("open: anyone who can reach this gate may do anything")
        return guard
    if unauthenticated:
        health.warn("--unauthenticated is ignored, because tokens or an issuer are configured")
    if auth.control_plane:
        from omnigraph_credd.access.sync import BundleSync

        issuers = [issuer.issuer for issuer in auth.oidc]
        guard.sync = BundleSync(auth.control_plane, issuers, guard.live, state, network, health)
        await guard.sync.start()
    if guard.static and uses_oidc and not all(issuer.actor_prefix for issuer in auth.oidc):
        health.warn("with no actor_prefix, a subject named like a static actor is that actor")
    if uses_oidc:
        guard.oidc = await _open_oidc(guard, auth, state, network, clock)
    for graph in served.graphs:
        if guard.state(graph) == "default-deny":
            health.warn(f"default-deny: '{graph}' has no policy, so only reads are allowed")
    return guard


def _check_open(has_policy: bool, unauthenticated: bool) -> None:
    tokens = "set OMNIGRAPH_SERVER_BEARER_TOKENS_FILE, or configure serve.auth"
    if has_policy:
        raise CredError(
            "bad_config", "there is a policy, but no token or issuer to tell actors apart", tokens
        )
    if not unauthenticated:
        raise CredError(
            "bad_config",
            "there is no token or issuer, so anyone could do anything",
            f"{tokens}; or pass --unauthenticated",
        )


async def _open_oidc(
    guard: Guard, auth: ServeAuth, state: Path, network: Network, clock: Clock
) -> OidcVerifier:
    from omnigraph_credd.access.keycache import FetchedKeys, Keys, OfflineKeys
    from omnigraph_credd.access.oidc import OidcVerifier, Trusted, read_allowlist

    health, sync, trusted = guard.health, guard.sync, []

    def bundle() -> Bundle | None:
        return sync.current if sync else None

    for issuer in auth.oidc:
        keys: Keys
        if issuer.jwks_offline_path and not issuer.jwks_uri:
            keys = await OfflineKeys.open(issuer.jwks_offline_path, health)
        else:

            def needed(name: str = issuer.issuer) -> bool:
                return not ((current := bundle()) and current.keys_of(name))

            keys = FetchedKeys(issuer, state, network, clock, health)
            await keys.start(needed)
        listed = issuer.allowed_actors_path
        allowlist = await Live.file(listed, read_allowlist, "allowlist", health) if listed else None
        trusted.append(Trusted(issuer, keys, allowlist))
    return OidcVerifier(trusted, bundle, clock)
