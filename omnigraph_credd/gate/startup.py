"""From a gate's flags to an authorizer that follows the files, or the cluster, that they name."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from omnigraph_credd.config import checkout
from omnigraph_credd.config.loader import PROJECT_VARIABLE, Loader
from omnigraph_credd.config.model import ServeAuth
from omnigraph_credd.conventions.variables import is_on
from omnigraph_credd.gate.authorizer import Authorizer
from omnigraph_credd.gate.aws import Aws
from omnigraph_credd.gate.bundles.sync import BundleSync
from omnigraph_credd.gate.graph_urls import GraphUrls
from omnigraph_credd.gate.identity import actor_list, public_issuers, static, token_list
from omnigraph_credd.gate.identity.key_cache import FetchedKeys, Keys, OfflineKeys
from omnigraph_credd.gate.identity.oidc import OidcVerifier, Trusted
from omnigraph_credd.gate.policy.from_cluster import ClusterReader
from omnigraph_credd.gate.policy.from_config import ConfigReader, Served
from omnigraph_credd.gate.reloading import AWS_POLL_SECONDS, POLL_SECONDS, Health, Reloaded
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.resolve.model import Target
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import GateOpen


def check_flags(request: GateOpen) -> None:
    if request.cluster and (request.config or request.graph):
        raise CredError(
            "usage",
            "--cluster cannot go with --config or --graph",
            "the cluster says what is served",
        )
    if request.upstream_decides and not request.actor_tokens:
        raise CredError(
            "usage",
            "--upstream-decides needs --actor-tokens, or the upstream could not tell actors apart",
            "give it the file that has the upstream's tokens",
        )
    if request.upstream_decides and (request.graph or request.flat_upstream):
        raise CredError(
            "usage",
            "--upstream-decides cannot go with --graph or --flat-upstream",
            "leave that out: every path is passed on as it is",
        )
    if request.upstream_decides and request.no_reads_without_policy:
        raise CredError(
            "usage",
            "--upstream-decides cannot go with --no-reads-without-policy",
            "leave that out: only the upstream's own policy counts",
        )


@dataclass(frozen=True, slots=True)
class Startup:
    request: GateOpen
    auth: ServeAuth
    loader: Loader
    aws: Aws
    clock: Clock
    caller: Caller

    async def live_authorizer(self, routes: GraphUrls) -> Authorizer:
        request = self.request
        reader = await self._reader(routes.upstream)
        served = await reader.read()
        routes.urls(served)
        if not (request.config or self.caller.variable(PROJECT_VARIABLE)):
            self._confine_token_files()
        authorizer = await self._authorizer(served)
        authorizer.health.versions.digests = authorizer.digests
        authorizer.health.versions.note_changes()
        if request.upstream_decides:
            if request.earlier:
                authorizer.check_has_same_file(request.earlier)
            return authorizer  # No policy applies, so there is none to follow or to lose.
        if request.earlier:
            authorizer.check_not_looser_than(request.earlier)

        async def read_again() -> Served:
            accepted = authorizer.accept(await reader.read())
            routes.urls(accepted)
            return accepted

        is_remote = isinstance(reader, ClusterReader) and reader.is_remote
        seconds = AWS_POLL_SECONDS if is_remote else POLL_SECONDS
        authorizer.live.follow(read_again, seconds, "policy", authorizer.health)
        return authorizer

    async def _reader(self, upstream: Target | None) -> ClusterReader | ConfigReader:
        if self.request.cluster:
            return await ClusterReader.open(self.request.cluster, self.caller, self.aws)
        unnamed = (upstream and upstream.graph_id) or "default"
        return ConfigReader(self.loader, self.caller, self.request, unnamed)

    def _confine_token_files(self) -> None:
        """Their content goes to an issuer, so a file that was only found may not name a user's."""
        for issuer in self.auth.oidc:
            if issuer.token_file:
                try:
                    checkout.confine(issuer.token_file, issuer.origin, self.loader.home)
                except CredError as error:
                    hint = "if you trust this file with that token, name it with --config"
                    raise CredError(error.code, f"{error.message}, as token_file", hint) from None

    async def _authorizer(self, served: Served) -> Authorizer:
        """Refuses a gate that could not tell its callers apart."""
        request, auth, caller = self.request, self.auth, self.caller
        health = Health()
        authorizer = Authorizer(
            Reloaded(served),
            health,
            forwards_static_tokens=request.forward_static_tokens,
            upstream_decides=request.upstream_decides,
            no_reads_without_policy=request.no_reads_without_policy,
        )
        may_be_open = request.unauthenticated or is_on(caller.variable("OMNIGRAPH_UNAUTHENTICATED"))
        state, network = self.loader.home / "state", Network.of(caller)
        if auth.takes_static_tokens:
            authorizer.static = await static.StaticVerifier.open(
                caller, self.aws, self.clock, health
            )
        elif any(map(caller.variable, static.SOURCES)):
            health.warn("static tokens are set, but serve.auth turns them off")
        uses_oidc = bool(auth.issuers_in_use)
        # Where people sign in, the last service may well have been removed.
        if authorizer.static and not uses_oidc:
            token_list.check_not_empty(authorizer.static.tokens.value, authorizer.static.source)
        if auth.oidc and not uses_oidc:
            health.warn("serve.auth.oidc is unused; set serve.auth.mode to oidc or hybrid")
        if not (authorizer.static or uses_oidc):
            _check_open(bool(served.policies or auth.control_plane), may_be_open, request, auth)
            health.warn("open: anyone who can reach this gate may do anything")
            return authorizer
        if may_be_open:
            health.warn("--unauthenticated is ignored, because tokens or an issuer are configured")
        if request.actor_tokens:
            path = caller.path(request.actor_tokens)
            authorizer.actor_tokens = await token_list.follow(path, lambda tokens: tokens, health)
            token_list.check_not_empty(authorizer.actor_tokens.value, path)
        if auth.denied_actors_path:
            authorizer.deny_list = await actor_list.follow_deny_list(
                auth.denied_actors_path, auth.actor_prefixes, health
            )
        if auth.control_plane:
            issuers = [issuer.issuer for issuer in auth.oidc]
            authorizer.sync = BundleSync(
                auth.control_plane, issuers, authorizer.live, state, network, health
            )
            await authorizer.sync.start()
        if authorizer.static and "" in auth.actor_prefixes:
            health.warn("with no actor_prefix, a subject named like a static actor is that actor")
        if uses_oidc:
            _check_public_issuers(authorizer, auth)
            authorizer.oidc = await self._open_oidc(authorizer, state, network)
        _warn_of_policies(authorizer)
        return authorizer

    async def _open_oidc(
        self, authorizer: Authorizer, state: Path, network: Network
    ) -> OidcVerifier:
        health, trusted = authorizer.health, []
        for issuer in self.auth.oidc:
            keys: Keys
            if issuer.jwks_offline_path and not issuer.jwks_uri:
                keys = await OfflineKeys.open(issuer.jwks_offline_path, health)
            else:

                def needed(name: str = issuer.issuer) -> bool:
                    return not (authorizer.bundle and authorizer.bundle.keys_of(name))

                keys = FetchedKeys(issuer, state, network, self.clock, health)
                await keys.start(needed)
            listed = issuer.allowed_actors_path
            allowlist = await actor_list.follow_allowlist(listed, health) if listed else None
            trusted.append(Trusted(issuer, keys, allowlist))
        return OidcVerifier(
            trusted, lambda: authorizer.bundle, authorizer.keeps_strangers_out, self.clock
        )


def _check_public_issuers(authorizer: Authorizer, auth: ServeAuth) -> None:
    has_common_allowlist = authorizer.bundle is not None and authorizer.bundle.allowlist is not None
    if has_common_allowlist or authorizer.keeps_strangers_out():
        return
    for issuer in auth.oidc:
        if not issuer.allowed_actors_path:
            public_issuers.check(issuer, authorizer.health)


def _warn_of_policies(authorizer: Authorizer) -> None:
    served, health = authorizer.served, authorizer.health
    if not authorizer.upstream_decides:
        for warning in {each for policy in served.policies.values() for each in policy.warnings}:
            health.warn(warning)
        for note in authorizer.notes_on_missing_policies():
            health.warn(note)
    elif served.named or authorizer.policies():
        health.warn(
            "--upstream-decides: the gate applies no policy, and passes on every graph; "
            "only the upstream's own policy counts"
        )


def _check_open(has_policy: bool, may_be_open: bool, request: GateOpen, auth: ServeAuth) -> None:
    tokens = "set OMNIGRAPH_SERVER_BEARER_TOKENS_FILE, or configure serve.auth"
    if has_policy:
        raise CredError(
            "bad_config", "there is a policy, but no token or issuer to tell actors apart", tokens
        )
    for what, is_set in (
        ("--actor-tokens", request.actor_tokens),
        ("--no-reads-without-policy", request.no_reads_without_policy),
        ("denied_actors_path", auth.denied_actors_path),
    ):
        if is_set:
            message = f"{what} needs a token or issuer to tell actors apart"
            raise CredError("bad_config", message, tokens)
    if not may_be_open:
        raise CredError(
            "bad_config",
            "there is no token or issuer, so anyone could do anything",
            f"{tokens}; or pass --unauthenticated",
        )
