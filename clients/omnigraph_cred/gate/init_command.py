"""`omnigraph-gate init`."""

from __future__ import annotations

import shlex

import click

from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon
from omnigraph_credd.conventions.releases import CATALOG_GRAPH
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import read_endpoint
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_NAME_THEM = "name each graph with --graph"


@base.command(
    "omnigraph-gate init --upstream backend --issuer https://id.example.com/realms/team \\",
    "  --url https://graph.example.com --client-id omnigraph",
)
@click.option("--upstream", required=True, metavar="NAME|URL", help="The server behind the gate.")
@click.option("--issuer", required=True, metavar="URL", help="The identity provider.")
@click.option(
    "--url",
    metavar="URL",
    default="http://127.0.0.1:8080",
    show_default=True,
    help="Where people will reach the gate.",
)
@click.option("--client-id", metavar="ID", help="The client that `login` is to sign in as.")
@click.option("--audience", metavar="AUD", help="What a token must be for. Default: --url.")
@click.option("--actor-claim", metavar="CLAIM", help="The claim that names a person.")
@click.option("--groups-claim", metavar="CLAIM", help="The claim that lists their groups.")
@click.option("--ca-file", metavar="FILE", type=base.PATH, help="The issuer's private authority.")
@click.option(
    "--graph",
    "graphs",
    metavar="GRAPH",
    multiple=True,
    help="Serve this graph. May be repeated. Default: all that the upstream lists.",
)
@click.option("--dir", "folder", metavar="DIR", type=base.PATH, default=".", help="Write there.")
def init(
    upstream: str,
    issuer: str,
    url: str,
    client_id: str | None,
    audience: str | None,
    actor_claim: str | None,
    groups_claim: str | None,
    ca_file: str | None,
    graphs: tuple[str, ...],
    folder: str,
) -> None:
    """Write a first config, with a policy for readers, writers and maintainers.

    Only maintainers may change main. No file is replaced.
    """
    if "" in (upstream, client_id, audience, actor_claim, groups_claim, ca_file, folder, *graphs):
        raise click.UsageError("an option's value is empty")
    url = str(read_endpoint(url, "--url"))
    graphs = graphs or _graphs_at(upstream)
    result = daemon().call(
        op.GateInit,
        folder=folder,
        graphs=graphs,
        issuer=issuer,
        audience=audience or url,
        client_id=client_id,
        actor_claim=actor_claim,
        groups_claim=groups_claim,
        ca_file=ca_file,
    )
    config = () if folder == "." else ("--config", folder)
    # `login` takes a gate's word for the client only if its tokens are for that gate's URL.
    is_told_by_gate = client_id and audience in (None, url)
    client = () if is_told_by_gate else ("--client-id", client_id or "ID")
    base.report(
        {**result, "graphs": sorted(set(graphs))},
        *(f"Wrote {path}" for path in result["written"]),
        f"Graphs: {listing(set(graphs))}",
        f"A person is named by the claim {result['actor_claim']}, which they must not be able to "
        "choose.",
        f"Their claim {result['groups_claim']} must list readers, writers or maintainers.",
        "To start the gate, run: "
        + shlex.join(("omnigraph-gate", "serve", "--upstream", upstream, *config)),
        "If the server's answers name no commit, as in OmniGraph 0.8.0, add --look-up-commits.",
        f"People then run: {shlex.join(('omnigraph-cred', 'login', url, *client))}",
    )


def _graphs_at(upstream: str) -> tuple[str, ...]:
    from omnigraph_cred.sending.lists import graphs_at
    from omnigraph_cred.sending.request_adapter import RequestAdapter

    adapter = RequestAdapter({"server": upstream, "project": False})
    own_graph = read_endpoint(adapter.located["url"], "--upstream").split_graph()[1]
    if own_graph:
        return (own_graph,)
    try:
        found = [graph.graph_id for graph in graphs_at(adapter) if graph.graph_id != CATALOG_GRAPH]
    except CredError as error:
        message = f"the upstream's graphs could not be listed: {error.message}"
        raise CredError(error.code, message, f"{_NAME_THEM}; or {error.hint}") from None
    if not found:
        raise CredError("unknown_graph", "the upstream lists no graph", _NAME_THEM)
    return tuple(found)
