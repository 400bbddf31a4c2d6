"""`login`, `logout`, `token` and `helper`."""

from __future__ import annotations

import contextlib
import shlex
from typing import Unpack

import click

from omnigraph_cred import _report
from omnigraph_cred._report import OutputMode
from omnigraph_cred._token import token_of
from omnigraph_cred.cli import sign_in, targets, which_server
from omnigraph_cred.console import base, questions
from omnigraph_cred.console.base import daemon
from omnigraph_cred.helpers import omnigraph
from omnigraph_cred.helpers.token import print_token
from omnigraph_credd.wire import STORES, op
from omnigraph_credd.wire.errors import CredError

_name_or_url = click.argument(
    "name", metavar="[NAME|URL]", required=False, shell_complete=base.completes("servers")
)


@base.command(
    "omnigraph-cred login",
    "omnigraph-cred login prod --url https://graph.example.com",
    "omnigraph-cred login prod --with-token --check < token.txt",
    "omnigraph-cred login https://graph.example.com --ca-file company-ca.pem",
)
@_name_or_url
@click.option("--url", metavar="URL", help="Also declare the server, or move it, in config.yaml.")
@click.option(
    "--token", metavar="TOKEN", help="The token. Other users can see arguments: prefer stdin."
)
@click.option("--with-token", is_flag=True, help="Read the token from standard input.")
@click.option(
    "--check/--no-check",
    default=None,
    help="Try the token at the server before storing it. Default: only at a terminal.",
)
@click.option("--store", type=click.Choice(("auto", *STORES)), help="Where to keep it.")
@click.option(
    "--ca-file",
    metavar="FILE",
    type=base.PATH,
    help="From now on, also trust the authority in this PEM file for this server.",
)
@sign_in.options
def login(
    name: str | None,
    url: str | None,
    token: str | None,
    with_token: bool,
    check: bool | None,
    store: op.StoreChoice | None,
    ca_file: str | None,
    web: bool,
    asks_for_secret: bool,
    **fields: Unpack[op.SignInFields],
) -> None:
    """Store or rotate a server's token, or sign in to it.

    Given only a URL, it names the server after its host. Given nothing, it asks.

    The token comes from a hidden prompt, one line of standard input, or --token. A server with an
    identity provider needs none: you are shown where to sign in.
    """
    options = sign_in.Options(web, asks_for_secret, fields)
    if any(token in option.opts for option in click.get_current_context().command.params[1:]):
        raise click.UsageError("--token has no value")  # As with `--token $UNSET --json`.
    if with_token and token is not None:
        raise click.UsageError("give either --token or --with-token")
    if (with_token or token is not None) and options.are_given:
        flag = "--with-token" if with_token else "--token"
        raise click.UsageError(f"{flag} cannot be combined with the options for signing in")
    name, url = which_server.for_login(name, url, has_token=token not in (None, "-"))
    who: op.LoginFields = {"server": name, "url": url, "store": store, "ca_file": ca_file}
    if with_token or token == "-":
        token = base.read_secret("Token")
    is_tried = questions.can_ask() if check is None else check
    if token is None:
        result = _log_in_without_flag(who, options, is_tried)
    else:
        result = _store(token, who, is_tried)
    at = f" ({result['endpoint']})" if result["endpoint"] else ""
    who_as = f" as {result['subject']}" if result["subject"] else ""
    base.report(result, f"Logged in to {name}{at}{who_as}. {_where_it_is(result)}")
    if url and questions.can_ask():
        _advise_on_default(name)


def _store(token: str, who: op.LoginFields, is_tried: bool) -> op.LoginReply:
    if is_tried:
        daemon().call(op.TryToken, token=token, **who)
    return daemon().call(op.Store, token=token, **who)


def _advise_on_default(name: str) -> None:
    """With a second server, commands stop taking the only one."""
    with contextlib.suppress(CredError):
        if daemon().call(op.Default)["default"] is None:
            _report.note(f"To make it your default, run: omnigraph-cred use {shlex.quote(name)}")


def _where_it_is(result: op.LoginReply | op.SignInJobReply) -> str:
    if "store" in result:
        return f"The token is in {STORES[result['store']]}."
    store = result["secret_store"]
    stored = f"The client's secret is in {STORES[store]}" if store else "Nothing is stored"
    return f"{stored}. Tokens are fetched when they are needed."


def _log_in_without_flag(
    who: op.LoginFields, options: sign_in.Options, is_tried: bool
) -> op.LoginReply | op.SignInJobReply:
    """With no --token: a sign-in if one is set up or on offer, else a token from standard input."""
    if daemon().call(op.LoginPlan, **who)["method"] == "oauth":
        return sign_in.sign_in(who, options)
    if not options.are_given and not base.has_terminal():
        piped = base.read_secret("Token")
        if piped:
            return _store(piped, who, is_tried)
    offered = sign_in.on_offer(who, options) if who["url"] or options.are_given else None
    if offered:
        return sign_in.sign_in(who, offered)
    token = base.read_secret("Token") if base.has_terminal() else ""
    return _store(token, who, is_tried)


@base.command("omnigraph-cred logout prod")
@_name_or_url
def logout(name: str | None) -> None:
    """Remove a server's token, and revoke a sign-in.

    Given nothing, it asks. The server stays in your config; `server remove` takes it out.
    """
    name = which_server.for_logout(name)
    if name is None:
        return
    result = daemon().call(op.Erase, server=name)
    base.report(
        result, f"Logged out of {name}." if result["erased"] else f"There was no login for {name}."
    )


@base.command(
    "omnigraph-cred token prod", "omnigraph-cred token https://graph.example.com/graphs/kb"
)
@_name_or_url
@targets.target_options
def token(name: str | None, target: op.TargetFields) -> None:
    """Print a token, and nothing else.

    With no argument, it is the one for the default graph or server.
    """
    target["server"] = base.one_of(name, target["server"], "the argument and --server")
    credential = daemon().call(op.Get, **target)["credential"]
    if OutputMode.json:
        token_of(credential)  # Refuses a certificate, whose key is never printed.
        base.print_json(credential)
    else:
        print_token(credential)


@base.command("omnigraph-cred helper prod < request.json")
@click.argument("name", required=False, shell_complete=base.completes("servers"))
def helper(name: str | None) -> None:
    """Give omnigraph 0.14 or later a token, as its credential helper.

    omnigraph runs this itself, with a request on standard input. With NAME, only that server's
    login is used. `omnigraph-cred setup omnigraph` sets it up, and `doctor` says why it failed.
    """
    omnigraph.answer(name)
