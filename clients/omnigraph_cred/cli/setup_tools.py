"""What the `setup` commands share."""

from __future__ import annotations

import os
import subprocess
import sys

import click

from omnigraph_credd.conventions.system import installed_program
from omnigraph_credd.wire.errors import CredError

remove_option = click.option("--remove", is_flag=True, help="Undo it.")


def program_path(name: str) -> str:
    """The folder that we were run from comes first: pipx's, for one, outlasts an upgrade."""
    return installed_program(name, os.path.dirname(os.path.abspath(sys.argv[0])))


def run_tool(*command: str, fine: tuple[int, ...] = (0,)) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        raise CredError(
            "unavailable", f"cannot run {command[0]}", "check that it is installed"
        ) from None
    if done.returncode not in fine:
        cause = done.stderr.strip().partition("\n")[0]
        raise CredError(
            "unavailable", f"{command[0]} failed: {cause}", "mend that, and run this again"
        )
    return done.stdout
