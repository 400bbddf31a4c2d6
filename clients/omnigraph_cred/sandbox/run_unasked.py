"""The files of a checkout that a person's tools run unasked, and whether they have changed.

Whoever writes one of them gets code run later, with no sandbox around it.
"""

from __future__ import annotations

import collections
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from omnigraph_cred.sandbox.paths import is_within, links_to, real
from omnigraph_cred.sandbox.placeholders import is_placeholder

# Each name has what a placeholder for it holds. None stands for a folder, which git does not list.
IN_CHECKOUT: dict[str, bytes | None] = {
    **dict.fromkeys((".envrc", ".mcp.json", "omnigraph.yaml", ".vscode", ".idea", ".zed")),
    **dict.fromkeys((".claude", ".codex", ".cursor", ".gemini", ".opencode")),
    # opencode would fail on a folder, and would add this key to a file that lacks it.
    **dict.fromkeys(
        ("opencode.json", "opencode.jsonc"), b'{"$schema": "https://opencode.ai/config.json"}\n'
    ),
}
IN_GIT_DATA: dict[str, bytes | None] = {
    "hooks": None,
    "config": b"",
    "config.worktree": b"",
    # It can send git to another folder for its config and hooks. Git fails on an empty one.
    # Beside it, git ignores `core.bare` and `core.worktree`, which matters only in a bare
    # repository itself, or with --git-dir.
    "commondir": b"./\n",
}
# opencode fails unless its folder has this file, or can be given it.
IN_OPENCODE = {".gitignore": b".gitignore\n"}
CAN_BE_OPENED = (*IN_CHECKOUT, ".git", "hooks", "config", "worktrees")
"""`--allow-write` may name one of these before it exists."""
MOST_FOLDERS = 20_000

# These run only where a person has set their tool up, so a new one does no harm.
_IF_SET_UP = (
    *(".husky", ".pre-commit-config.yaml", ".devcontainer"),
    *(
        f"{name}.{ending}"
        for name in ("lefthook", ".lefthook", "lefthook-local", ".lefthook-local")
        for ending in ("yml", "yaml", "toml", "json")
    ),
)
_NAMES = frozenset((*IN_CHECKOUT, *_IF_SET_UP))
_HARMLESS = IN_CHECKOUT | IN_GIT_DATA | IN_OPENCODE
_BULK = ("node_modules", "__pycache__")
_BULK_OF_GIT = ("objects", "refs", "logs", "lfs", "rr-cache")


class Survey:
    """What lies under `roots` now. The nearest folders are searched first, up to a limit."""

    def __init__(self, roots: Sequence[Path]) -> None:
        self.places: set[Path] = set()
        """Each file or folder, and each link on the way to one. They need not exist."""
        self.git_data: list[Path] = []
        self.checkouts: list[Path] = []
        """The folders that have a `.git`."""
        self.clusters: list[Path] = []
        """The folders from which an OmniGraph server can serve graphs, as `quickstart` makes."""
        self.named: dict[Path, bytes | None] = {}
        """What git's configs name, each with what a placeholder for it holds."""
        self._roots = roots
        self._states: dict[Path, tuple[int, ...]] = {}
        self._seen: set[tuple[str, bool]] = set()
        self._waiting = collections.deque((str(root), False) for root in roots)
        """Folders, each with whether all that it holds is run unasked."""
        self.is_complete = True
        self._search_waiting()

    def add_named(self, named: Mapping[Path, bytes | None]) -> None:
        """These are searched even if the limit was reached before."""
        self.named |= named
        for path in named:
            self._add(path)
        self._search_waiting()

    def again(self) -> Survey:
        """No config is read anew. One that has changed is among the changes itself."""
        survey = Survey(self._roots)
        survey.add_named(self.named)
        return survey

    def _search_waiting(self) -> None:
        limit = len(self._seen) + MOST_FOLDERS
        while self._waiting and len(self._seen) < limit:
            self._search(*self._waiting.popleft())
        self.is_complete = self.is_complete and not self._waiting
        self._waiting.clear()

    def changed_since(self, earlier: Survey) -> list[Path]:
        """The files that were made, changed or removed."""
        before, now = earlier._states, self._states
        differing = (path for path in before | now if before.get(path) != now.get(path))
        # A search that was cut short may not have come as far as a file that is still there.
        return sorted(path for path in differing if before.get(path) != _state_of(path))

    def _search(self, folder: str, is_run: bool) -> None:
        if (folder, is_run) in self._seen:
            return
        self._seen.add((folder, is_run))
        entries = {entry.name: entry for entry in _entries_of(folder)}
        is_git_data = "HEAD" in entries and ("objects" in entries or "commondir" in entries)
        if is_git_data and not is_run:
            self.git_data.append(Path(folder))
        if ".git" in entries and not is_run:
            self.checkouts.append(Path(folder))
        if "__cluster" in entries and "graphs" in entries:
            self.clusters.append(Path(folder))
        for name, entry in entries.items():
            is_folder = entry.is_dir(follow_symlinks=False)
            if name in _BULK or (is_git_data and name in _BULK_OF_GIT):
                continue
            if is_run and not entry.is_symlink():
                self._note(Path(entry.path))
            elif is_run or name in _NAMES or (is_git_data and name in IN_GIT_DATA):
                self._add(Path(entry.path))
            elif name == ".git" and not is_folder:
                self._add_alone(Path(entry.path))
            elif is_folder:
                self._waiting.append((entry.path, False))

    def _add(self, path: Path) -> None:
        for each in (*links_to(path), real(path)):
            self._add_alone(each)

    def _add_alone(self, path: Path) -> None:
        if is_within(path, self._roots) and path not in self._roots:
            self.places.add(path)
            self._note(path)

    def _note(self, path: Path) -> None:
        if os.path.isdir(path) and not os.path.islink(path):
            self._waiting.append((str(path), True))
        elif path.suffix != ".sample" and (state := _state_of(path)):
            self._states[path] = state


def _entries_of(folder: str) -> Iterator[os.DirEntry[str]]:
    try:
        yield from os.scandir(folder)
    except OSError:
        return


def _state_of(path: Path) -> tuple[int, ...] | None:
    """No program can set the time of a file's last change, as it can that of the last write."""
    try:
        found = path.lstat()
        if is_placeholder(path) and path.read_bytes() == (_HARMLESS.get(path.name) or b""):
            return None
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_ctime_ns
