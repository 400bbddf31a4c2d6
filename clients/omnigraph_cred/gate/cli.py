"""`omnigraph-gate`."""

from __future__ import annotations

import functools
import gc
import ssl
from collections.abc import Callable
from typing import Any

import click

from omnigraph_cred import _report
from omnigraph_cred.cli import base
from omnigraph_cred.cli.base import example, json_option
from omnigraph_cred.gate import bundle_commands, policy_commands
from omnigraph_cred.stock.errors import Refusal
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.network import is_loopback
from omnigraph_credd.wire.service import allow_descriptors

_FILE = click.Path(readable=False)
_WANTED_DESCRIPTORS = 16384


@click.group(
    epilog=example("omnigraph-gate serve --upstream http://127.0.0.1:9000 --config omnigraph.yaml")
)
@base.version_option
def cli() -> None:
    """Authenticate, authorize and admit requests in front of an OmniGraph server."""


def _gate_options(command: Callable[..., None]) -> Callable[..., None]:
    options = (
        click.option(
            "--upstream", required=True, metavar="NAME|URL", help="The server behind the gate."
        ),
        click.option(
            "--bind",
            metavar="HOST:PORT",
            help="Default: OMNIGRAPH_BIND, serve.bind, 127.0.0.1:8080.",
        ),
        base.config_option,
        click.option("--graph", metavar="GRAPH", help="Serve only this graph of the config."),
        click.option("--cluster", metavar="DIR|s3://…", help="Serve a cluster's applied revision."),
        click.option(
            "--unauthenticated", is_flag=True, help="With no tokens and no policy, let everyone in."
        ),
        click.option(
            "--flat-upstream",
            is_flag=True,
            help="The upstream serves one graph, with no /graphs/<id>.",
        ),
        click.option(
            "--forward-static-tokens",
            is_flag=True,
            help="Send a caller's static token upstream, not the gate's.",
        ),
        click.option(
            "--tls-cert",
            metavar="FILE",
            type=_FILE,
            help="Serve HTTPS with this certificate chain.",
        ),
        click.option("--tls-key", metavar="FILE", type=_FILE, help="Its private key."),
        click.option(
            "--metrics-bind",
            metavar="HOST:PORT",
            help="Serve Prometheus metrics there, at /metrics.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


def _server_tls(cert: str | None, key: str | None) -> ssl.SSLContext | None:
    if cert is None and key is None:
        return None
    if cert is None or key is None:
        raise click.UsageError("--tls-cert and --tls-key go together")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise CredError(
            "bad_config",
            f"cannot load {cert} and {key}: {error.strerror}",
            "both must be PEM and belong together, and the key must not be encrypted",
        ) from None
    return context


class _Start:
    """All that is checked before the gate listens."""

    def __init__(self, options: Message, warn: Callable[[str], None]) -> None:
        from omnigraph_cred import _tls
        from omnigraph_cred.gate import gate, link
        from omnigraph_cred.relay import front

        if "" in options.values():
            raise click.UsageError("an option's value is empty")
        self.tls = _server_tls(options["tls_cert"], options["tls_key"])
        names = ("upstream", "config", "graph", "cluster", "unauthenticated", "flat_upstream")
        self.settings = {name: options[name] for name in names}
        self.link = link.Link(self.settings, warn)
        opened = self.link.opened
        self.bind: str = options["bind"] or opened["bind"]
        host, _ = front.split_address(self.bind)
        if options["metrics_bind"]:
            front.split_address(options["metrics_bind"])
        own = (options["metrics_bind"], opened["upstream"]["root"].split("/")[2])
        if self.bind in own and not self.bind.endswith(":0"):
            raise click.UsageError(f"{self.bind} is also the upstream's or the metrics' address")
        if not (self.tls or is_loopback(host)):
            warn(f"{self.bind} is served without TLS; put a proxy that adds it in front")
        url = next(iter(opened["graphs"].values()))["url"]
        try:
            _tls.context_for(gate.upstream_credentials(self.settings, opened, warn).fetch(url))
        except Refusal:
            raise CredError(
                "ambiguous",
                f"{url} belongs to another declared server",
                "name that one as --upstream",
            ) from None


@cli.command(
    epilog=example(
        "OMNIGRAPH_SERVER_BEARER_TOKENS_FILE=tokens.json omnigraph-gate serve --upstream stock"
    )
)
@_gate_options
def serve(**options: Any) -> None:
    """Run the gate until SIGTERM or SIGINT. It logs JSON Lines to standard error."""
    import trio

    from omnigraph_cred.gate.gate import Gate
    from omnigraph_cred.relay import logs
    from omnigraph_cred.relay.front import Front

    start = _Start(options, warn_once := functools.lru_cache(64)(logs.warn))
    metrics = metrics_front = None
    if options["metrics_bind"]:
        from omnigraph_cred.gate.metrics import Metrics

        metrics, metrics_front = Metrics(), Front(options["metrics_bind"])
    allow_descriptors(_WANTED_DESCRIPTORS)
    gate = Gate(
        start.settings,
        start.link,
        warn_once,
        forward_static=options["forward_static_tokens"],
        metrics=metrics,
    )
    gc.freeze()
    trio.run(gate.run, Front(start.bind, start.tls), metrics_front)


@cli.command(epilog=example("omnigraph-gate check --upstream stock --config omnigraph.yaml"))
@_gate_options
@json_option
def check(**options: Any) -> None:
    """Do all that `serve` does at its start, without listening."""
    start = _Start(options, _report.warn)
    opened: Message = {**start.link.opened, "bind": start.bind}
    lines = [f"Read {opened['source']}"] if opened["source"] else []
    lines += [f"Static tokens: {opened['tokens']}"] if opened["tokens"] else []
    lines += [f"Issuer: {issuer}" for issuer in opened["issuers"]]
    lines += [
        f"Graph {name}: {graph['state']}, at {graph['url']}"
        for name, graph in opened["graphs"].items()
    ]
    base.report(opened, *lines, f"The gate would listen on {start.bind}.")


for _command in (
    policy_commands.policy,
    bundle_commands.bundle,
    base.completion_command("omnigraph-gate"),
):
    cli.add_command(_command)


def main() -> int:
    return _report.guarded(lambda: base.invoke(cli, "omnigraph-gate"))
