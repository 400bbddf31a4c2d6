"""`doctor`: the daemon's findings, and those that only a client can make."""

from __future__ import annotations

import shlex
import shutil
from collections.abc import Iterator

from omnigraph_cred._report import OutputMode
from omnigraph_cred.cli import setup
from omnigraph_cred.cli.setup_tools import run_tool
from omnigraph_cred.console import base
from omnigraph_cred.console.base import daemon
from omnigraph_credd.conventions.findings import error_finding, fine, warning
from omnigraph_credd.conventions.text import printable
from omnigraph_credd.wire import VERSION, address, op
from omnigraph_credd.wire.errors import RESTART, CredError

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}


def _about_daemon(config: str | None) -> Iterator[op.Finding]:
    try:
        info = daemon().call(op.Info)
        yield fine("socket", f"the daemon (pid {info['pid']}) answers on {info['socket']}")
        if info["version"] == VERSION:
            yield fine("version", f"the daemon and this client are both {VERSION}")
        else:
            mismatch = f"the daemon is {info['version']}, but this client is {VERSION}"
            yield warning("version", mismatch, RESTART)
        yield from daemon().call(op.Doctor, config=config)["findings"]
    except CredError as error:
        yield error_finding("socket", error)


def _about_git() -> Iterator[op.Finding]:
    try:
        helpers = setup.git_helpers()
    except CredError as error:
        yield warning("git", error.message, error.hint)
        return
    ours = [line for line in helpers if setup.is_our_helper(line)]
    if not ours:
        yield warning("git", "git does not use our helper", "run: omnigraph-cred setup git")
        return
    try:
        program = shlex.split(ours[0].removeprefix("!"))[0]
    except ValueError:
        program = ours[0]
    if shutil.which("git-credential-omnigraph" if program == "omnigraph" else program):
        yield fine("git", "git uses our helper")
    else:
        yield warning(
            "git", f"git cannot find the helper {program}", "run: omnigraph-cred setup git"
        )
    for problem in setup.helper_problems(helpers):
        yield warning("git", *problem)


def _about_dotfiles() -> Iterator[op.Finding]:
    """The home's .gitignore does not help with a file that was committed before it came."""
    home = address.home_path()
    try:
        # Every file that a repository around the home has, or would take with `git add`.
        listed = ("ls-files", "--cached", "--others", "--exclude-standard")
        found = run_tool("git", "-C", home, *listed, "credentials", "vault").split()
    except CredError:
        return
    for name in found:
        yield warning(
            "dotfiles",
            f"a git repository tracks {home}/{name}, or would with `git add`",
            f"list it in {home}/.gitignore, run `git rm --cached` on it, and replace any token "
            "that was committed",
        )


def _about_sandbox() -> op.Finding:
    """Only `agent` needs it, so its absence is no error."""
    from omnigraph_cred.sandbox.sandbox import NO_UNIX_SOCKETS, try_out_here

    try:
        sandbox = try_out_here()
    except CredError as error:
        return warning("sandbox", f"`agent` cannot run: {error.message}", error.hint)
    if sandbox.forbids_unix_sockets:
        return fine("sandbox", f"bubblewrap works, but {NO_UNIX_SOCKETS}")
    return fine("sandbox", "bubblewrap works, so `agent` can confine a command")


@base.command("omnigraph-cred doctor")
@base.config_option
def doctor(config: str | None) -> int:
    """Look for problems, and show the command that fixes each.

    Warnings leave the exit status 0; otherwise it is that of the first error.
    """
    findings = [*_about_daemon(config), *_about_git(), *_about_dotfiles(), _about_sandbox()]
    errors = [finding for finding in findings if finding["level"] == "error"]
    if OutputMode.json:
        base.print_json({"ok": not errors, "findings": findings})
    else:
        for finding in findings:
            level = base.coloured(finding["level"].ljust(7), _COLOURS[finding["level"]])
            print(level, printable(f"{finding['check']}: {finding['message']}"))
            if finding["fix"]:
                base.say(f"        {finding['fix']}")
    return CredError(errors[0]["code"], "").exit_code if errors else 0
