"""What all the connections of one gate share: its authorizer, its limits and its upstream."""

from __future__ import annotations

import logging
import secrets

import trio

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.conventions.network import NETWORK_VARIABLES
from omnigraph_credd.conventions.releases import CATALOG_GRAPH
from omnigraph_credd.gate.admission import Limits
from omnigraph_credd.gate.authorizer import Authorizer
from omnigraph_credd.gate.aws import Aws
from omnigraph_credd.gate.graph_urls import GraphUrls
from omnigraph_credd.gate.identity import static
from omnigraph_credd.gate.startup import Startup, check_flags
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.resolve import targets
from omnigraph_credd.wire.errors import CredError, describe_bug
from omnigraph_credd.wire.messages import GateOpen, GateOpenReply, GateUpstream, ServedGraphs

log = logging.getLogger(__name__)

_DEFAULT_BIND = "127.0.0.1:8080"


class SharedGate:
    """Run `keep_current` for as long as it is used. It ends with the last of its connections."""

    def __init__(
        self,
        authorizer: Authorizer,
        routes: GraphUrls,
        limits: Limits,
        aws: Aws,
        description: GateOpenReply,
    ) -> None:
        self.authorizer = authorizer
        self.routes = routes
        self.limits = limits
        self.description = description
        """As it was when the gate was opened."""
        self.is_current = True
        """False once its lists are no longer kept current. It must not go on deciding then."""
        self._aws = aws
        self._connections = 0
        self._background = trio.CancelScope()

    @classmethod
    async def open(
        cls, request: GateOpen, loader: Loader, clock: Clock, caller: Caller
    ) -> SharedGate:
        check_flags(request)
        caller.file_use = "finished"
        caller.need(*static.SOURCES, *NETWORK_VARIABLES)
        uses_project = request.project and not request.cluster
        config = await loader.load_for(caller, request.config, with_project=uses_project)
        upstream = targets.for_gate(config, request.upstream, caller) if request.upstream else None
        if request.upstream_decides and upstream and upstream.graph_id:
            raise CredError(
                "usage",
                "--upstream-decides passes on every graph, but the upstream is one graph's URL",
                "give the server's own URL",
            )
        routes = GraphUrls(upstream, is_flat=request.flat_upstream)
        limits = Limits.of(caller)
        aws = Aws(caller)
        startup = Startup(request, config.settings.serve.auth, loader, aws, clock, caller)
        try:
            authorizer = await startup.live_authorizer(routes)
        finally:
            await aws.close()
        for notice in authorizer.health.take_notices():
            caller.warn(notice)
        bind = caller.variable("OMNIGRAPH_BIND") or config.settings.serve.bind or _DEFAULT_BIND
        return cls(
            authorizer, routes, limits, aws, _description(request, authorizer, routes, bind, caller)
        )

    async def keep_current(self) -> None:
        try:
            with self._background:
                async with trio.open_nursery() as nursery:
                    for job in self.authorizer.health.jobs:
                        nursery.start_soon(job)
                    await trio.sleep_forever()
        except Exception as error:
            log.error("a gate's background work failed: %s", describe_bug(error))
        finally:
            self.is_current = False
            await self._aws.close()

    def enter(self) -> None:
        self._connections += 1

    def leave(self) -> None:
        self._connections -= 1
        if not self._connections:
            self.is_current = False
            self._background.cancel()


def served_graphs(authorizer: Authorizer, routes: GraphUrls) -> ServedGraphs:
    urls = routes.urls(authorizer.served)
    return {
        "graphs": {
            name: {"url": url, "state": authorizer.state(name)} for name, url in urls.items()
        },
        "catalog": routes.catalog_url() if authorizer.serves(CATALOG_GRAPH) else None,
    }


def _description(
    request: GateOpen, authorizer: Authorizer, routes: GraphUrls, bind: str, caller: Caller
) -> GateOpenReply:
    upstream: GateUpstream | None = None
    if routes.upstream:
        upstream = {"server": routes.upstream.server_name, "root": str(routes.upstream.root)}
    served = served_graphs(authorizer, routes)
    description: GateOpenReply = {
        "graphs": served["graphs"],
        "catalog": served["catalog"],
        "gate": secrets.token_hex(16),
        "upstream": upstream,
        "source": authorizer.served.source,
        "open": not authorizer.verifiers,
        "tokens": authorizer.static.source if authorizer.static else None,
        "issuers": list(authorizer.oidc.issuers) if authorizer.oidc else [],
        "bind": bind,
    }
    for name, issuer in authorizer.oidc.issuers.items() if authorizer.oidc else ():
        if issuer.settings.client_id:
            description.setdefault("client_ids", {})[name] = issuer.settings.client_id
    if request.earlier:
        description["no_looser"] = True
    if authorizer.no_reads_without_policy:
        description["no_reads_without_policy"] = True
    if request.actor_tokens:
        description["actor_tokens"] = str(caller.path(request.actor_tokens))
        description["upstream_decides"] = request.upstream_decides
    return description
