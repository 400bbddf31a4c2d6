"""From the flags, and from what the daemon knows of secrets, to the sandbox's view of the files."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from omnigraph_cred.sandbox import protected_paths
from omnigraph_cred.sandbox.paths import links_to, real
from omnigraph_cred.sandbox.protected_paths import Protected
from omnigraph_cred.sandbox.view import View
from omnigraph_credd.wire.errors import CredError


@dataclass(frozen=True, slots=True, kw_only=True)
class Layout:
    folder: Path
    """The working directory."""
    program: str | None = None
    writable: Sequence[Path] = ()
    hidden: Sequence[Path] = ()
    """By the user, who may still make a folder inside one of them writable."""
    secret_paths: Sequence[str] = ()
    source_programs: Sequence[str] = ()
    project_file: str | None = None


class TrustedPrograms:
    """Which programs may be run outside the sandbox: none that this or an earlier agent wrote."""

    def __init__(self, layout: Layout | None) -> None:
        """With no layout there is no sandbox, and so nothing to get out of."""
        protected = protected_paths.protected([])
        asked_for = map(real, (layout.folder, *layout.writable) if layout else ())
        self._writable = [each for each in asked_for if not _why_not_writable(each, protected)]

    def allows(self, path: str) -> bool:
        ways = (real(Path(path)), *links_to(Path(path)))
        return not any(way.is_relative_to(folder) for way in ways for folder in self._writable)

    def search_path(self) -> str:
        """PATH, less the folders that are not trusted."""
        return os.pathsep.join(filter(self.allows, filter(os.path.isabs, os.get_exec_path())))

    def find(self, name: str) -> str | None:
        """Like `which`. A program in a trusted folder may still be a link into another."""
        folders = self.search_path().split(os.pathsep)
        found = filter(None, (shutil.which(name, path=folder) for folder in folders))
        return next(filter(self.allows, found), None)


def view_for(layout: Layout, warn: Callable[[str], None]) -> View:
    secrets = [*map(Path, layout.secret_paths), *protected_paths.session_sockets()]
    usual = protected_paths.usual_secrets()
    _check_visible(layout, [*secrets, *usual])
    protected = protected_paths.protected(list(layout.source_programs))

    view = View(essential=[layout.folder, *protected_paths.python_folders()])
    runtime = protected_paths.runtime_folder()
    if runtime:
        view.add_scratch(runtime)
        protected.append(Protected(runtime, "the session's sockets"))
    for path in (
        *protected_paths.needed(layout.program),
        *protected_paths.python_folders(),
        layout.folder,
    ):
        view.keep(path)
    for folder in _writable(layout, protected, warn):
        view.keep(folder, writable=True)

    project_files = [Path(layout.project_file)] if layout.project_file else []
    for path in project_files:
        view.freeze(path)
    view.hide_for_good([*secrets, *layout.hidden])
    view.hide(usual)
    view.hide(path for path in protected_paths.socket_files() if not view.is_writable(path))
    view.hold_in_place()
    for problem in _remaining_risks(layout, view, [*secrets, *project_files]):
        warn(problem)
    return view


def _remaining_risks(layout: Layout, view: View, guarded: Sequence[Path]) -> Iterator[str]:
    """What the user may take to be safe, and is not."""
    for path in layout.hidden:
        if not os.path.exists(path):
            yield f"--hide {shlex.quote(str(path))}: there is no such file or folder"
    for link in {link for path in guarded for link in links_to(path)}:
        if view.is_writable(link.parent):
            yield f"the command can replace the link {link}, and so mislead the next lease"
    on_path = [real(Path(each)) for each in os.get_exec_path() if os.path.isabs(each)]
    for folder in layout.writable:
        if any(each.is_relative_to(real(folder)) for each in on_path):
            yield f"{folder} holds programs on your PATH, which you would later run unconfined"


def _check_visible(layout: Layout, secrets: Sequence[Path]) -> None:
    for folder in map(real, (layout.folder, *layout.writable)):
        holders = [path for path in map(real, secrets) if folder.is_relative_to(path)]
        holders += [path for path in map(real, layout.hidden) if path in (folder, Path("/"))]
        if holders:
            raise CredError(
                "usage",
                f"the command cannot work in {folder}, because the sandbox hides {holders[0]}",
                "choose another folder",
            )


def _writable(
    layout: Layout, protected: Sequence[Protected], warn: Callable[[str], None]
) -> list[Path]:
    for folder in layout.writable:
        why_not = _why_not_writable(real(folder), protected)
        if why_not:
            raise CredError(
                "usage",
                f"--allow-write {shlex.quote(str(folder))} is refused: {why_not}",
                "name only the folders that the command has to change",
            )
    why_not = _why_not_writable(layout.folder, protected)
    if why_not is None:
        return [layout.folder, *layout.writable]
    if layout.folder == real(Path("/tmp")):
        warn("the command works in an empty /tmp of its own, and what it writes there is lost")
    else:
        warn(f"the working directory is read-only for the command: {why_not}")
    return list(layout.writable)


def _why_not_writable(folder: Path, protected: Sequence[Protected]) -> str | None:
    for path, what, with_contents in protected:
        # Whoever can replace a link on the way to a file decides what that file holds.
        target = real(path)
        if any(each.is_relative_to(folder) for each in (target, *links_to(path))):
            return f"it holds {what} ({os.path.normpath(path)})"
        if with_contents and folder.is_relative_to(target):
            return f"it lies in {what} ({os.path.normpath(path)})"
    return None
