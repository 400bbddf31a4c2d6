"""The part of `login` that goes through an identity provider."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import NamedTuple

import click

from omnigraph_cred import _report
from omnigraph_cred._report import OutputMode
from omnigraph_cred.console import base, questions
from omnigraph_cred.console.base import daemon
from omnigraph_credd.conventions.text import printable
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError, UnavailableError

GRANTS = ("device_code", "authorization_code", "client_credentials")
PROVIDERS = (
    *("entra", "google", "okta", "okta-org", "auth0"),
    *("cognito", "keycloak", "gitlab", "dex", "generic"),
)


class Options(NamedTuple):
    web: bool
    asks_for_secret: bool
    fields: op.SignInFields
    server_chose_issuer: bool = False
    server_chose_client: bool = False

    @property
    def are_given(self) -> bool:
        return self.web or self.asks_for_secret or any(self.fields.values())


def _parameters(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise click.UsageError("--param takes NAME=VALUE")
    return dict(pair.split("=", 1) for pair in pairs)


# `--web`, `--client-secret`, and one for each of `SignInFields`.
options = base.together(
    click.option(
        "--web", is_flag=True, help="Sign in through a browser on this machine, not with a code."
    ),
    click.option(
        "--client-id",
        metavar="ID",
        help="Sign in through the server's identity provider, as this client.",
    ),
    click.option(
        "--issuer",
        metavar="URL",
        help="The identity provider, if the server does not name just one.",
    ),
    click.option(
        "--audience", metavar="AUD", help="The audience to ask for. Default: the server's URL."
    ),
    click.option(
        "--scope",
        "scopes",
        metavar="SCOPE",
        multiple=True,
        help="A scope to ask for. May be repeated.",
    ),
    click.option(
        "--client-secret",
        "asks_for_secret",
        is_flag=True,
        help="Ask for the client's secret, or read it from standard input, and store it.",
    ),
    click.option(
        "--client-secret-from",
        metavar="SOURCE",
        help="Where that secret is: env:NAME, file:PATH, keychain:SERVICE or command:LINE.",
    ),
    click.option(
        "--client-assertion-from",
        metavar="SOURCE",
        help="Where a workload's own token is, to be shown in place of a secret.",
    ),
    click.option(
        "--grant",
        type=click.Choice(GRANTS),
        help="Always use a code, or the browser; or get tokens as a job, with no person.",
    ),
    click.option(
        "--send",
        type=click.Choice(("access_token", "id_token")),
        help="Which of the provider's tokens the server gets.",
    ),
    click.option(
        "--redirect-uri", metavar="URL", help="The loopback address that the browser returns to."
    ),
    click.option(
        "--resource", metavar="URI|false", help="The resource to ask for. Default: the audience."
    ),
    click.option(
        "--param",
        "params",
        metavar="NAME=VALUE",
        multiple=True,
        callback=_parameters,
        help="Another parameter of the authorization request. May be repeated.",
    ),
    click.option(
        "--provider",
        type=click.Choice(PROVIDERS),
        help="Whose defaults to use, if the issuer does not show it.",
    ),
)


def on_offer(who: op.LoginFields, given: Options) -> Options | None:
    """`given` with an issuer and a client, or None to ask for a token instead."""
    fields = given.fields.copy()
    issuer, offered_client = (fields["issuer"], None) if fields["issuer"] else _offer(who, given)
    if issuer is None:
        return None
    server_chose_client = bool(offered_client and not fields["client_id"])
    fields["issuer"], fields["client_id"] = issuer, fields["client_id"] or offered_client
    if not fields["client_id"]:
        if OutputMode.agent or not base.has_terminal():
            raise CredError(
                "usage",
                f"no token was given, and the server signs people in through {issuer}",
                "add --client-id ID to sign in there, or pipe in a token",
            )
        question = f"This server signs people in through {issuer}. Sign in there?"
        if not questions.confirm(question, False):
            return None
        fields["client_id"] = click.prompt("Client id", err=True)
    return given._replace(
        fields=fields,
        server_chose_issuer=not given.fields["issuer"],
        server_chose_client=server_chose_client,
    )


def _offer(who: op.LoginFields, given: Options) -> tuple[str | None, str | None]:
    """The issuer that the server names, and the client that it names there."""
    try:
        plan = daemon().call(op.LoginPlan, discover=True, **who)
    except UnavailableError as error:
        if given.are_given:
            raise
        if "CERTIFICATE_VERIFY_FAILED" in error.message:
            _report.warn(f"the server could not be asked how to sign in: {error}")
        return None, None
    if not plan["issuers"] and not given.are_given:
        return None, None
    issuer = _pick_issuer(plan["issuers"])
    return issuer, plan.get("client_ids", {}).get(issuer)


def _pick_issuer(issuers: list[str]) -> str:
    if len(issuers) == 1:
        return issuers[0]
    if issuers and base.has_terminal() and not OutputMode.agent:
        return issuers[questions.choose("Which identity provider", issuers)]
    several = f"several identity providers: {', '.join(issuers)}"
    raise CredError(
        "usage",
        f"the server names {several if issuers else 'no identity provider'}",
        "give --url, --client-id and --issuer, or a token",
    )


def sign_in(who: op.LoginFields, given: Options) -> op.LoginReply | op.SignInJobReply:
    plan = daemon().call(op.SignInPlan, **who, **given.fields)
    if given.server_chose_issuer and _involves_a_secret(given, plan):
        raise CredError(
            "usage",
            f"the server names {plan['issuer']}, but may not choose who gets a client's secret",
            "name the provider that issued the secret, with --issuer",
        )
    secret = None
    if given.asks_for_secret or plan["needs_secret"]:
        typed = base.read_secret(f"Client secret for {printable(plan['issuer'])}")
        # If none was asked for and none came, the daemon says what to add.
        secret = typed if typed or given.asks_for_secret else None
    if plan["is_job"] and not given.web:
        return daemon().call(op.SignInJob, client_secret=secret, **who, **given.fields)
    begun = daemon().call(
        op.SignInBegin,
        web=given.web,
        server_chose_client=given.server_chose_client,
        client_secret=secret,
        **who,
        **given.fields,
    )
    _instruct(begun)
    if not (begun["user_code"] or OutputMode.agent):
        _open_browser(begun["url"])
    with _waiting("Waiting for you to sign in (Ctrl-C cancels)"):
        return daemon().call(op.SignInFinish)


def _involves_a_secret(given: Options, plan: op.SignInPlanReply) -> bool:
    """Unless it is needed for the issuer's own name, which no other provider can have."""
    fields = given.fields
    has_source = fields["client_secret_from"] or fields["client_assertion_from"]
    is_needed_by_flag = plan["is_job"] or (plan["needs_secret"] and fields["provider"])
    return bool(given.asks_for_secret or has_source or is_needed_by_flag)


def _instruct(begun: op.SignInBeginReply) -> None:
    if OutputMode.json:
        import json

        _report.note(json.dumps({"sign_in": begun}))
        return
    _report.note(f"Signing in through {begun['issuer']}")
    if begun["why_browser"]:
        _report.note(f"This needs a browser on this machine, because {begun['why_browser']}.")
    _report.note(f"Open {begun['url']}")
    if begun["user_code"]:
        _report.note(f"and enter the code {begun['user_code']}")
    else:
        _report.note(
            f"If the provider refuses the redirect, register {begun['redirect_uri']} there, "
            "or give --redirect-uri."
        )


def _open_browser(url: str) -> None:
    """In a process of its own: `webbrowser` may block until the browser exits, or print."""
    if sys.platform == "darwin" or any(
        map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY"))
    ):
        import subprocess

        quiet = subprocess.DEVNULL
        command = [sys.executable, "-I", "-m", "webbrowser", "-t", url]
        subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)


@contextlib.contextmanager
def _waiting(message: str) -> Iterator[None]:
    if OutputMode.json or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console

    with Console(stderr=True).status(message):
        yield
