"""`query`, `mutate` and `alias`."""

from __future__ import annotations

import json
from typing import Any

import click

from omnigraph_cred._report import Mode
from omnigraph_cred.cli import base, formats
from omnigraph_cred.cli.base import daemon, example, json_option
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message

_params_option = click.option("--params", metavar="JSON", help="The parameters, as a JSON object.")


def _run(kind: str, target: Message, output: str | None, actor: str | None, **fields: Any) -> None:
    """`actor` goes nowhere: a server takes the actor from the token."""
    from omnigraph_cred.cli.sending import Outgoing, send

    plan = daemon().call("prepare_query", kind=kind, **target, **fields)
    request = Outgoing(
        "POST", plan["url"], [("content-type", "application/json")], plan["body"].encode
    )
    with send(request, target | plan["choice"]) as response:
        body = response.read()
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        raise CredError(
            "remote_error",
            "the server's answer is not JSON",
            "check that its URL is an OmniGraph server's",
        ) from None
    form = "json" if Mode.json else output or plan["format"]
    formats.show(answer, form, plan["max_column_width"], plan["cell_layout"] == "wrap")


def _command(kind: str, summary: str, *examples: str) -> click.Command:
    @click.command(
        kind,
        help=f"{summary}\n\nNAME is a stored query or, with -e or --file, one in that source.",
        epilog=example(*examples),
    )
    @click.argument("name", required=False)
    @click.option("-e", "source", metavar="SOURCE", help="The source itself.")
    @click.option(
        "--file",
        metavar="FILE",
        type=click.Path(readable=False),
        help="A .gq file, here or under query.roots.",
    )
    @_params_option
    @base.target_options
    @base.pin_options
    @json_option
    def command(**options: Any) -> None:
        if options["source"] is not None and options["file"] is not None:
            raise click.UsageError("give either -e or --file")
        _run(kind, **options)

    return command


query = _command(
    "query",
    "Run a read query on a remote graph.",
    """omnigraph-cred query find_person --graph prod/kb --params '{"name": "Ada"}'""",
    "omnigraph-cred query --file people.gq everyone --format csv",
)
mutate = _command(
    "mutate",
    "Run a mutation on a remote graph.",
    """omnigraph-cred mutate add_person --branch review --params '{"name": "Ada"}'""",
)


@click.command(
    epilog=example("omnigraph-cred alias person Ada", "omnigraph-cred alias colder -- -5")
)
@click.argument("name", shell_complete=base.completes("aliases"))
@click.argument("arguments", nargs=-1)
@_params_option
@base.target_options
@base.pin_options
@json_option
def alias(**options: Any) -> None:
    """Run an alias from the config.

    The arguments fill its `args` in order. One that parses as JSON is JSON; any other is text.
    """
    _run("alias", **options)
