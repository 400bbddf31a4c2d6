"""Finds out which server `login` or `logout` is for. It asks only a person at a terminal."""

from __future__ import annotations

from collections.abc import Sequence

import click

from omnigraph_cred import _report
from omnigraph_cred.console import base, questions
from omnigraph_cred.console.base import daemon
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError, UsageError

_ANOTHER = "another server"


def for_login(typed: str | None, url: str | None, *, has_token: bool) -> tuple[str, str | None]:
    """The server's name, and the URL to declare it with, if any.

    A command with a name and a token is complete, and is often a script's: it is not questioned.
    """
    name = typed
    if typed and "://" in typed:
        name, url = None, base.one_of(typed, url, "the argument and --url")
    if (has_token and name is not None) or not questions.can_ask():
        if name is not None:
            return name, url
        if url is None:
            raise click.UsageError("give a server's name or URL")
        proposal = _propose(None, url)
        return proposal["server"], proposal["url"]
    proposal = _ask_which() if name is None and url is None else _confirm_choice(name, url)
    if proposal["server"] != typed:
        _report.note(f"Logging in to {proposal['server']}.")
    return proposal["server"], proposal["url"]


def _propose(name: str | None, url: str | None) -> op.NameLoginReply:
    return daemon().call(op.NameLogin, server=name, url=url)


def _confirm_choice(name: str | None, url: str | None) -> op.NameLoginReply:
    proposal = _without_graph(name, _propose(name, url))
    meant = proposal["near_miss"]
    question = f"There is no server '{name}'. Did you mean '{meant}', and to replace its login?"
    # With a URL it may well be a second account, whose token the server would accept too.
    if meant and questions.confirm(question, default=url is None):
        return _propose(meant, None)
    if proposal["is_new"] and proposal["url"] is None:
        _report.note(f"'{name}' is a new server, so its token needs a URL to be sent to.")
        guess = f"https://{name}" if "." in proposal["server"] else ""
        return _ask_url(name, guess) or proposal
    return proposal


def _without_graph(name: str | None, proposal: op.NameLoginReply) -> op.NameLoginReply:
    root = proposal["root"]
    question = f"That looks like the URL of a graph. Log in to its server, {root}?"
    return _propose(name, root) if root and questions.confirm(question, True) else proposal


def _ask_url(name: str | None, guess: str = "") -> op.NameLoginReply | None:
    """None for an empty answer."""
    while url := questions.ask("The server's URL", guess):
        try:
            return _without_graph(name, _propose(name, url))
        except UsageError as error:
            _report.note(str(error))
    return None


def _ask_which() -> op.NameLoginReply:
    servers = [row for row in daemon().call(op.ServerList)["servers"] if row["url"]]
    if servers:
        chosen = questions.choose("Log in to which server", [*_labels(servers), _ANOTHER])
        if chosen < len(servers):
            return _propose(servers[chosen]["name"], None)
    proposal = _ask_url(None)
    if proposal is None:
        raise CredError("usage", "no URL was given", "ask whoever runs the server for its URL")
    return _ask_name(proposal) if proposal["is_new"] else proposal


def _ask_name(proposal: op.NameLoginReply) -> op.NameLoginReply:
    while True:
        name = questions.ask("A name for it", proposal["server"])
        try:
            named = _propose(name, proposal["url"])
        except UsageError as error:
            _report.note(str(error))
            continue
        if named["is_new"]:
            return named
        _report.note(f"You already have a server '{name}'.")


def _labels(servers: Sequence[op.ServerRow]) -> list[str]:
    return [f"{row['name']} ({row['url'] or 'no URL'})" for row in servers]


def for_logout(typed: str | None) -> str | None:
    """None if there is nothing to log out of, or the person thinks better of it."""
    if typed is not None and "://" in typed:
        proposal = daemon().call(op.NameLogin, url=typed, to_log_out=True)
        if proposal["is_new"]:
            hint = "see: omnigraph-cred server list"
            raise CredError("unknown_server", "none of your servers has that URL", hint)
        return proposal["server"]
    if typed is not None:
        return typed
    if not questions.can_ask():
        raise click.UsageError("give a server's name or URL")
    logins = [row for row in daemon().call(op.ServerList)["servers"] if row["store"]]
    if not logins:
        _report.note("You are not logged in to any server.")
        return None
    if len(logins) > 1:
        return logins[questions.choose("Log out of which server", _labels(logins))]["name"]
    is_sure = questions.confirm(f"Log out of {_labels(logins)[0]}?", False)
    return logins[0]["name"] if is_sure else None
