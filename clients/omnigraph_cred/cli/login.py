"""`login`, `logout`, `token` and `helper`."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import click

from omnigraph_cred import _report
from omnigraph_cred._report import Mode
from omnigraph_cred._token import token_of
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example, json_option
from omnigraph_cred.helpers import omnigraph
from omnigraph_cred.helpers.token import print_token
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError, UnavailableError
from omnigraph_credd.wire.text import printable

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import LoginFields, LoginReply, StoreChoice, TargetFields

_PLACES = {"keychain": "the keychain", "vault": "the vault", "file": "the credentials file"}


class _SignInOptions(NamedTuple):
    web: bool
    client_id: str | None
    issuer: str | None
    audience: str | None
    scopes: tuple[str, ...]


@click.command(
    epilog=example(
        "omnigraph-cred login prod --url https://graph.example.com",
        "omnigraph-cred login prod < token.txt",
        "omnigraph-cred login work --url https://graph.example.com --client-id og-cli",
    )
)
@click.argument("name", shell_complete=base.completes("servers"))
@click.option("--url", metavar="URL", help="Also declare the server, or move it, in config.yaml.")
@click.option(
    "--token", metavar="TOKEN", help="The token. Other users can see arguments: prefer stdin."
)
@click.option("--store", type=click.Choice(("auto", *base.STORES)), help="Where to keep it.")
@click.option(
    "--web", is_flag=True, help="Sign in through a browser on this machine, not with a code."
)
@click.option(
    "--client-id",
    metavar="ID",
    help="Sign in through the server's identity provider, as this client.",
)
@click.option(
    "--issuer", metavar="URL", help="The identity provider, if the server does not name just one."
)
@click.option(
    "--audience", metavar="AUD", help="The audience to ask for. Default: the server's URL."
)
@click.option(
    "--scope", "scopes", metavar="SCOPE", multiple=True, help="A scope to ask for. May be repeated."
)
@json_option
def login(
    name: str,
    url: str | None,
    token: str | None,
    store: StoreChoice | None,
    web: bool,
    client_id: str | None,
    issuer: str | None,
    audience: str | None,
    scopes: tuple[str, ...],
) -> None:
    """Store or rotate a server's token, or sign in to it.

    The token comes from --token, one line of standard input, or a hidden prompt. A server with an
    identity provider needs none: you are shown where to sign in.
    """
    who: LoginFields = {"server": name, "url": url, "store": store}
    options = _SignInOptions(web, client_id, issuer, audience, scopes)
    if any(token in option.opts for option in click.get_current_context().command.params[1:]):
        raise click.UsageError("--token has no value")  # As with `--token $UNSET --json`.
    if token == "-":
        token = base.read_secret("Token")
    if token is not None and any(options):
        raise click.UsageError("--token cannot be combined with the options for signing in")
    if token is None:
        result = _log_in_without_flag(who, options)
    else:
        result = daemon().call(op.Store, token=token, **who)
    at = f" ({result['endpoint']})" if result["endpoint"] else ""
    who_as = f" as {result['subject']}" if result["subject"] else ""
    base.report(
        result, f"Logged in to {name}{at}{who_as}. The token is in {_PLACES[result['store']]}."
    )


def _log_in_without_flag(who: LoginFields, options: _SignInOptions) -> LoginReply:
    """With no --token: a sign-in if one is set up or on offer, else a token from standard input."""
    if daemon().call(op.LoginPlan, **who)["method"] == "oauth":
        return _sign_in(who, options)
    if not any(options) and not base.has_terminal():
        piped = base.read_secret("Token")
        if piped:
            return daemon().call(op.Store, token=piped, **who)
    offered = _offered_sign_in(who, options) if who["url"] or any(options) else None
    if offered:
        return _sign_in(who, offered)
    token = base.read_secret("Token") if base.has_terminal() else ""
    return daemon().call(op.Store, token=token, **who)


def _offered_sign_in(who: LoginFields, options: _SignInOptions) -> _SignInOptions | None:
    """`options` with an issuer and a client, or None to ask for a token instead."""
    issuer = options.issuer
    if issuer is None:
        try:
            issuers = daemon().call(op.LoginPlan, discover=True, **who)["issuers"]
        except UnavailableError:
            if any(options):
                raise
            issuers = []
        if not issuers and not any(options):
            return None
        issuer = _pick_issuer(issuers)
    if options.client_id:
        return options._replace(issuer=issuer)
    if Mode.agent or not base.has_terminal():
        raise CredError(
            "usage",
            f"no token was given, and the server signs people in through {issuer}",
            "add --client-id ID to sign in there, or pipe in a token",
        )
    question = f"This server signs people in through {printable(issuer)}. Sign in there?"
    if not click.confirm(question, err=True):
        return None
    return options._replace(issuer=issuer, client_id=click.prompt("Client id", err=True))


def _pick_issuer(issuers: list[str]) -> str:
    if len(issuers) == 1:
        return issuers[0]
    if issuers and base.has_terminal() and not Mode.agent:
        for number, offered in enumerate(issuers, 1):
            _report.note(f"{number}. {offered}")
        choices = click.IntRange(1, len(issuers))
        chosen: int = click.prompt("Which identity provider", type=choices, err=True)
        return issuers[chosen - 1]
    several = f"several identity providers: {', '.join(issuers)}"
    raise CredError(
        "usage",
        f"the server names {several if issuers else 'no identity provider'}",
        "give --url, --client-id and --issuer, or a token",
    )


def _sign_in(who: LoginFields, options: _SignInOptions) -> LoginReply:
    begun = daemon().call(
        op.SignInBegin,
        web=options.web,
        client_id=options.client_id,
        issuer=options.issuer,
        audience=options.audience,
        scopes=options.scopes,
        **who,
    )
    if Mode.json:
        _report.note(json.dumps({"sign_in": begun}))
    else:
        _report.note(f"Signing in through {begun['issuer']}")
        _report.note(f"Open {begun['url']}")
        if begun["user_code"]:
            _report.note(f"and enter the code {begun['user_code']}")
    if options.web and not Mode.agent:
        _open_browser(begun["url"])
    with _waiting("Waiting for you to sign in (Ctrl-C cancels)"):
        return daemon().call(op.SignInFinish)


def _open_browser(url: str) -> None:
    """In a process of its own: `webbrowser` may block until the browser exits, or print."""
    if sys.platform == "darwin" or any(
        map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY"))
    ):
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-I", "-m", "webbrowser", "-t", url]
        subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)


@contextlib.contextmanager
def _waiting(message: str) -> Iterator[None]:
    if Mode.json or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console

    with Console(stderr=True).status(message):
        yield


@click.command(epilog=example("omnigraph-cred logout prod"))
@click.argument("name", shell_complete=base.completes("servers"))
@json_option
def logout(name: str) -> None:
    """Remove a server's token, and revoke a sign-in."""
    result = daemon().call(op.Erase, server=name)
    base.report(
        result, f"Logged out of {name}." if result["erased"] else f"There was no login for {name}."
    )


@click.command(
    epilog=example(
        "omnigraph-cred token prod", "omnigraph-cred token https://graph.example.com/graphs/kb"
    )
)
@click.argument(
    "name", metavar="[NAME|URL]", required=False, shell_complete=base.completes("servers")
)
@base.target_options
@json_option
def token(name: str | None, target: TargetFields) -> None:
    """Print a token, and nothing else.

    With no argument, it is the one for the default graph or server.
    """
    target["server"] = base.one_of(name, target["server"], "the argument and --server")
    credential = daemon().call(op.Get, **target)["credential"]
    if Mode.json:
        token_of(credential)  # Refuses a certificate, whose key is never printed.
        base.print_json(credential)
    else:
        print_token(credential)


@click.command(epilog=example("omnigraph-cred helper prod < request.json"))
@click.argument("name", required=False, shell_complete=base.completes("servers"))
@json_option
def helper(name: str | None) -> None:
    """Give omnigraph 0.14 or later a token, as its credential helper.

    omnigraph runs this itself, with a request on standard input. With NAME, only that server's
    login is used. `omnigraph-cred setup omnigraph` sets it up, and `doctor` says why it failed.
    """
    omnigraph.answer(name)
