"""All that is checked before a gate listens."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import click

from omnigraph_cred import _tls
from omnigraph_cred.gate import server_tls
from omnigraph_cred.gate.client_address import ClientAddresses
from omnigraph_cred.gate.cors import Cors
from omnigraph_cred.gate.link import DaemonLink, open_gate
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.http_server import split_address
from omnigraph_credd.conventions.proxies import is_loopback
from omnigraph_credd.wire.errors import CredError


class Start:
    def __init__(self, options: GateOptions, warn: Callable[[str], None]) -> None:
        _check_options(options)
        self.options = options
        self.pems = server_tls.read(options["tls_cert"], options["tls_key"])
        self.link = open_gate(options, warn)
        self.bind = options["bind"] or self.link.opened["bind"]
        self._check_addresses(warn)
        check_upstream(options, self.link, self.bind, warn)

    def _check_addresses(self, warn: Callable[[str], None]) -> None:
        bind, metrics_bind = self.bind, self.options["metrics_bind"]
        host, _ = split_address(bind)
        if metrics_bind:
            split_address(metrics_bind)
        if bind == metrics_bind and not bind.endswith(":0"):
            raise _same_address(bind)
        if not (self.pems or is_loopback(host)):
            warn(f"{bind} is served without TLS; put a proxy that adds it in front")


def check_upstream(
    options: GateOptions, link: DaemonLink, bind: str, warn: Callable[[str], None]
) -> None:
    """At the start, and at each reload. Blocks."""
    if link.upstream["root"].split("/")[2] == bind:
        raise _same_address(bind)
    url = link.first_graph_url
    with contextlib.closing(link.credential_source(options, warn)) as source:
        try:
            credential = source.ask(url, None)
        except Refusal:
            raise CredError(
                "ambiguous",
                f"{url} belongs to another declared server",
                "name that one as --upstream",
            ) from None
    _tls.context_for(url, credential)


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
    ClientAddresses(options["trusted_proxies"])
    Cors(options["allowed_origins"])
