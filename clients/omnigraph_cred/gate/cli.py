"""`omnigraph-gate`."""

from __future__ import annotations

import functools
from typing import Unpack

import click

from omnigraph_cred import _report
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example
from omnigraph_cred.gate import (
    actor_commands,
    bundle_commands,
    init_command,
    log_command,
    policy_commands,
)
from omnigraph_cred.gate.options import GateOptions, ServedOptions
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_what_is_served = base.together(
    base.config_option,
    click.option("--graph", metavar="GRAPH", help="Serve only this graph of the config."),
    click.option("--cluster", metavar="DIR|s3://…", help="Serve a cluster's applied revision."),
    click.option(
        "--actor-tokens",
        metavar="FILE",
        type=base.PATH,
        help="Send each request upstream with its actor's token from this list.",
    ),
    click.option(
        "--upstream-decides",
        is_flag=True,
        help="With --actor-tokens: only authenticate, and pass every route on.",
    ),
    click.option(
        "--no-reads-without-policy",
        is_flag=True,
        help="On a graph that has no policy, deny reads too.",
    ),
)

_gate_options = base.together(
    click.option(
        "--upstream", required=True, metavar="NAME|URL", help="The server behind the gate."
    ),
    click.option(
        "--bind", metavar="HOST:PORT", help="Default: OMNIGRAPH_BIND, serve.bind, 127.0.0.1:8080."
    ),
    _what_is_served,
    click.option(
        "--unauthenticated", is_flag=True, help="With no tokens and no policy, let everyone in."
    ),
    click.option(
        "--flat-upstream", is_flag=True, help="The upstream serves one graph, with no /graphs/<id>."
    ),
    click.option(
        "--forward-static-tokens",
        is_flag=True,
        help="Send a caller's static token upstream, not the gate's.",
    ),
    click.option(
        "--tls-cert",
        metavar="FILE",
        type=base.PATH,
        help="Serve HTTPS with this certificate chain.",
    ),
    click.option("--tls-key", metavar="FILE", type=base.PATH, help="Its private key."),
    click.option(
        "--metrics-bind", metavar="HOST:PORT", help="Serve Prometheus metrics there, at /metrics."
    ),
    click.option(
        "--workers",
        metavar="N",
        type=click.IntRange(1, 64),
        default=1,
        help="Serve with this many processes, to use that many cores. Default: 1.",
    ),
    click.option(
        "--trusted-proxy",
        "trusted_proxies",
        metavar="ADDRESS[/BITS]",
        multiple=True,
        help="Believe this proxy's X-Forwarded-For. May be repeated.",
    ),
    click.option(
        "--allow-origin",
        "allowed_origins",
        metavar="ORIGIN",
        multiple=True,
        help="Let this site's pages call the gate (CORS). May be repeated.",
    ),
    click.option(
        "--look-up-commits",
        is_flag=True,
        help="For the log, ask the upstream for a write's commit if its answer names none.",
    ),
)


@click.group(
    epilog=example("omnigraph-gate serve --upstream http://127.0.0.1:9000 --config omnigraph.yaml")
)
@base.version_option
def cli() -> None:
    """Authenticate, authorize and admit requests in front of an OmniGraph server."""


@cli.command(
    epilog=example(
        "OMNIGRAPH_SERVER_BEARER_TOKENS_FILE=tokens.json omnigraph-gate serve --upstream backend"
    )
)
@_gate_options
def serve(**options: Unpack[GateOptions]) -> None:
    """Run the gate until SIGTERM or SIGINT. It logs JSON Lines to standard error.

    SIGHUP has it read its config and its certificate again, without dropping a request.
    """
    import trio

    from omnigraph_cred.gate import server_tls
    from omnigraph_cred.gate.leader import Leader
    from omnigraph_cred.gate.start import Start
    from omnigraph_cred.relay import logs
    from omnigraph_cred.relay.http_server import HttpServer

    start = Start(options, functools.lru_cache(64)(logs.warn))
    metrics = None
    if options["metrics_bind"]:
        from omnigraph_cred.gate.metrics import Metrics

        metrics = Metrics(options["metrics_bind"])
    tls = server_tls.context_for(start.pems)
    http_server = HttpServer(start.bind, tls, processes=options["workers"])
    trio.run(Leader(start, http_server, metrics).run)


@base.command("omnigraph-gate check --upstream backend --config omnigraph.yaml", group=cli)
@_gate_options
def check(**options: Unpack[GateOptions]) -> None:
    """Do all that `serve` does at its start, without listening.

    It also asks the upstream for each graph, and fails if the upstream has none of them.
    """
    from omnigraph_cred.gate.graph_check import check_graphs
    from omnigraph_cred.gate.start import Start

    start = Start(options, _report.warn)
    if not options["upstream_decides"]:
        check_graphs(options, start.link, _report.warn)
    opened: op.GateOpenReply = {**start.link.opened, "bind": start.bind}
    opened.pop("gate", None)  # It ends with this command, so nothing could join it.
    lines = [f"Read {opened['source']}"] if opened["source"] else []
    lines += [f"Static tokens: {opened['tokens']}"] if opened["tokens"] else []
    lines += [f"Issuer: {issuer}" for issuer in opened["issuers"]]
    lines += [f"Actor tokens: {opened['actor_tokens']}"] if options["actor_tokens"] else []
    if options["upstream_decides"]:
        lines.append(f"Every route is passed to {options['upstream']}, which decides.")
    else:
        graphs = opened["graphs"].items()
        lines += [f"Graph {name}: {graph['state']}, at {graph['url']}" for name, graph in graphs]
    base.report(opened, *lines, f"The gate would listen on {opened['bind']}.")


@base.command("omnigraph-cred token work | omnigraph-gate explain", group=cli)
@click.option("--upstream", metavar="NAME|URL", help="The server behind the gate.")
@_what_is_served
def explain(upstream: str | None, **served: Unpack[ServedOptions]) -> None:
    """Say which check a token fails, or whom it names.

    The token comes from standard input. Give the options and variables that the gate has.
    """
    from omnigraph_cred.gate.link import check_no_reads

    token = base.read_secret("Token")
    opened = daemon().call(op.GateOpen, upstream=upstream, **served)
    check_no_reads(opened, served["no_reads_without_policy"])
    result = daemon().call(op.GateExplain, token=token)
    if result["accepted"]:
        base.report(result, *_lines(result, has_policies=not served["upstream_decides"]))
        return
    base.report(result, f"Refused: {result['message']}")
    raise CredError("untrusted", "the gate would refuse this token", result["hint"])


def _lines(result: op.TokenAccepted, *, has_policies: bool) -> list[str]:
    lines = [f"Actor: {result['actor']}", f"Groups: {', '.join(result['groups']) or 'none'}"]
    if has_policies and not result["is_actor_named"]:
        lines.append(f"No policy names the actor {result['actor']}.")
    if has_policies and result["unnamed_groups"]:
        lines.append(f"No policy names these groups: {', '.join(result['unnamed_groups'])}")
    return lines + [f"Note: {note}" for note in result["notes"]]


for _command in (
    init_command.init,
    actor_commands.actors,
    log_command.log,
    policy_commands.policy,
    bundle_commands.bundle,
    base.completion_command("omnigraph-gate"),
):
    cli.add_command(_command)


def main() -> int:
    return _report.leave(_report.guarded(lambda: base.invoke(cli, "omnigraph-gate")))
