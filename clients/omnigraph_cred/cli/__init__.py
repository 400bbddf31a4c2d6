"""`omnigraph-cred`: a module for each group of commands. Only the one that runs is loaded."""

from __future__ import annotations

import importlib
from typing import NamedTuple

import click

from omnigraph_cred.console import base
from omnigraph_credd.conventions.text import near_miss


class _Entry(NamedTuple):
    module: str
    summary: str


_SECTIONS = {
    "Logging in": {
        "login": _Entry("login", "Store a server's token, or sign in to it."),
        "logout": _Entry("login", "Remove a server's token, and revoke a sign-in."),
        "status": _Entry("status", "Show each server, its credential, and the default."),
        "server": _Entry("server", "List, remove and rename your servers."),
        "use": _Entry("status", "Choose the default server or graph, or show it."),
        "token": _Entry("login", "Print a token, and nothing else."),
    },
    "Using a graph": {
        "quickstart": _Entry("quickstart", "Make a first graph to try things on."),
        "graphs": _Entry("catalog", "List a server's graphs."),
        "queries": _Entry("catalog", "List a graph's stored queries, with their parameters."),
        "query": _Entry("query", "Run a read query."),
        "mutate": _Entry("query", "Run a mutation."),
        "alias": _Entry("query", "Run an alias from the config."),
        "api": _Entry("api", "Send one HTTP request with its credential."),
    },
    "Running other programs": {
        "agent": _Entry("agent", "Lend a sandboxed program one graph."),
        "leases": _Entry("agent", "See and end what agents were lent."),
        "exec": _Entry("run", "Run a command with one server's token."),
        "proxy": _Entry("run", "Serve one server on loopback, and add its credential."),
        "helper": _Entry("login", "Give omnigraph 0.14 or later a token."),
    },
    "Keeping secrets": {
        "vault": _Entry("stores", "Keep secrets in an encrypted file."),
        "lock": _Entry("stores", "Lock the vault, and say what stays readable."),
        "unlock": _Entry("stores", "Unlock the vault and the keychain."),
        "move": _Entry("stores", "Move credentials to another store."),
        "audit": _Entry("status", "Show who asked for what."),
    },
    "Setting up": {
        "setup": _Entry("setup", "Hook into omnigraph, git and the desktop session."),
        "uninstall": _Entry("uninstall", "Undo every setup, and stop the daemon."),
        "doctor": _Entry("doctor", "Look for problems, and show how to fix each."),
        "config": _Entry("config", "Show, check and migrate config."),
        "init": _Entry("config", "Write a project file and a starter policy here."),
        "daemon": _Entry("daemon", "Start, stop and restart the daemon."),
        "completion": _Entry("completion", "Print the script that sets up tab completion."),
    },
}
_COMMANDS = {name: entry for section in _SECTIONS.values() for name, entry in section.items()}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        entry = _COMMANDS.get(cmd_name)
        if entry is None:
            return None
        defined = vars(importlib.import_module(f"{__name__}.{entry.module}")).values()
        return next(c for c in defined if isinstance(c, click.Command) and c.name == cmd_name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            nearest = near_miss(args[0], _COMMANDS)
            if nearest:
                ctx.fail(f"No such command {args[0]!r}. Did you mean {nearest!r}?")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for title, section in _SECTIONS.items():
            with formatter.section(title):
                rows = [(name.ljust(width), entry.summary) for name, entry in section.items()]
                formatter.write_dl(rows)


@click.group(
    cls=_LazyGroup, epilog=base.example("omnigraph-cred login prod --url https://graph.example.com")
)
@base.version_option
def cli() -> None:
    """Log in to OmniGraph servers once, and use their tokens without handling them."""


def main() -> int | None:
    return base.invoke(cli, "omnigraph-cred")
