"""A sandbox from its plan to its end. If any part of it cannot be set up, nothing is run."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from omnigraph_cred.sandbox import failures, notes, plan, protected_paths, syscalls
from omnigraph_cred.sandbox.bubblewrap import Bubblewrap, NotReady, Orders
from omnigraph_cred.sandbox.layout import Layout, TrustedPrograms
from omnigraph_cred.sandbox.paths import is_within, real
from omnigraph_cred.sandbox.placeholders import Placeholders
from omnigraph_cred.sandbox.protection import Protection
from omnigraph_cred.sandbox.repository import GitConfig, Repository
from omnigraph_cred.sandbox.run_unasked import Survey
from omnigraph_cred.sandbox.system_files import ResolverCopy
from omnigraph_cred.sandbox.view import Kind
from omnigraph_credd.wire.address import make_private_folder
from omnigraph_credd.wire.errors import CredError

NO_UNIX_SOCKETS = (
    "programs in the sandbox cannot open Unix sockets: "
    "before Linux 6.12, nothing else hides this session's display or bus"
)
# Up to this many entries, bubblewrap mounts them sooner than the mounter can start.
_FEW_ENTRIES = 80


def check_installed() -> None:
    if sys.platform != "linux":
        problem = "the sandbox needs Linux"
        raise failures.unusable(problem, "run the command in a Linux virtual machine")
    if shutil.which("bwrap") is None:
        raise failures.not_installed()


class Sandbox:
    def __init__(self, layout: Layout, survey: Survey) -> None:
        check_installed()
        bus_is_on_tcp = any(kind.endswith("tcp") for kind, _ in protected_paths.bus_addresses())
        if bus_is_on_tcp and not layout.has_own_network:
            problem = "the session bus listens on TCP, where the sandbox cannot hide it"
            raise failures.unusable(problem, "use a session whose bus is on a Unix socket")
        self._layout = layout
        self._survey = survey
        self.view = plan.opened_view(layout)
        plan.hide_secrets(layout, self.view)
        self.protection = Protection(layout, self.view, survey) if layout.is_closed else None
        program = TrustedPrograms(layout).find("bwrap")
        if program is None:
            raise failures.not_installed()
        self._program = program
        # Abstract sockets belong to a network.
        self.forbids_unix_sockets = (
            not layout.has_own_network and syscalls.must_forbid_unix_sockets()
        )

    def warnings(self) -> Iterator[str]:
        yield from notes.warnings(self._layout, self.view, self._survey)
        if self.forbids_unix_sockets:
            yield NO_UNIX_SOCKETS

    def git_ignores(self) -> str | None:
        """The patterns that git is to ignore in there: the user's own, and our placeholders.

        None if git can go by its own config.
        """
        layout, view = self._layout, self.view
        ours = [path for path, kind in view.missing.items() if kind is not Kind.WRITE]
        ours += self.protection.placeholders() if self.protection else []
        if not (layout.repository and ours):
            return None
        file, is_users = layout.repository.ignore_file()
        own = ""
        # A repository's config must not get a file of the user's copied into the sandbox.
        if view.shows(real(file)) or (is_users and TrustedPrograms(layout).allows(str(file))):
            with contextlib.suppress(OSError):
                own = os.fsdecode(file.read_bytes()) if file.is_file() else ""
        return f"{own}\n{layout.repository.patterns_for(ours)}"

    @contextlib.contextmanager
    def prepared(self, orders: Orders) -> Iterator[Bubblewrap]:
        """All is set up, and the command waits for `run`."""
        with Placeholders() as self._placeholders, contextlib.ExitStack() as stack:
            if self._layout.own_home:
                make_private_folder(str(self._layout.own_home))
            for path, kind in self.view.missing.items():
                # A secret may be written into it later.
                self._placeholders.ensure(path, b"" if kind is Kind.COVER else None, 0o600)
            self._resolver = ResolverCopy(self.view, stack)
            stack.enter_context(self.view.watched())
            try:
                self._running = stack.enter_context(self._started(orders))
                if self.protection:
                    there = self.protection.present(self.protection.paths, self._placeholders)
                    self._running.protect(there, self.protection.folders_above())
            except NotReady as failure:
                raise failures.start_failure(str(failure)) from None
            yield self._running

    def _started(self, orders: Orders) -> Bubblewrap:
        rules = list(
            syscalls.rules(
                forbid_unix_sockets=self.forbids_unix_sockets,
                forbid_namespaces=self._layout.is_closed,
            )
        )
        may_use_mounter = True
        while True:
            left_out = self.view.plain_entries() if may_use_mounter else {}
            if sum(map(len, left_out.values())) <= _FEW_ENTRIES:
                left_out = {}
            running = Bubblewrap(self._program, self.view, orders)
            try:
                running.start(self._layout.folder, rules, left_out)
                return running
            except BaseException as error:
                running.close()
                if not isinstance(error, NotReady):
                    raise
                # bubblewrap cannot cover what is no longer there.
                if not self.view.drop_vanished():
                    if not left_out:
                        raise
                    may_use_mounter = False

    def keep_up(self) -> None:
        """Follows what is changed from outside. Raises if the command has to be stopped."""
        exposed = self.view.exposed()
        if exposed:
            raise no_longer_hidden(exposed)
        self._resolver.refresh()
        if self.protection:
            self._protect_again(self.protection)

    def _protect_again(self, protection: Protection) -> None:
        """A file may go again before it is mounted, so a failure counts only if it repeats."""
        for attempts_left in (2, 1, 0):
            lost = protection.present(protection.lost(self._running.root), self._placeholders)
            try:
                self._running.protect(lost)
                return
            except NotReady as failure:
                if not attempts_left:
                    message = f"the command was stopped: {lost[0]} was replaced; {failure}"
                    raise CredError("untrusted", message, "read it, and run again") from None


def no_longer_hidden(path: Path) -> CredError:
    return CredError(
        "untrusted",
        f"the command was stopped: {path} was replaced, and was no longer hidden",
        "run it again; keep secrets in your home, outside the folders that it may write",
    )


def survey_of(layout: Layout, *, has_sandbox: bool = True) -> Survey:
    """With no sandbox, a command in a subfolder can change the whole repository."""
    own, roots = layout.repository, _outermost(layout.changeable)
    if own and not has_sandbox:
        roots += _outermost(replace(layout, writable=[own.top, own.data, own.own_data]).changeable)
    survey = Survey(roots)
    git = TrustedPrograms(layout).find("git")
    tops = [top for top in survey.checkouts if own is None or top != own.top]
    nested = [Repository.around(top, GitConfig(git, top)) for top in tops]
    for repository in filter(None, (own, *nested)):
        survey.add_named(repository.named_by_config())
    return survey


def _outermost(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not is_within(path.parent, paths)]


def try_out_here() -> Sandbox:
    """For `doctor`. Raises if no sandbox can start on this machine."""
    sandbox = Sandbox(Layout(folder=Path("/")), Survey([]))
    with sandbox.prepared(Orders()):
        return sandbox
