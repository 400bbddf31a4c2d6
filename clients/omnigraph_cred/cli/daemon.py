"""`daemon start`, `stop`, `restart` and `status`."""

from __future__ import annotations

import os

import click

from omnigraph_cred import _old_daemon, _report, _starter
from omnigraph_cred._connection import Connection, try_connect
from omnigraph_cred.console import base
from omnigraph_cred.console.base import example
from omnigraph_credd.conventions.forwarding import is_idle
from omnigraph_credd.wire import address, op
from omnigraph_credd.wire.errors import CredError, UnavailableError


def running(*, to_stop_it: bool = False) -> Connection | None:
    """A connection to the daemon, if one runs. This starts none, not even through systemd."""
    warn_of_release = (lambda _: None) if to_stop_it else None
    connection = Connection(_report.warn, start=False, warn_of_release=warn_of_release)
    home, path = connection.home, connection.path
    if path == address.default_socket(home) and is_idle(home):
        return None
    probe = try_connect(path)
    if probe is None:
        if os.path.exists(address.lock_path(home)) and not is_idle(home):
            _report.warn("a daemon on another host or socket holds this home; `status` says which")
        return None
    probe.close()
    return connection


def stop_running() -> int | None:
    """Stop the daemon, and wait until it is gone. Returns its pid."""
    connection = running(to_stop_it=True)
    if connection is None:
        return None
    pid, _uid = address.peer_of(connection.open())
    try:
        pid = connection.call(op.Stop)["pid"]
    except CredError:
        if connection.was_greeted:
            raise
        # Up to 0.2.0, a daemon may be unable to load its `stop` after an upgrade.
        _old_daemon.terminate(pid)
    connection.wait_until_closed()
    return pid


def start_now() -> op.InfoReply:
    """OMNIGRAPH_CREDD_NO_START forbids a start on demand, not one that is asked for."""
    connection = Connection(_report.warn)
    _starter.start_anyway(connection.home, connection.path, try_connect).close()
    return connection.call(op.Info)


def _show(info: op.InfoReply) -> None:
    base.report(
        {"running": True, **info},
        f"The daemon {info['version']} is running: pid {info['pid']}, socket {info['socket']}",
    )


@click.group(epilog=example("omnigraph-cred daemon restart"))
def daemon() -> None:
    """Control the daemon. Any command starts it on demand."""


@base.command("omnigraph-cred daemon start", group=daemon)
def start() -> None:
    """Start the daemon, unless it is running."""
    _show(start_now())


@base.command("omnigraph-cred daemon stop", group=daemon)
def stop() -> None:
    """Stop the daemon, after up to 5 s for running requests."""
    pid = stop_running()
    base.report(
        {"stopped": pid is not None, "pid": pid},
        f"Stopped the daemon (pid {pid})." if pid else "The daemon is not running.",
    )


@base.command("omnigraph-cred daemon restart", group=daemon)
def restart() -> None:
    """Stop the daemon and start a new one, as after an upgrade."""
    stop_running()
    _show(start_now())


@base.command("omnigraph-cred daemon status --json", group=daemon)
def status() -> int:
    """Say whether the daemon is running, and start nothing. Exits 7 if it is not."""
    connection = running()
    if connection:
        _show(connection.call(op.Info))
        return 0
    socket = address.socket_path(address.home_path())
    base.report({"running": False, "pid": None, "socket": socket}, "The daemon is not running.")
    return UnavailableError.exit_code
