"""From a layout to the sandbox's view of the files."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from pathlib import Path

from omnigraph_cred.sandbox import protected_paths, run_unasked, system_files, toolchains
from omnigraph_cred.sandbox.layout import Layout, TrustedPrograms
from omnigraph_cred.sandbox.paths import is_reachable, is_within, real
from omnigraph_cred.sandbox.view import OWN_FOLDER, Kind, View
from omnigraph_credd.wire.errors import CredError

HOME = OWN_FOLDER / "home"
"""Where a preset's own home is, as the command sees it."""


def opened_view(layout: Layout) -> View:
    """What is open. `hide_secrets` comes next."""
    _check_visible(layout, list(_secrets(layout)))
    _check_writable(layout)
    essential = [layout.folder, *protected_paths.python_folders()]
    view = View(essential, is_closed=layout.is_closed)
    runtime = protected_paths.runtime_folder()
    if layout.own_home:
        for folder in protected_paths.SYSTEM_FOLDERS:
            view.keep(folder)
        view.cover([Path.home()])  # It may lie in one of those.
        view.put(layout.own_home, HOME, Kind.WRITE)
    if runtime:
        view.add_scratch(runtime)
    for path in (layout.folder, *layout.writable, *layout.changeable):
        if real(path) in layout.changeable and not _is_only_opened(path, layout):
            view.keep(path, writable=True)
    for path in sorted(_readable(layout), key=lambda path: len(real(path).parts)):
        view.keep(path)
    for path in layout.readable:
        if not view.shows(real(path)):
            message = f"--allow-read {shlex.quote(str(path))} is refused: it cannot be shown"
            hint = "name neither /, /tmp nor /run itself, and nothing in /dev or /proc"
            raise CredError("usage", message, hint)
    return view


def _is_only_opened(path: Path, layout: Layout) -> bool:
    """A protected file that a flag opens gets no mount, or git could not replace its config."""
    is_in_reach = real(path).parent in layout.changeable and not is_within(path, layout.hidden)
    is_named = path in layout.writable and path.name in run_unasked.CAN_BE_OPENED
    return layout.is_closed and is_named and is_in_reach


def _readable(layout: Layout) -> list[Path]:
    listed = [layout.folder, *layout.readable]
    if not layout.is_closed:
        needed = protected_paths.needed(layout.program)
        return [*listed, *needed, *protected_paths.python_folders()]
    repository = [layout.opened_repository.top] if layout.opened_repository else []
    return [*listed, *repository, *toolchains.needed(layout.program, TrustedPrograms(layout))]


def hide_secrets(layout: Layout, view: View) -> None:
    if layout.project_file and not layout.is_closed:  # A preset protects it with the others.
        view.freeze(Path(layout.project_file))
    # Of a path that is missing, only its name can tell whether it will be a file.
    chosen = {path: Kind.COVER if "." in path.name else Kind.EMPTY for path in layout.hidden}
    view.hide(chosen | _secrets(layout))
    view.cover(path for path in protected_paths.socket_files() if not view.is_writable(path))
    if layout.is_closed:
        view.cover(protected_paths.machines_secrets())
    for path, content in system_files.substitutes():
        view.substitute(path, content)
    view.hold_in_place()


def _secrets(layout: Layout) -> dict[Path, Kind | None]:
    """Each with the mount that holds its place, if it is missing from a writable folder."""
    files = (*map(Path, layout.secret_paths), *protected_paths.secret_files())
    return {
        **dict.fromkeys((*files, *layout.git_password_files), Kind.COVER),
        **dict.fromkeys(protected_paths.secret_folders(), Kind.EMPTY),
        **dict.fromkeys(protected_paths.session_sockets()),
    }


def _check_visible(layout: Layout, secrets: Sequence[Path]) -> None:
    for folder in map(real, (layout.folder, *layout.writable, *layout.readable)):
        holders = [path for path in map(real, secrets) if folder.is_relative_to(path)]
        holders += [path for path in map(real, layout.hidden) if path in (folder, Path("/"))]
        if holders:
            raise CredError(
                "usage",
                f"the command cannot work in {folder}, because the sandbox hides {holders[0]}",
                "choose another folder",
            )
    if layout.is_closed and real(Path.home()).is_relative_to(layout.folder):
        raise CredError(
            "usage",
            f"a preset cannot work in {layout.folder}, which would open your whole home",
            "change to a project's folder",
        )
    if not is_reachable(layout.folder / "any file"):
        raise CredError(
            "usage",
            f"the command cannot enter {layout.folder}: in a sandbox, root has no privileges",
            "run this as the user who owns that folder",
        )


def _check_writable(layout: Layout) -> None:
    for folder in layout.writable:
        why_not = layout.why_not_writable(real(folder))
        if why_not:
            raise CredError(
                "usage",
                f"--allow-write {shlex.quote(str(folder))} is refused: {why_not}",
                "name only the folders that the command has to change",
            )
