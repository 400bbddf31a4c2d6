"""`use`, and the sentence that says what the default is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from omnigraph_cred.cli import completion
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example, json_option
from omnigraph_credd.wire import op

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import DefaultFields

_WHY = {
    "variable": "set by OMNIGRAPH_SERVER or OMNIGRAPH_PROFILE",
    "project": "set by the project file",
    "use": "chosen with `use`",
    "config": "set in your config",
    "only_server": "your only server",
}


def name_of(default: DefaultFields) -> str:
    server, graph = default["server"], default["graph"]
    if server:
        return f"{server}/{graph}" if graph else server
    return default["url"] or f"the embedded graph {graph or 'of defaults.store'}"


def describe(default: DefaultFields | None) -> str:
    if default is None:
        return "There is no default. To choose one, run: omnigraph-cred use SERVER"
    return f"The default is {name_of(default)} ({_WHY[default['source']]})."


@click.command(
    epilog=example("omnigraph-cred use prod", "omnigraph-cred use prod/kb", "omnigraph-cred use")
)
@click.argument(
    "graph", metavar="[SERVER|GRAPH]", required=False, shell_complete=completion.servers_and_graphs
)
@click.option("--clear", is_flag=True, help="Forget the choice.")
@base.config_option
@json_option
def use(graph: str | None, clear: bool, config: str | None) -> None:
    """Choose the default server or graph, or show it.

    If two servers have one URL, the chosen one's login is used for that URL.
    """
    if graph is None and not clear:
        shown = daemon().call(op.Default, config=config)
        base.report(shown, describe(shown["default"]))
        return
    if clear == bool(graph):
        raise click.UsageError("give a server, a graph or --clear, and only one")
    result = daemon().call(op.Use, graph=graph or None, config=config)
    if clear:
        base.report(result, "Cleared the active graph.")
    else:
        base.report(result, f"Now using {result['graph'] or result['server']}.")
