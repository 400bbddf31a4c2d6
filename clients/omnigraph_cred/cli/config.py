"""`config view`, `check` and `migrate`; and `init`."""

from __future__ import annotations

import json
import os
from pathlib import Path

import click

from omnigraph_cred import _report
from omnigraph_cred._report import OutputMode
from omnigraph_cred.cli import completion, targets
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example
from omnigraph_credd.conventions.text import counted, printable
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_STARTER_FILES = {
    "omnigraph.yaml": """\
# This project's graphs and aliases. It is meant to be committed, so it holds no secret.
# Servers and their tokens are each user's own: omnigraph-cred login NAME --url URL
version: 1

graphs:
  # A graph on disk or in object storage, which omnigraph opens and a gate can serve.
  local:
    storage: ./graph.omni
    policy: {file: ./policy.yaml}

  # A graph on a server that you have logged in to.
  # kb:
  #   server: prod
  #   graph_id: kb
  #   branch: main

# defaults:
#   graph: kb
#   output: table

# A stored query under a short name: omnigraph-cred alias person Ada
# aliases:
#   person: {graph: kb, query: find_person, args: [name]}
""",
    "policy.yaml": """\
# Who may do what. Whatever no rule allows is denied.
# Try it: omnigraph-gate policy explain policy.yaml --actor reader --action change --branch main
version: 1

groups:
  admins: [admin]
  readers: [reader]

protected_branches: [main]

rules:
  - id: admins-do-everything
    allow:
      actors: {group: admins}
      actions: [read, export, change, invoke_query, schema_apply,
                branch_create, branch_delete, branch_merge]

  - id: readers-read
    allow:
      actors: {group: readers}
      actions: [read, invoke_query]
""",
}


@click.group(epilog=example("omnigraph-cred config view --resolved --show-origin"))
def config() -> None:
    """Show, check and migrate config."""


@base.command("omnigraph-cred config view --resolved prod/kb", group=config)
@click.argument("name", metavar="[GRAPH]", required=False, shell_complete=completion.graphs)
@click.option(
    "--resolved", is_flag=True, help="Show where requests would go, and with whose credential."
)
@click.option("--show-origin", is_flag=True, help="Show each value's layer, file and line.")
@targets.target_options
@targets.pin_options
def view(
    name: str | None,
    resolved: bool,
    show_origin: bool,
    target: op.TargetFields,
    output: str | None,
    actor: str | None,
) -> None:
    """Show the merged config. It never holds a secret."""
    target["graph"] = base.one_of(name, target["graph"], "the argument and --graph")
    chosen = "json" if OutputMode.json else output
    result = daemon().call(
        op.ConfigView,
        resolved=resolved,
        origins=show_origin,
        as_typed=not OutputMode.json,
        format=chosen,
        actor=actor,
        **target,
    )
    if OutputMode.json:
        base.print_json(result)
        return
    if resolved or not show_origin:
        import yaml

        values = result["resolved"] if resolved else result["config"]
        shown = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
        print(printable(shown, keep="\n"), end="\n" if show_origin else "")
    if show_origin:
        base.print_table(("KEY", "VALUE", "LAYER", "ORIGIN"), map(_origin_row, result["origins"]))


def _origin_row(item: op.ValueOrigin) -> tuple[object, ...]:
    value = item["value"]
    shown = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    origin = item["file"] and f"{item['file']}:{item['line']}"
    return item["key"], shown, item["layer"], origin


@base.command("omnigraph-cred config check", group=config)
@base.config_option
def check(config: str | None) -> None:
    """List every problem of every layer."""
    result = daemon().call(op.ConfigCheck, config=config)
    errors, notes = result["errors"], result["notes"]
    lines = [f"warning: {note}" for note in notes]
    for error in errors:
        lines += [f"error: {error['message']}", f"  hint: {error['hint']}"]
    if not errors:
        lines.append(
            f"No errors in {', '.join(result['files'])}."
            if result["files"]
            else "There are no config files."
        )
    base.report(
        {"ok": not errors, "files": result["files"], "errors": errors, "warnings": notes}, *lines
    )
    if errors:
        count = counted(len(errors), "error")
        raise CredError(errors[0]["code"], f"the config has {count}", "each is listed with its fix")


@base.command(
    "omnigraph-cred config migrate", "omnigraph-cred config migrate --write", group=config
)
@click.option("--write", is_flag=True, help="Make the change, and keep a backup.")
@base.config_option
def migrate(write: bool, config: str | None) -> None:
    """Show the project file, or else your own, as version 1.

    Servers and the actor move to your operator config, which trusts them. Read the diff first.
    """
    result = daemon().call(op.ConfigMigrate, write=write, config=config)
    base.report(result, *result["diff"].split("\n")[:-1])
    for label, lines in (
        ("trusted", result["trusts"]),
        ("not carried over", result["not_carried_over"]),
        ("wrote", result["written"]),
        ("backup", result["backups"]),
    ):
        for line in lines:
            _report.remark(f"{label}: {line}")
    if not result["diff"]:
        _report.remark("There is nothing to migrate.")
    elif not write:
        _report.remark("Nothing was written. To make this change, add --write.")


@base.command("omnigraph-cred init")
@click.option("--force", is_flag=True, help="Replace the files if they exist.")
def init(force: bool) -> None:
    """Write a commented omnigraph.yaml and a starter policy here."""
    present = [name for name in _STARTER_FILES if os.path.lexists(name)]
    if present and not force:
        raise CredError("usage", f"{present[0]} already exists", "to replace it, add --force")
    for name, text in _STARTER_FILES.items():
        # By rename, which replaces a link that a checkout put there instead of writing through it.
        draft = Path(f".{name}.{os.getpid()}")
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(text)
            draft.replace(name)
        finally:
            draft.unlink(missing_ok=True)
    base.report(
        {"files": list(map(os.path.abspath, _STARTER_FILES))},
        *(f"Wrote {name}" for name in _STARTER_FILES),
    )
