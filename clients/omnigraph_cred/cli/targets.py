"""The flags that pick a server, a graph and a branch."""

from __future__ import annotations

import functools
from typing import Any

import click

from omnigraph_cred import _report
from omnigraph_cred.cli import completion
from omnigraph_cred.console import base
from omnigraph_credd.wire import op

FORMATS = ("table", "kv", "csv", "jsonl", "json")


def target_options(command: base.F) -> base.F:
    """As `graph_options`, with `--target`, the deprecated name of `--graph`."""
    return click.option("--target", "old_graph", hidden=True)(graph_options(command))


def graph_options(command: base.F) -> base.F:
    """Adds the flags that pick a server or graph, and passes them on as one `target`."""

    @click.option(
        "--server", metavar="NAME|URL", shell_complete=base.completes("servers"), help="The server."
    )
    @click.option(
        "--graph",
        metavar="GRAPH",
        shell_complete=completion.graphs,
        help="A graph entry, SERVER/ID, or an id on the default server.",
    )
    @click.option(
        "--profile",
        metavar="NAME",
        shell_complete=base.completes("profiles"),
        help="A profile from the config.",
    )
    @base.config_option
    @functools.wraps(command)
    def with_target(
        *,
        server: str | None,
        graph: str | None,
        profile: str | None,
        config: str | None,
        old_graph: str | None = None,
        **rest: Any,
    ) -> Any:
        if old_graph is not None:
            _report.warn("--target is deprecated; use --graph")
        target: op.TargetFields = {
            "server": server,
            "graph": base.one_of(graph, old_graph, "--graph and --target"),
            "profile": profile,
            "config": config,
        }
        # These two come from `branch_options`, which not every command has.
        target["branch"] = rest.pop("branch", None)
        target["snapshot"] = rest.pop("snapshot", None)
        return command(target=target, **rest)

    return with_target  # type: ignore[return-value]


branch_options = base.together(
    click.option("--branch", metavar="NAME", help="Use this branch."),
    click.option("--snapshot", metavar="ID", help="Read this snapshot."),
)
pin_options = base.together(
    branch_options,
    click.option("--as", "actor", metavar="ACTOR", help="The actor to show. It is never sent."),
    click.option("--format", "output", type=click.Choice(FORMATS), help="The output format."),
)
