"""All that is checked before a gate listens."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import click

from omnigraph_cred import _tls
from omnigraph_cred.gate import server_tls
from omnigraph_cred.gate.link import open_gate
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.gate.plan import Plan
from omnigraph_cred.gate.upstream_source import credential_source, first_graph_url, upstream_of
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.http_server import split_address
from omnigraph_credd.conventions.proxies import is_loopback
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError


class Start:
    def __init__(self, options: GateOptions, warn: Callable[[str], None]) -> None:
        _check_options(options)
        self.pems = server_tls.read(options["tls_cert"], options["tls_key"])
        settings: op.GateSettings = {
            "upstream": options["upstream"],
            "config": options["config"],
            "graph": options["graph"],
            "cluster": options["cluster"],
            "unauthenticated": options["unauthenticated"],
            "flat_upstream": options["flat_upstream"],
            "actor_tokens": options["actor_tokens"],
            "upstream_decides": options["upstream_decides"],
            "no_reads_without_policy": options["no_reads_without_policy"],
        }
        self.link = open_gate(settings, warn)
        self.plan: Plan = {
            "settings": settings,
            "bind": options["bind"] or self.link.opened["bind"],
            "tls_cert": options["tls_cert"],
            "tls_key": options["tls_key"],
            "forward_static": options["forward_static_tokens"],
            "has_metrics": options["metrics_bind"] is not None,
            "workers": options["workers"],
        }
        self._check_addresses(options["metrics_bind"], warn)
        check_upstream(self.plan, self.link.opened, warn)

    def _check_addresses(self, metrics_bind: str | None, warn: Callable[[str], None]) -> None:
        bind = self.plan["bind"]
        host, _ = split_address(bind)
        if metrics_bind:
            split_address(metrics_bind)
        if bind == metrics_bind and not bind.endswith(":0"):
            raise _same_address(bind)
        if not (self.pems or is_loopback(host)):
            warn(f"{bind} is served without TLS; put a proxy that adds it in front")


def check_upstream(plan: Plan, opened: op.GateOpenReply, warn: Callable[[str], None]) -> None:
    """At the start, and at each reload. Blocks."""
    if upstream_of(opened)["root"].split("/")[2] == plan["bind"]:
        raise _same_address(plan["bind"])
    url = first_graph_url(opened)
    with contextlib.closing(credential_source(plan["settings"], opened, warn)) as source:
        try:
            credential = source.ask(url, None)
        except Refusal:
            raise CredError(
                "ambiguous",
                f"{url} belongs to another declared server",
                "name that one as --upstream",
            ) from None
    _tls.context_for(credential)


def _same_address(bind: str) -> CredError:
    message = f"{bind} is also the upstream's or the metrics' address"
    return CredError("usage", message, "give each an address of its own")


def _check_options(options: GateOptions) -> None:
    if "" in options.values():
        raise click.UsageError("an option's value is empty")
    if options["actor_tokens"] and options["forward_static_tokens"]:
        raise click.UsageError("--actor-tokens takes the place of --forward-static-tokens")
    if (options["tls_cert"] is None) != (options["tls_key"] is None):
        raise click.UsageError("--tls-cert and --tls-key go together")
