"""`omnigraph-gate actors`."""

from __future__ import annotations

import time
from typing import TypedDict, Unpack

import click

from omnigraph_cred import _report
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon, example
from omnigraph_credd.wire import op

# A running gate has read a changed list by then.
_READ_WITHIN_SECONDS = 2


class ListOptions(TypedDict):
    config: str | None
    tokens: str | None
    actor_tokens: str | None


_list_options = base.together(
    base.config_option,
    click.option(
        "--tokens",
        metavar="FILE",
        type=base.PATH,
        help="The callers' static tokens. Default: OMNIGRAPH_SERVER_BEARER_TOKENS_FILE.",
    ),
    click.option(
        "--actor-tokens", metavar="FILE", type=base.PATH, help="The gate's --actor-tokens."
    ),
)


@click.group(epilog=example("omnigraph-gate actors remove ada --actor-tokens server-tokens.json"))
def actors() -> None:
    """Let people and services in, shut them out, and rotate their tokens.

    Give the config, the variables and the files that the gate has. A running gate follows each
    change within 2 s.
    """


@base.command("omnigraph-gate actors list", group=actors, name="list")
@_list_options
def list_actors(**lists: Unpack[ListOptions]) -> None:
    """Show who is on which list, and each list's digest. No token is shown."""
    result = daemon().call(op.ActorsList, **lists)
    rows = [
        (
            row["actor"],
            "denied" if row["is_denied"] else "allowlisted" if row["is_allowlisted"] else None,
            "yes" if row["has_token"] else None,
            "yes" if row["has_upstream_token"] else None,
            row["earlier_token_until"],
        )
        for row in result["actors"]
    ]
    headers = ("ACTOR", "LISTED", "OWN TOKEN", "SERVER'S TOKEN", "OLD TOKEN UNTIL")
    base.report_table(result, headers, rows, if_empty="Nobody is on these lists.")
    for each in result["lists"]:
        _report.remark(f"{each['kind']}: {each['file']} ({each['digest']})")


@base.command(
    "omnigraph-gate actors add grace --actor-tokens server-tokens.json",
    "omnigraph-gate actors add ci --token --tokens tokens.json",
    group=actors,
)
@click.argument("name")
@click.option(
    "--token", "with_token", is_flag=True, help="It is a service: make its token, and print that."
)
@_list_options
def add(name: str, with_token: bool, **lists: Unpack[ListOptions]) -> None:
    """Put a person or a service on the gate's lists, and take them off its deny list.

    A person's name gets the issuer's prefix. Where nobody signs in, --token goes without saying.
    """
    result = daemon().call(op.ActorsAdd, actor=name, with_token=with_token, **lists)
    _tell(result, f"No list had to change for {result['actor']}.")


@base.command("omnigraph-gate actors remove ada", group=actors)
@click.argument("name")
@_list_options
def remove(name: str, **lists: Unpack[ListOptions]) -> None:
    """Put an actor on the deny list, and take them off every other.

    The name counts with and without an issuer's prefix.
    """
    _tell(daemon().call(op.ActorsRemove, actor=name, **lists), f"{name} is shut out already.")


@base.command("omnigraph-gate actors rotate ci --overlap 1d", group=actors)
@click.argument("name")
@click.option(
    "--overlap",
    metavar="DURATION",
    default="1h",
    show_default=True,
    help="How long the old token goes on working. 0 ends it now.",
)
@_list_options
def rotate(name: str, overlap: str, **lists: Unpack[ListOptions]) -> None:
    """Replace an actor's tokens, and print the one that the caller has to use."""
    result = daemon().call(op.ActorsRotate, actor=name, overlap=overlap, **lists)
    if result["token"]:
        time.sleep(_READ_WITHIN_SECONDS)  # Whoever gets the token may use it at once.
    _tell(result, "")


def _tell(result: op.ActorsChangeReply, if_unchanged: str) -> None:
    """Standard output has only the token, so that it can be piped to where it is kept."""
    for line in result["changes"] or [if_unchanged]:
        _report.remark(line)
    for line in result["still_needed"]:
        _report.remark(f"To do: {line}")
    base.report(result, *filter(None, [result["token"]]))
