"""`omnigraph-cred`: a module for each group of commands."""

from __future__ import annotations

import click

from omnigraph_cred.cli import (
    agent,
    api,
    config,
    daemon,
    doctor,
    login,
    query,
    run,
    setup,
    status,
    stores,
)
from omnigraph_cred.console import base


@click.group(epilog=base.example("omnigraph-cred login prod --url https://graph.example.com"))
@base.version_option
def cli() -> None:
    """Log in to OmniGraph servers once, and use their tokens without handling them."""


for _command in (
    *(
        login.login,
        login.logout,
        login.token,
        login.helper,
        status.status,
        status.audit,
        doctor.doctor,
    ),
    *(stores.vault, stores.lock, stores.unlock, stores.move),
    *(config.config, config.use, config.init),
    *(api.api, query.query, query.mutate, query.alias, run.exec_, run.proxy),
    *(agent.agent, agent.leases),
    *(daemon.daemon, setup.setup, base.completion_command("omnigraph-cred")),
):
    cli.add_command(_command)


def main() -> int | None:
    return base.invoke(cli, "omnigraph-cred")
