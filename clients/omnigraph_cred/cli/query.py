"""`query`, `mutate` and `alias`, and their five formats. In each, a server's text stays text."""

from __future__ import annotations

import csv
import json
import os
import re
import sys
from typing import Any

import click

from omnigraph_cred._report import OutputMode
from omnigraph_cred.cli import targets
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon
from omnigraph_cred.console.cells import cell, csv_cell
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import MAX_FRAME

_params_option = click.option(
    "--params",
    metavar="JSON|@FILE|@-",
    help="The parameters, as a JSON object: itself, in a file, or on standard input.",
)


def _read_params(params: str | None) -> str | None:
    """The file is read here and not by the daemon, since it may be a pipe of ours."""
    if params is None or not params.startswith("@"):
        return params
    name = os.path.expanduser(params[1:])
    try:
        with click.open_file(name, "rb") as file:
            data = file.read(MAX_FRAME + 1)
    except OSError as error:
        message = f"cannot read {name} for --params: {error.strerror}"
        raise CredError("usage", message, "check the path") from None
    where = "standard input" if name == "-" else name
    if len(data) > MAX_FRAME:
        raise CredError("too_large", f"{where} is over the limit of 1 MiB", "send less at once")
    if not data.strip():
        raise CredError("usage", f"{where} is empty", "for no parameters, leave --params out")
    return base.decode(data, where)


def _run(
    kind: op.QueryKind,
    target: op.TargetFields,
    name: str | None,
    params: str | None,
    output: str | None,
    actor: str | None,
    source: str | None = None,
    file: str | None = None,
    arguments: tuple[str, ...] = (),
    if_commit: str | None = None,
) -> None:
    """`actor` goes nowhere: a server takes the actor from the token."""
    from omnigraph_cred.omnigraph_api import pins, routes
    from omnigraph_cred.sending.request_adapter import Outgoing, RequestAdapter
    from omnigraph_cred.sending.send import send

    plan = daemon().call(
        op.PrepareQuery,
        kind=kind,
        name=name,
        source=source,
        file=file,
        params=_read_params(params),
        arguments=arguments,
        **target,
    )
    url, headers = plan["url"], [("content-type", "application/json")]
    if if_commit is not None:
        url += routes.CONDITIONAL
        headers.append((routes.IF_COMMIT_HEADER, if_commit))
    adapter = RequestAdapter({**target, **plan["choice"]})
    text, adapter.pins = pins.lift_from_statement(plan["body"])
    with send(Outgoing("POST", url, headers, text.encode), adapter) as response:
        body = response.read()
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        raise CredError(
            "remote_error",
            "the server's answer is not JSON",
            "check that its URL is an OmniGraph server's",
        ) from None
    output_format = "json" if OutputMode.json else output or plan["format"]
    _print_answer(answer, output_format, plan["max_column_width"], plan["cell_layout"] == "wrap")


def _command(kind: op.QueryKind, summary: str, *examples: str) -> click.Command:
    @base.command(
        *examples,
        name=kind,
        help=f"{summary}\n\nNAME is a stored query or, with -e or --file, one in that source.",
    )
    @click.argument("name", required=False)
    @click.option("-e", "source", metavar="SOURCE", help="The source itself.")
    @click.option(
        "--file",
        "--query",
        "file",
        metavar="FILE",
        type=base.PATH,
        help="A .gq file, here or under query.roots.",
    )
    @_params_option
    @targets.target_options
    @targets.pin_options
    def command(**options: Any) -> None:
        if options["source"] is not None and options["file"] is not None:
            raise click.UsageError("give either -e or --file")
        commit = options.get("if_commit")
        if commit is not None and not re.fullmatch(r"[\w.:-]+", commit, re.ASCII):
            raise click.UsageError("--if-commit takes one commit id, with no quotes")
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
mutate.params.append(
    click.Option(
        ["--if-commit"], metavar="ID", help="Run only if the branch is still at this commit."
    )
)


@base.command("omnigraph-cred alias person Ada", "omnigraph-cred alias colder -- -5")
@click.argument("name", shell_complete=base.completes("aliases"))
@click.argument("arguments", nargs=-1)
@_params_option
@targets.target_options
@targets.pin_options
def alias(**options: Any) -> None:
    """Run an alias from the config.

    The arguments fill its `args` in order. One that parses as JSON is JSON; any other is text.
    """
    _run("alias", **options)


def _rows(answer: Any) -> tuple[list[str], list[dict[str, object]]]:
    """A read's rows. Anything else, such as a mutation's summary, is one row."""
    is_read = isinstance(answer, dict) and isinstance(answer.get("rows"), list)
    listed = answer.get("columns") if is_read else None
    columns = [str(column) for column in listed] if isinstance(listed, list) else []
    rows = []
    for row in answer["rows"] if is_read else [answer]:
        if isinstance(row, list) and len(row) == len(columns):
            row = dict(zip(columns, row, strict=True))
        rows.append(row if isinstance(row, dict) else {"value": row})
    return list(dict.fromkeys([*columns, *(key for row in rows for key in row)])), rows


def _print_answer(answer: object, output_format: str, width: int | None, wrap: bool) -> None:
    if output_format == "json":
        base.print_json(answer)
        return
    columns, rows = _rows(answer)
    if output_format == "jsonl":
        for row in rows:
            print(json.dumps(row))
    elif output_format == "csv":
        # The writer quotes only the characters of its line ending, so that has to be CRLF.
        writer = csv.writer(sys.stdout)
        writer.writerows([map(csv_cell, columns)] if columns else [])
        writer.writerows([csv_cell(row.get(column)) for column in columns] for row in rows)
    elif output_format == "kv":
        for number, row in enumerate(rows):
            print(end="\n" * bool(number))
            for column in columns:
                base.say(f"{column}: {cell(row.get(column))}")
    elif columns:
        from omnigraph_cred.console import tables

        table = tables.TablePrinter(columns, width, wrap)
        table.show([[cell(row.get(c)) for c in columns] for row in rows])
