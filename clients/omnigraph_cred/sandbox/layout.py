"""What a command is to read and write, and which folders can never be its to write."""

from __future__ import annotations

import functools
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from omnigraph_cred.sandbox import protected_paths
from omnigraph_cred.sandbox.paths import is_within, links_to, real
from omnigraph_cred.sandbox.repository import GitConfig, Repository


@dataclass(frozen=True, kw_only=True)
class Layout:
    folder: Path
    """The working directory."""
    program: str | None = None
    readable: Sequence[Path] = ()
    writable: Sequence[Path] = ()
    hidden: Sequence[Path] = ()
    """By the user, who may still make a folder inside one of them writable."""
    own_home: Path | None = None
    """A preset's. With one, what is not listed is closed."""
    has_own_network: bool = False
    git: GitConfig | None = None
    repository: Repository | None = None
    secret_paths: Sequence[str] = ()
    source_programs: Sequence[str] = ()
    project_file: str | None = None

    @property
    def is_closed(self) -> bool:
        return self.own_home is not None

    @functools.cached_property
    def opened_repository(self) -> Repository | None:
        """The one that a preset shows whole, and whose data it makes writable."""
        repository = self.repository
        if not (self.is_closed and repository and repository.is_confirmed):
            return None
        return None if repository.is_of_dotfiles else repository

    @functools.cached_property
    def changeable(self) -> list[Path]:
        """Every path that the command may write, in full and with no link in it."""
        repository = self.opened_repository
        data = [repository.data, repository.own_data] if repository else []
        asked_for = dict.fromkeys(map(real, (self.folder, *self.writable, *data)))
        return [path for path in asked_for if not self.why_not_writable(path)]

    @functools.cached_property
    def git_password_files(self) -> list[Path]:
        """Git runs its helpers at the top of the checkout."""
        top = self.repository.top if self.repository else self.folder
        paths = (top / file for file in (self.git.password_files() if self.git else ()))
        return [path for path in paths if os.path.isfile(path) or not os.path.exists(path)]

    def why_not_writable(self, folder: Path) -> str | None:
        for path, what, with_contents, ways in self._ways_to_protected:
            if any(each.is_relative_to(folder) for each in ways):
                return f"it holds {what} ({os.path.normpath(path)})"
            if with_contents and folder.is_relative_to(ways[0]):
                return f"it lies in {what} ({os.path.normpath(path)})"
        return None

    @functools.cached_property
    def _ways_to_protected(self) -> list[tuple[Path, str, bool, list[Path]]]:
        """Whoever can replace a link on the way to a file decides what that file holds."""
        protected = protected_paths.protected(list(self.source_programs))
        return [(*each, [real(each.path), *links_to(each.path)]) for each in protected]


class TrustedPrograms:
    """Which programs may be run outside the sandbox: none that this or an earlier agent wrote."""

    def __init__(self, layout: Layout | None) -> None:
        """With no layout there is no sandbox, and so nothing to get out of."""
        self._writable = layout.changeable if layout else []

    def allows(self, path: str) -> bool:
        ways = (real(Path(path)), *links_to(Path(path)))
        return not any(is_within(way, self._writable) for way in ways)

    @functools.cached_property
    def search_path(self) -> str:
        """PATH, less the folders that are not trusted."""
        return os.pathsep.join(filter(self.allows, filter(os.path.isabs, os.get_exec_path())))

    def find(self, name: str) -> str | None:
        """Like `which`. A program in a trusted folder may still be a link into another."""
        folders = self.search_path.split(os.pathsep)
        found = filter(None, (shutil.which(name, path=folder) for folder in folders))
        return next(filter(self.allows, found), None)
