"""`omnigraph-cred`: a module for each group of commands. Only the one that runs is loaded."""

from __future__ import annotations

import importlib

import click

from omnigraph_cred.console import base
from omnigraph_credd.conventions.text import near_miss

# The sections of the help, and for each command its module and its summary.
_SECTIONS = {
    "Logging in": {
        "login": ("login", "Store a server's token, or sign in to it."),
        "logout": ("login", "Remove a server's token, and revoke a sign-in."),
        "status": ("status", "Show each server, its credential, and the default."),
        "server": ("server", "List, remove and rename your servers."),
        "use": ("status", "Choose the default server or graph, or show it."),
        "token": ("login", "Print a token, and nothing else."),
    },
    "Using a graph": {
        "quickstart": ("quickstart", "Make a first graph to try things on."),
        "graphs": ("catalog", "List a server's graphs."),
        "queries": ("catalog", "List a graph's stored queries, with their parameters."),
        "query": ("query", "Run a read query."),
        "mutate": ("query", "Run a mutation."),
        "alias": ("query", "Run an alias from the config."),
        "api": ("api", "Send one HTTP request with its credential."),
    },
    "Reviewing a branch": {
        "branches": ("review", "List a graph's branches, and how far each is ahead."),
        "review": ("review", "Show what a merge of a branch would change."),
        "merge": ("review", "Merge a branch, as you reviewed it."),
        "discard": ("review", "Delete a branch."),
    },
    "Running other programs": {
        "agent": ("agent", "Lend a sandboxed program one graph."),
        "mcp": ("agent", "Serve one graph to an MCP client."),
        "leases": ("leases", "See, open and end what agents are lent."),
        "exec": ("run", "Run a command with one server's token."),
        "proxy": ("run", "Serve one server on loopback, and add its credential."),
        "helper": ("login", "Give omnigraph 0.14 or later a token."),
    },
    "Keeping secrets": {
        "vault": ("stores", "Keep secrets in an encrypted file."),
        "lock": ("stores", "Lock the vault, and say what stays readable."),
        "unlock": ("stores", "Unlock the vault and the keychain."),
        "move": ("stores", "Move credentials to another store."),
        "audit": ("status", "Show who asked for what."),
    },
    "Setting up": {
        "setup": ("setup", "Hook into omnigraph, git and the desktop session."),
        "uninstall": ("uninstall", "Undo every setup, and stop the daemon."),
        "doctor": ("doctor", "Look for problems, and show how to fix each."),
        "config": ("config", "Show, check and migrate config."),
        "init": ("config", "Write a project file and a starter policy here."),
        "daemon": ("daemon", "Start, stop and restart the daemon."),
        "completion": ("completion", "Print the script that sets up tab completion."),
    },
}
_COMMANDS = {name: entry for section in _SECTIONS.values() for name, entry in section.items()}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, _summary = _COMMANDS[cmd_name]
        defined = vars(importlib.import_module(f"{__name__}.{module}")).values()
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
                rows = [(name.ljust(width), summary) for name, (_, summary) in section.items()]
                formatter.write_dl(rows)


@click.group(
    cls=_LazyGroup, epilog=base.example("omnigraph-cred login prod --url https://graph.example.com")
)
@base.version_option
def cli() -> None:
    """Log in to OmniGraph servers once, and use their tokens without handling them."""


def main() -> int | None:
    return base.invoke(cli, "omnigraph-cred")
