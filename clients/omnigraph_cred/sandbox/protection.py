"""Under a preset: which files that are run unasked the command may not change, make or move.

Each gets a read-only mount, on a placeholder if it is missing. A mount goes when a person replaces
its file, as git does whenever it changes its config. `lost` finds those, to be mounted again.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from omnigraph_cred.sandbox import run_unasked
from omnigraph_cred.sandbox.layout import Layout
from omnigraph_cred.sandbox.paths import first_missing, links_to, real
from omnigraph_cred.sandbox.placeholders import Placeholders, is_placeholder
from omnigraph_cred.sandbox.run_unasked import Survey
from omnigraph_cred.sandbox.view import Kind, View


class Protection:
    def __init__(self, layout: Layout, view: View, survey: Survey) -> None:
        self._view = view
        self._expected = _expected(layout, survey)
        opened = {each for path in layout.writable for each in (real(path), *links_to(path))}
        places = {*survey.places, *self._expected, *_other_worktrees(layout)} - opened
        places = {path for path in places if self._may_change(path)}
        self.paths = sorted(path for path in places if not self._is_kept_by(places, path.parent))
        self._once_lost: set[Path] = set()

    def _is_kept_by(self, frozen: set[Path], path: Path) -> bool:
        """A writable mount in a frozen folder stays writable."""
        for each in (path, *path.parents):
            if each in frozen or self._view.is_mount(each, Kind.WRITE):
                return each in frozen
        return False

    def _may_change(self, path: Path) -> bool:
        """A hidden file has a mount of its own."""
        is_hidden = not os.path.islink(path) and not self._view.is_writable(path)
        return self._view.is_writable(path.parent) and not is_hidden

    def folders_above(self) -> list[Path]:
        """Those that could be renamed, with a protected file in them."""
        view = self._view
        above = {folder for path in self.paths for folder in path.parents}
        return sorted(f for f in above if view.is_writable(f) and not view.is_mount(f, Kind.WRITE))

    def present(self, paths: Iterable[Path], placeholders: Placeholders) -> list[Path]:
        """Those of `paths` that are there, once placeholders stand in for the missing."""
        there = []
        for path in paths:
            if path in self._expected:
                placeholders.ensure(path, self._expected[path])
            if path.name == ".opencode" and not path.is_symlink():
                for name, content in run_unasked.IN_OPENCODE.items():
                    placeholders.ensure(path / name, content)
            if os.path.lexists(path):
                there.append(path)
        return there

    def placeholders(self) -> list[Path]:
        """Those that there will be."""
        expected = (path for path in self.paths if path in self._expected)
        return [path for path in expected if is_placeholder(path) or not os.path.lexists(path)]

    def lost(self, root: int) -> list[Path]:
        """`root` is a descriptor of the sandbox's root."""
        lost = [path for path in self.paths if not _is_read_only(path, root)]
        self._once_lost.update(lost)
        return lost

    def could_be_changed(self, path: Path) -> bool:
        """If not, a change is the person's own."""
        return not self._is_kept_by(set(self.paths) - self._once_lost, path)


def _expected(layout: Layout, survey: Survey) -> dict[Path, bytes | None]:
    """What may not be made either, each with what its placeholder holds."""
    wanted: dict[Path, bytes | None] = {}
    repositories = (real(path) for path in layout.writable if os.path.lexists(path / ".git"))
    for folder in (layout.folder, *repositories):
        wanted |= {folder / name: content for name, content in _in_checkout(layout).items()}
        if not os.path.lexists(folder / ".git" / "HEAD"):
            wanted[folder / ".git"] = None
    for folder in survey.git_data:
        is_worktree = not os.path.isdir(folder / "objects")
        names = ("commondir", "config.worktree") if is_worktree else run_unasked.IN_GIT_DATA
        wanted |= {folder / name: run_unasked.IN_GIT_DATA[name] for name in names}
    wanted |= survey.named
    if layout.opened_repository:
        # Git would take each worktree that it cannot see for deleted, and prune its data.
        wanted[layout.opened_repository.data / "worktrees"] = None
    if layout.project_file:
        wanted[Path(layout.project_file)] = None
    expected = {}
    for path, content in wanted.items():
        # A link that leads nowhere is frozen itself, and what it names must not be made.
        target = real(path)
        missing = first_missing(target) or target
        if missing not in layout.changeable and not (path.name == ".git" and path.is_symlink()):
            expected[missing] = content if missing == target else None
    return expected


def _in_checkout(layout: Layout) -> dict[str, bytes | None]:
    # Git would take a checkout whose `.git` is spoilt for a bare repository, with the config and
    # hooks at its top. It fails instead if this is a folder.
    names: dict[str, bytes | None] = {**run_unasked.IN_CHECKOUT, "commondir": None}
    has_opencode = shutil.which("opencode") or (layout.program or "").endswith("/opencode")
    return names if has_opencode else dict.fromkeys(names)


def _other_worktrees(layout: Layout) -> list[Path]:
    repository = layout.opened_repository
    inside = repository.worktrees_in_data() if repository else []
    return [top for top in inside if not layout.folder.is_relative_to(top)]


def _is_read_only(path: Path, root: int) -> bool:
    try:
        descriptor = os.open(path.relative_to("/"), os.O_PATH | os.O_NOFOLLOW, dir_fd=root)
    except OSError:
        return False
    try:
        return bool(os.statvfs(descriptor).f_flag & os.ST_RDONLY)
    finally:
        os.close(descriptor)
