"""`uninstall`: undoes every `setup`, stops what runs, and says where the secrets are.

A step that fails does not stop the others. The package itself is its installer's to remove.
"""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Callable, Iterator
from typing import TypeVar

import click

from omnigraph_cred import _report
from omnigraph_cred.cli import daemon, local_server, setup, setup_session
from omnigraph_cred.console import base, questions
from omnigraph_credd.conventions import owners
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.wire import STORES, address, op
from omnigraph_credd.wire.errors import CredError, as_told

T = TypeVar("T")

_DONE = {
    "git": "git no longer uses the helper.",
    "omnigraph": "omnigraph no longer uses the helper.",
    "systemd": "Removed the systemd units.",
    "autostart": "Removed the autostart entry.",
    "launchd": "Removed the launch agent.",
    "quickstart": "Stopped the server of `quickstart`.",
    "daemon": "Stopped the daemon.",
}
_AFTERWARDS = {
    "file": "It is plain text, which omnigraph up to 0.13 also reads.",
    "vault": "Only omnigraph-credd can open it.",
    "keychain": "Their names there start with 'omnigraph:'.",
}


class _Steps:
    def __init__(self) -> None:
        self.undone: list[str] = []
        self.failures: list[CredError] = []

    def attempt(self, what: str, step: Callable[[], T]) -> T | None:
        try:
            return step()
        except (CredError, OSError) as failure:
            error = as_told(failure, "this step")
            self.failures.append(CredError(error.code, f"{what}: {error.message}", error.hint))
            return None

    def undo(self, what: str, step: Callable[[], object]) -> None:
        if self.attempt(what, step):
            self.undone.append(what)


@base.command("omnigraph-cred uninstall && pipx uninstall omnigraph-credd")
@click.option("--erase", is_flag=True, help="Also log out of everything, git's hosts included.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask before erasing.")
def uninstall(erase: bool, yes: bool) -> None:
    """Undo every `setup`, and stop the daemon.

    Run it before you remove the package. Your config stays, and without --erase so do your
    secrets. It says where they are.
    """
    home = address.home_path()
    owners.check_users_folder()
    owners.check_home(home)
    if erase and not yes:
        _confirm_erasing()
    steps, stored = _Steps(), None
    steps.undo("git", _leave_git)
    # With no home there is nothing for a daemon to say, and starting one would make a home.
    if os.path.isdir(home):
        steps.undo("omnigraph", _leave_omnigraph)
        steps.undo("quickstart", local_server.stop)
        if erase:
            steps.attempt("erasing", lambda: base.daemon().call(op.EraseAll))
        stored = steps.attempt("listing the secrets", lambda: base.daemon().call(op.Stored))
    # The daemon refuses to stop while it has a token that is not stored. Its manager would not ask.
    failures_before = len(steps.failures)
    steps.undo("daemon", daemon.stop_running)
    if len(steps.failures) == failures_before:
        steps.undo("systemd", setup_session.remove_units)
        steps.undo("launchd", setup_session.remove_launch_agent)
    steps.undo("autostart", setup_session.remove_autostart)

    lines = [line for what, line in _DONE.items() if what in steps.undone]
    if stored:
        lines += _about_secrets(stored, home)
    if not steps.failures:
        lines.append("Now remove the package, as with: pipx uninstall omnigraph-credd")
    base.report({"undone": steps.undone, "home": home, **(stored or {})}, *lines)
    base.raise_first(steps.failures)


def _confirm_erasing() -> None:
    if not questions.can_ask():
        raise CredError("usage", "--erase cannot be undone, so it asks first", "add --yes")
    if not questions.confirm("Erase every stored login, and git's stored passwords?", False):
        raise CredError("usage", "nothing was changed", "to keep them, leave --erase out")


def _leave_git() -> bool:
    if shutil.which("git") is None:
        return False
    had_it = setup.remove_git_helper()
    if any(map(setup.is_our_helper, setup.git_helpers())):
        _report.warn(
            "git still has a line for our helper that `setup git` did not write; to find it, "
            "run: git config --show-origin --get-all credential.helper"
        )
    return had_it


def _leave_omnigraph() -> bool:
    return bool(base.daemon().call(op.SetupOmnigraph, remove=True, only_if_set_up=True)["written"])


def _about_secrets(stored: op.StoredReply, home: str) -> Iterator[str]:
    for store, its_name in STORES.items():
        names = [item["name"] for item in stored["stored"] if item["source"] == store]
        if names:
            yield f"Kept in {its_name}: {listing(names)}. {_AFTERWARDS.get(store, '')}".rstrip()
    if stored["stale"]:
        stale = listing(stored["stale"])
        yield f"Old copies remain of: {stale}. To remove them, run: omnigraph-cred unlock"
    if stored["stored"]:
        yield "They work again if you reinstall. To erase them: omnigraph-cred uninstall --erase"
    elif not stored["stale"]:
        yield "No secret is stored."
    yield f"Your config and the audit log stay in {shlex.quote(home)}, which omnigraph also uses."
