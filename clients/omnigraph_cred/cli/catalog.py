"""`graphs` and `queries`: what is there."""

from __future__ import annotations

import click

from omnigraph_cred import _report
from omnigraph_cred.cli import completion, targets
from omnigraph_cred.console import base
from omnigraph_credd.wire import op


@base.command("omnigraph-cred graphs", "omnigraph-cred graphs prod --json")
@click.argument(
    "name", metavar="[SERVER]", required=False, shell_complete=base.completes("servers")
)
@targets.target_options
def graphs(name: str | None, target: op.TargetFields) -> None:
    """List a server's graphs, each as you would give it to --graph."""
    from omnigraph_cred.sending import lists
    from omnigraph_cred.sending.request_adapter import RequestAdapter

    target["server"] = base.one_of(name, target["server"], "the argument and --server")
    adapter = RequestAdapter(target)
    server, found = adapter.located["server"], lists.graphs_at(adapter)
    names = [f"{server}/{graph.graph_id}" if server else graph.graph_id for graph in found]
    rows = [
        {"name": name, "graph_id": graph.graph_id, "uri": graph.uri}
        for name, graph in zip(names, found, strict=True)
    ]
    base.report({"server": server, "graphs": rows}, *names)
    if not names:
        _report.remark("The server has no graphs.")


@base.command("omnigraph-cred queries prod/kb")
@click.argument("name", metavar="[GRAPH]", required=False, shell_complete=completion.graphs)
@targets.target_options
def queries(name: str | None, target: op.TargetFields) -> None:
    """List a graph's stored queries, with their parameters.

    KIND is the command that runs it. A parameter with a ? may be left out.
    """
    import msgspec

    from omnigraph_cred.sending import lists
    from omnigraph_cred.sending.request_adapter import RequestAdapter

    target["graph"] = base.one_of(name, target["graph"], "the argument and --graph")
    found = lists.queries_at(RequestAdapter(target))
    headers = ["QUERY", "KIND", "PARAMETERS"]
    if any(query.description for query in found):
        headers.append("DESCRIPTION")
    rows = []
    for query in found:
        kind = "mutate" if query.mutation else "query"
        parameters = ", ".join(map(str, query.params)) or None
        rows.append((query.name, kind, parameters, query.description)[: len(headers)])
    result = {"queries": msgspec.to_builtins(found)}
    base.report_table(result, headers, rows, "The graph has no stored queries.")
