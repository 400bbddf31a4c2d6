"""The options that the gate's commands share."""

from __future__ import annotations

from typing import TypedDict

import click

from omnigraph_cred.console import base


class GateOptions(TypedDict):
    upstream: str
    bind: str | None
    config: str | None
    graph: str | None
    cluster: str | None
    unauthenticated: bool
    flat_upstream: bool
    forward_static_tokens: bool
    actor_tokens: str | None
    upstream_decides: bool
    no_reads_without_policy: bool
    tls_cert: str | None
    tls_key: str | None
    metrics_bind: str | None
    workers: int


what_is_served = base.together(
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

of_a_gate = base.together(
    click.option(
        "--upstream", required=True, metavar="NAME|URL", help="The server behind the gate."
    ),
    click.option(
        "--bind",
        metavar="HOST:PORT",
        help="Default: OMNIGRAPH_BIND, serve.bind, 127.0.0.1:8080.",
    ),
    what_is_served,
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
        type=base.PATH,
        help="Serve HTTPS with this certificate chain.",
    ),
    click.option("--tls-key", metavar="FILE", type=base.PATH, help="Its private key."),
    click.option(
        "--metrics-bind",
        metavar="HOST:PORT",
        help="Serve Prometheus metrics there, at /metrics.",
    ),
    click.option(
        "--workers",
        metavar="N",
        type=click.IntRange(1, 64),
        default=1,
        help="Serve with this many processes, to use that many cores. Default: 1.",
    ),
)
