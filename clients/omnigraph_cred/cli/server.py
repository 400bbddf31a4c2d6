"""`server list`, `remove` and `rename`."""

from __future__ import annotations

import click

from omnigraph_cred import _report
from omnigraph_cred.console import base, questions
from omnigraph_cred.console.base import daemon, example
from omnigraph_credd.wire import op


@click.group(epilog=example("omnigraph-cred server list"))
def server() -> None:
    """List, remove and rename your servers. `login` adds one."""


@base.command("omnigraph-cred server list --json", group=server, name="list")
def list_servers() -> None:
    """List your servers, and where each one's login is stored."""
    result = daemon().call(op.ServerList)
    rows = [(row["name"], row["url"], row["method"], row["store"]) for row in result["servers"]]
    base.report_table(result, ("SERVER", "URL", "METHOD", "LOGIN"), rows, base.NO_SERVERS)


@base.command("omnigraph-cred server remove staging", group=server)
@click.argument("name", shell_complete=base.completes("servers"))
@click.option("-y", "--yes", is_flag=True, help="Do not ask before erasing its login.")
def remove(name: str, yes: bool) -> None:
    """Log out of a server, and take it out of your config."""
    if questions.can_ask() and not yes and _has_login(name):
        if not questions.confirm(f"Remove '{name}', and erase its login?", False):
            _report.note("Nothing was removed.")
            return
    result = daemon().call(op.ServerRemove, server=name)
    base.report(result, f"Removed {name}{', and erased its login' * result['erased']}.")


def _has_login(name: str) -> bool:
    rows = daemon().call(op.ServerList)["servers"]
    return any(row["name"] == name and row["store"] for row in rows)


@base.command("omnigraph-cred server rename graph.example.com prod", group=server)
@click.argument("name", shell_complete=base.completes("servers"))
@click.argument("new_name")
def rename(name: str, new_name: str) -> None:
    """Give a server another name.

    Its login moves with it, and the defaults, graphs, aliases and profiles in your own config
    follow. Project files and scripts that use the old name are yours to change.
    """
    result = daemon().call(op.ServerRename, server=name, to=new_name)
    base.report(result, f"Renamed {name} to {new_name}.")
