"""Tab completion for graphs. After `prod/`, the server is asked which graphs it has.

It never prompts, prints or fails, and it waits for a server only briefly.
"""

from __future__ import annotations

import contextlib
import signal
from typing import NoReturn

import click

from omnigraph_cred._report import OutputMode
from omnigraph_cred.console import base
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

_SECONDS = 3

command = base.completion_command("omnigraph-cred")


class _TooSlow(BaseException):
    """No `Exception`, so that nothing on the way takes it for a failure to retry."""


def graphs(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    """The config's entries, and SERVER/ID."""
    entries = base.completes("graphs")(context, parameter, typed)
    servers = [name for name in _own_servers() if f"{name}/".startswith(typed[: len(name) + 1])]
    # A shell puts a space after the only candidate, so `prod/` alone would end the word.
    if len(servers) == 1 and not entries:
        found = [f"{servers[0]}/{graph}" for graph in _graphs_of(servers[0])]
        return base.candidates(found, typed)
    return entries + base.candidates((f"{name}/" for name in servers), typed)


def servers_and_graphs(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    if "/" in typed:
        return graphs(context, parameter, typed)
    entries = base.completes("graphs")(context, parameter, typed)
    return entries + base.candidates(_own_servers(), typed)


def _own_servers() -> list[str]:
    OutputMode.json = True  # Warnings are then held back, and nothing prints them.
    base.stop_unlocking()
    try:
        return [row["name"] for row in base.daemon().call(op.ServerList)["servers"] if row["url"]]
    except CredError:
        return []


def _graphs_of(server: str) -> list[str]:
    from omnigraph_cred.sending.lists import graphs_at
    from omnigraph_cred.sending.request_adapter import RequestAdapter

    def give_up(*_: object) -> NoReturn:
        raise _TooSlow

    signal.signal(signal.SIGALRM, give_up)
    with contextlib.suppress(CredError, _TooSlow):
        signal.alarm(_SECONDS)
        try:
            return [graph.graph_id for graph in graphs_at(RequestAdapter({"server": server}))]
        finally:
            signal.alarm(0)
    return []
