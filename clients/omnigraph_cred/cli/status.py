"""`status`, `audit` and `use`: what there is, what was asked for, and what the default is."""

from __future__ import annotations

import sys

import click

from omnigraph_cred import _report
from omnigraph_cred._report import OutputMode
from omnigraph_cred.cli import completion
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_Checks = dict[str, CredError | None]
"""For each server that was tried, what went wrong."""

_NOTHING_TO_TRY = ("no_credential", "undeclared", "untrusted")
_STATES = {
    "no_credential": "no token",
    "login_required": "not signed in",
    "endpoint_mismatch": "server has moved",
    "untrusted": "untrusted (project file)",
}

_WHY_DEFAULT = {
    "variable": "set by OMNIGRAPH_SERVER or OMNIGRAPH_PROFILE",
    "project": "set by the project file",
    "use": "chosen with `use`",
    "config": "set in your config",
    "only_server": "your only server",
}


def _about_sign_in(row: op.ServerStatus) -> list[str]:
    """A stored sign-in counts as the present one only while it gives a token."""
    if row["state"] != "ok":
        return [f"the last sign-in was {row['subject']}'s"] if row["subject"] else []
    remarks = [f"signed in as {row['subject']}"] if row["subject"] else []
    if row["expires_at"]:
        remarks.append(f"until {row['expires_at']}{' (renews)' if row['renews'] else ''}")
    return remarks


def _state(row: op.ServerStatus, checks: _Checks) -> str:
    if row["state"] != "ok" or row["name"] not in checks:
        return _STATES.get(row["state"], row["state"].replace("_", " "))
    return _outcome(checks[row["name"]])


def _outcome(failure: CredError | None) -> str:
    if failure is None:
        return "accepted"
    return "refused" if failure.code == "remote_error" else "could not be tried"


def _remarks(row: op.ServerStatus, checks: _Checks, default: op.DefaultFields | None) -> str:
    remarks = [_state(row, checks)]
    if row["state"] == "endpoint_mismatch":
        remarks.append(f"token is for {row['bound_to']}")
    remarks += _about_sign_in(row)
    if row["unbound"]:
        remarks.append("unbound")
    if row["store"] == "file":
        remarks.append("plain text")
    remarks += [f"token in {store} is shadowed" for store in row["shadowed"]]
    if default and default["server"] == row["name"]:
        remarks.append(f"default: {_default_name(default)}")
    return ", ".join(remarks)


@base.command("omnigraph-cred status --check")
@click.argument("name", required=False, shell_complete=base.completes("servers"))
@click.option("--check", is_flag=True, help="Also try each credential at its server.")
@base.config_option
def status(name: str | None, check: bool, config: str | None) -> None:
    """Show each server, where its credential comes from, and the default.

    With --check, the exit status is that of the first credential that does not work.
    """
    result = daemon().call(op.Status, server=name, config=config)
    checks: _Checks = {}
    if check:
        checks = _try_each(result["servers"], config, is_named=name is not None)
        url = None if name else _undeclared_default(result)
        if url:
            checks[url] = _try(None, config)
        # A check may have unlocked a store, or refreshed a token.
        result = daemon().call(op.Status, server=name, config=config)
    if OutputMode.json:
        base.print_json(_with_checks(result, checks) if check else result)
    else:
        _show(result, checks)
    base.raise_first(list(filter(None, checks.values())))
    if check and not checks:
        raise CredError("no_credential", "there is no credential to try", "log in, or set one")


def _undeclared_default(result: op.StatusReply) -> str | None:
    """The default, if it is only a URL, as it is when OMNIGRAPH_SERVER holds one in CI."""
    default = result.get("default")
    return default["url"] if default and default["server"] is None else None


def _try(server: str | None, config: str | None) -> CredError | None:
    try:
        daemon().call(op.TryServer, server=server, config=config)
    except CredError as error:
        if error.code == "locked":
            base.stop_unlocking()  # Whoever gave up is not asked again for each server.
        return error
    return None


def _try_each(rows: list[op.ServerStatus], config: str | None, *, is_named: bool) -> _Checks:
    """A server with nothing to try is passed over, unless it is the one that was asked about."""
    checks: _Checks = {}
    for row in rows:
        is_logged_out = row["state"] == "login_required" and not row["store"]
        has_nothing = is_logged_out or row["state"] in _NOTHING_TO_TRY
        if not row.get("is_model_key") and (is_named or not has_nothing):
            checks[row["name"]] = _try(row["name"], config)
    return checks


def _with_checks(result: op.StatusReply, checks: _Checks) -> dict[str, object]:
    results = {
        name: {"ok": error is None, "error": error and error.as_dict()}
        for name, error in checks.items()
    }
    servers = [{**row, "check": results.get(row["name"])} for row in result["servers"]]
    default_check = results.get(_undeclared_default(result) or "")
    return {**result, "servers": servers, "default_check": default_check}


def _show(result: op.StatusReply, checks: _Checks) -> None:
    default = result.get("default")  # A daemon of release 0.1.0 does not say.
    # A script may count on one line for each server, so there the default is part of its row.
    is_for_person = sys.stdout.isatty()
    rows: list[tuple[str | None, ...]] = [
        (
            row["name"],
            row["endpoint"],
            row["method"],
            row["variable"] or row["source"] or row["store"],
            _remarks(row, checks, None if is_for_person else default),
        )
        for row in result["servers"]
    ]
    for host in result["git"]:
        state = "plain text" if host["store"] == "file" else "ok"
        rows.append(("(git)", host["url"], "git", host["store"], state))
    url = _undeclared_default(result)
    if url and url in checks:
        rows.append(("(default)", url, "bearer", None, _outcome(checks[url])))
    if rows:
        base.print_table(("SERVER", "ENDPOINT", "METHOD", "SOURCE", "STATE"), rows)
    else:
        _report.note(base.NO_SERVERS)
    for row in result["servers"]:
        if row["state"] == "login_required" and row["store"]:
            _report.note(f"{row['message']}; {row['hint']}")
    if result["vault"]:
        base.say(f"The vault is {result['vault']}.")
    if is_for_person and (default or (result["servers"] and "default" in result)):
        base.say(_describe_default(default))


@base.command("omnigraph-cred audit --server prod -n 50")
@click.option(
    "-n",
    "--limit",
    type=click.IntRange(1, 1_000_000),
    default=20,
    show_default=True,
    help="How many records.",
)
@click.option(
    "--server", metavar="NAME", shell_complete=base.completes("servers"), help="Only this server's."
)
def audit(limit: int, server: str | None) -> None:
    """Show who asked for what, oldest first."""
    result = daemon().call(op.Audit, limit=limit, server=server)
    headers = ("TIME", "PID", "PROGRAM", "OP", "SERVER", "SOURCE", "OUTCOME")
    base.report_table(result, headers, list(map(_audit_row, result["records"])))


def _audit_row(record: op.AuditRecord) -> list[object]:
    outcome = record.get("outcome")
    if "repeats" in record:
        outcome = f"{outcome} (repeats: {record['repeats']})"
    who_and_what = [record.get(name) for name in ("time", "pid", "program", "op")]
    if "lease" in record:
        who_and_what[-1] = f"{record.get('op')} {record['lease']}"
    return [*who_and_what, record.get("server") or record.get("url"), record.get("source"), outcome]


def _default_name(default: op.DefaultFields) -> str:
    server, graph = default["server"], default["graph"]
    if server:
        return f"{server}/{graph}" if graph else server
    return default["url"] or f"the embedded graph {graph or 'of defaults.store'}"


def _describe_default(default: op.DefaultFields | None) -> str:
    if default is None:
        return "There is no default. To choose one, run: omnigraph-cred use SERVER"
    return f"The default is {_default_name(default)} ({_WHY_DEFAULT[default['source']]})."


@base.command("omnigraph-cred use prod", "omnigraph-cred use prod/kb", "omnigraph-cred use")
@click.argument(
    "graph", metavar="[SERVER|GRAPH]", required=False, shell_complete=completion.servers_and_graphs
)
@click.option("--clear", is_flag=True, help="Forget the choice.")
@base.config_option
def use(graph: str | None, clear: bool, config: str | None) -> None:
    """Choose the default server or graph, or show it.

    If two servers have one URL, the chosen one's login is used for that URL.
    """
    if graph is None and not clear:
        shown = daemon().call(op.Default, config=config)
        base.report(shown, _describe_default(shown["default"]))
        return
    if clear == bool(graph):
        raise click.UsageError("give a server, a graph or --clear, and only one")
    result = daemon().call(op.Use, graph=graph or None, config=config)
    if clear:
        base.report(result, "Cleared the active graph.")
    else:
        base.report(result, f"Now using {result['graph'] or result['server']}.")
