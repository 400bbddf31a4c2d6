"""Makes a guard from `serve.auth`, or refuses a gate that could not tell its callers apart."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from omnigraph_credd.access import static, strangers, token_list
from omnigraph_credd.access.aws import Aws
from omnigraph_credd.access.base import Health, Live, mistyped_actors
from omnigraph_credd.access.guard import Guard
from omnigraph_credd.access.keycache import FetchedKeys, Keys, OfflineKeys
from omnigraph_credd.access.oidc import OidcVerifier, Trusted, read_allowlist
from omnigraph_credd.access.served import Served, scopes_of
from omnigraph_credd.access.sync import BundleSync
from omnigraph_credd.config.model import ServeAuth
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.wire.errors import CredError


def _mode_of(auth: ServeAuth) -> str | None:
    if auth.mode or auth.bearer is None:
        return auth.mode or "static"
    if auth.bearer.enabled:
        return "hybrid" if auth.oidc else "static"
    return "oidc" if auth.oidc else None


@dataclass(frozen=True, slots=True)
class Mode:
    """How a gate was asked to treat its callers."""

    may_be_open: bool
    actor_tokens: Path | None
    upstream_decides: bool


async def open_guard(
    served: Served,
    auth: ServeAuth,
    asked: Mode,
    caller: Caller,
    aws: Aws,
    state: Path,
    clock: Clock,
) -> Guard:
    health = Health()
    guard = Guard(Live(served), health, upstream_decides=asked.upstream_decides)
    mode = _mode_of(auth)
    network = Network.of(caller)
    if mode in ("static", "hybrid"):
        guard.static = await static.StaticVerifier.open(caller, aws, health)
    elif any(map(caller.variable, static.SOURCES)):
        health.warn("static tokens are set, but serve.auth turns them off")
    uses_oidc = mode in ("oidc", "hybrid")
    if auth.oidc and not uses_oidc:
        health.warn("serve.auth.oidc is unused; set serve.auth.mode to oidc or hybrid")
    if not (guard.static or uses_oidc):
        _check_open(bool(served.policies or auth.control_plane), asked)
        health.warn("open: anyone who can reach this gate may do anything")
        return guard
    if asked.may_be_open:
        health.warn("--unauthenticated is ignored, because tokens or an issuer are configured")
    if asked.actor_tokens:
        guard.actor_tokens = await token_list.follow(asked.actor_tokens, dict, health)
        token_list.check_not_empty(guard.actor_tokens.value, asked.actor_tokens)
    if auth.control_plane:
        issuers = [issuer.issuer for issuer in auth.oidc]
        guard.sync = BundleSync(auth.control_plane, issuers, guard.live, state, network, health)
        await guard.sync.start()
    if guard.static and uses_oidc and not all(issuer.actor_prefix for issuer in auth.oidc):
        health.warn("with no actor_prefix, a subject named like a static actor is that actor")
    if uses_oidc:
        _check_public_issuers(guard, auth)
        guard.oidc = await _open_oidc(guard, auth, state, network, clock)
    _warn_of_policies(guard)
    return guard


def _check_public_issuers(guard: Guard, auth: ServeAuth) -> None:
    has_common_allowlist = guard.bundle is not None and guard.bundle.allowlist is not None
    if has_common_allowlist or guard.keeps_strangers_out():
        return
    for issuer in auth.oidc:
        if not issuer.allowed_actors_path:
            strangers.check(issuer, guard.health)


def _warn_of_policies(guard: Guard) -> None:
    served, health = guard.served, guard.health
    if not guard.upstream_decides:
        for warning in {each for policy in served.policies.values() for each in policy.warnings}:
            health.warn(warning)
        for graph in served.graphs:
            if guard.state(graph) == "default-deny":
                health.warn(f"default-deny: '{graph}' has no policy, so only reads are allowed")
    elif served.named or any(map(guard.policy, scopes_of(served.graphs))):
        health.warn(
            "--upstream-decides: the gate applies no policy, and passes on every graph; "
            "only the upstream's own policy counts"
        )


def _check_open(has_policy: bool, asked: Mode) -> None:
    tokens = "set OMNIGRAPH_SERVER_BEARER_TOKENS_FILE, or configure serve.auth"
    if has_policy:
        raise CredError(
            "bad_config", "there is a policy, but no token or issuer to tell actors apart", tokens
        )
    if asked.actor_tokens:
        raise CredError(
            "bad_config", "--actor-tokens needs a token or issuer to tell actors apart", tokens
        )
    if not asked.may_be_open:
        raise CredError(
            "bad_config",
            "there is no token or issuer, so anyone could do anything",
            f"{tokens}; or pass --unauthenticated",
        )


async def _open_oidc(
    guard: Guard, auth: ServeAuth, state: Path, network: Network, clock: Clock
) -> OidcVerifier:
    health, trusted = guard.health, []
    for issuer in auth.oidc:
        keys: Keys
        if issuer.jwks_offline_path and not issuer.jwks_uri:
            keys = await OfflineKeys.open(issuer.jwks_offline_path, health)
        else:

            def needed(name: str = issuer.issuer) -> bool:
                return not (guard.bundle and guard.bundle.keys_of(name))

            keys = FetchedKeys(issuer, state, network, clock, health)
            await keys.start(needed)
        listed = issuer.allowed_actors_path
        allowlist = await _follow_allowlist(listed, health) if listed else None
        trusted.append(Trusted(issuer, keys, allowlist))
    return OidcVerifier(trusted, lambda: guard.bundle, guard.keeps_strangers_out, clock)


async def _follow_allowlist(path: Path, health: Health) -> Live[frozenset[str]]:
    def read(text: str) -> frozenset[str]:
        actors = read_allowlist(text)
        for slip in mistyped_actors(actors):
            health.warn(f"{path}: {slip}")
        return actors

    return await Live.file(path, read, "allowlist", health)
