"""The `setup` commands. Each can be repeated, and undone with `--remove`."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator

import click

from omnigraph_cred import _report
from omnigraph_cred.cli import setup_session
from omnigraph_cred.cli.setup_tools import program_path, remove_option, run_tool
from omnigraph_cred.console import base
from omnigraph_cred.console.base import example
from omnigraph_credd.conventions import owners
from omnigraph_credd.wire import address, op

_HELPER = "git-credential-omnigraph"
# In the syntax that both git and Python read. A line with options is the user's own, and stays.
_OUR_LINE = f"^omnigraph$|/{_HELPER}'?$"
_EPHEMERAL_SINCE = (2, 46)
_KEEPS_PASSWORDS = re.compile("cache|libsecret|gnome-keyring|osxkeychain|manager|keepassxc")


def git_helpers(*scope: str) -> list[str]:
    """The helpers in force. An empty value clears those before it."""
    lines = run_tool(
        "git", "config", *scope, "-z", "--get-all", "credential.helper", fine=(0, 1)
    ).split("\0")[:-1]
    return lines[len(lines) - lines[::-1].index("") :] if "" in lines else lines


def is_our_helper(line: str) -> bool:
    return re.search(f"^omnigraph( |$)|{_HELPER}", line) is not None


def helper_problems(helpers: list[str]) -> Iterator[tuple[str, str]]:
    """Git hands a token that worked to every helper. These are the problems, with fixes."""
    others = [line.split()[0] for line in helpers if line.strip() and not is_our_helper(line)]
    if "store" in others:
        yield (
            "git's `store` helper is also configured, and saves each token that works "
            "in plain text",
            "run: git config --global --unset-all credential.helper '^store'",
        )
    keepers = [name for name in others if _KEEPS_PASSWORDS.search(name)]
    if keepers and _git_release() < _EPHEMERAL_SINCE:
        yield (
            f"git's `{keepers[0]}` helper is also configured, and git before 2.46 cannot be told "
            "that a token is only lent: it may be served after its expiry, or after a logout",
            "upgrade git, or take that helper out of credential.helper",
        )


def remove_git_helper() -> bool:
    """Whether git had it."""
    unset = ("git", "config", "--global", "--unset-all", "credential.helper", _OUR_LINE)
    before = git_helpers("--global")
    run_tool(*unset, fine=(0, 5))
    return git_helpers("--global") != before


def _git_release() -> tuple[int, ...]:
    found = re.search(r"(\d+)\.(\d+)", run_tool("git", "--version"))
    return tuple(map(int, found.groups())) if found else ()


@click.group(epilog=example("omnigraph-cred setup git"))
def setup() -> None:
    """Hook into omnigraph, git and the desktop session."""
    owners.check_users_folder()
    owners.check_home(address.home_path())


@base.command("omnigraph-cred setup git", group=setup)
@remove_option
def git(remove: bool) -> None:
    """Make git use git-credential-omnigraph, beside any other helpers."""
    path = program_path(_HELPER)
    line = path if shlex.quote(path) == path else f"!{shlex.quote(path)}"
    if remove:
        remove_git_helper()
    else:
        if line not in git_helpers("--global"):
            remove_git_helper()
            run_tool("git", "config", "--global", "--add", "credential.helper", line)
        for problem in helper_problems(git_helpers()):
            _report.warn("; ".join(problem))
    base.report(
        {"installed": not remove, "helper": line},
        f"git {'no longer uses' if remove else 'now uses'} {path}.",
    )


@base.command("omnigraph-cred setup omnigraph", group=setup)
@remove_option
def omnigraph(remove: bool) -> None:
    """Make omnigraph 0.14 or later get its tokens here.

    Each server that it can reach becomes a target in config.yaml, with our credential helper. Keys
    that it would refuse move to credd.yaml. Both files are backed up first.
    """
    result = base.daemon().call(op.SetupOmnigraph, remove=remove)
    lines = [f"Wrote {path}" for path in result["written"] if os.path.exists(path)]
    lines += [f"Kept a backup in {path}" for path in result["backups"]]
    lines += [f"omnigraph cannot reach '{name}': {why}." for name, why in result["left"].items()]
    if remove:
        lines.append("omnigraph no longer uses the helper.")
    elif result["targets"]:
        lines.append(f"omnigraph gets its tokens here for: {', '.join(result['targets'])}.")
    else:
        lines.append("No target uses the helper yet. Run: omnigraph-cred login NAME --url URL")
    base.report({"installed": not remove, **result}, *lines)


for _command in (setup_session.systemd, setup_session.autostart, setup_session.launchd):
    setup.add_command(_command)
