"""The files as the sandbox sees them: a table of mounts, in which the deepest one counts.

A mount on a file lasts only as long as that file. If it is replaced from outside, as when a token
is rotated or a socket is bound again, the new one shows. So a secret file is hidden by rebuilding
its folder without it. In a writable folder that would lose what the agent writes. There the file
is only covered, and `exposed` tells when the cover has come off.
"""

from __future__ import annotations

import contextlib
import enum
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from omnigraph_cred.sandbox.paths import aliases_of, is_reachable, links_to, real

# Each entry of a rebuilt folder is a mount, and bubblewrap's time grows with their square.
_MAX_REBUILT = 300
_ROOT = Path("/")


class Kind(enum.Enum):
    READ = enum.auto()
    WRITE = enum.auto()
    LINK = enum.auto()
    """A symbolic link that is made again, in a folder that is not shown."""
    SCRATCH = enum.auto()
    """An empty folder of the sandbox's own."""
    EMPTY = enum.auto()
    """The same, but read-only."""
    COVER = enum.auto()
    """An empty file in place of a file or a socket."""
    SYSTEM = enum.auto()
    """bubblewrap's own /dev or /proc."""


class View:
    def __init__(self, essential: Iterable[Path]) -> None:
        """What is `essential` stays readable when a folder above it is hidden."""
        self._essential = list(essential)
        self._mounts = {
            _ROOT: Kind.READ,
            Path("/dev"): Kind.SYSTEM,
            Path("/proc"): Kind.SYSTEM,
            real(Path("/run")): Kind.EMPTY,
            real(Path("/tmp")): Kind.SCRATCH,
        }
        self._watched: list[Path] = []
        self._covered: dict[Path, int] = {}
        """A descriptor of each original, so that no new file can get its inode's number."""

    def _kind_at(self, path: Path) -> Kind:
        return next(self._mounts[each] for each in (path, *path.parents) if each in self._mounts)

    def shows(self, path: Path) -> bool:
        return self._kind_at(path) in (Kind.READ, Kind.WRITE)

    def is_writable(self, path: Path) -> bool:
        return self._kind_at(real(path)) is Kind.WRITE

    def add_scratch(self, folder: Path) -> None:
        self._mounts[folder] = Kind.SCRATCH

    def keep(self, path: Path, *, writable: bool = False) -> None:
        """Show `path` even if it lies in a folder that the sandbox has its own of."""
        target = real(path)
        if not (os.path.exists(target) and is_reachable(target)):
            return
        for link in links_to(path):
            if self._kind_at(link) in (Kind.EMPTY, Kind.SCRATCH):
                self._mounts[link] = Kind.LINK
        if writable:
            self._mounts[target] = Kind.WRITE
        elif not self.shows(target):
            self._mounts.setdefault(target, Kind.READ)

    def freeze(self, path: Path) -> None:
        """Keep a file read-only, though its folder is writable."""
        if self.is_writable(path) and os.path.exists(path):
            self._mounts[real(path)] = Kind.READ

    def hold_in_place(self) -> None:
        """Keep what is hidden or frozen from being moved to where the next sandbox would not look.

        A mount cannot be renamed, but a folder above it can. So each of those becomes a mount too.
        """
        for path, kind in list(self._mounts.items()):
            for folder in path.parents if kind is not Kind.WRITE else ():
                if self._kind_at(folder) is Kind.WRITE:
                    self._mounts[folder] = Kind.WRITE

    def hide_for_good(self, paths: Iterable[Path]) -> None:
        """Also what comes to be at one of these paths later, outside the writable folders."""
        for path in sorted(paths, key=lambda path: len(real(path).parts)):
            target = real(path)
            for alias in aliases_of(target):
                self._hide(alias, for_good=True)
            if path != target and os.path.exists(target):
                self._watched.append(path)

    def hide(self, paths: Iterable[Path]) -> None:
        """What is at these paths now."""
        for path in filter(os.path.exists, paths):
            for alias in aliases_of(real(path)):
                self._hide(alias, for_good=False)

    def _hide(self, path: Path, *, for_good: bool) -> None:
        if not is_reachable(path):
            return
        if os.path.isdir(path):
            is_covered = self._empty_out(path)
        elif not self.shows(path) or (for_good and self._leave_out(path)):
            return
        else:
            is_covered = os.path.exists(path)
            if is_covered:
                self._mounts[path] = Kind.COVER
        if is_covered and for_good:
            self._covered[path] = os.open(path, os.O_PATH)

    def _empty_out(self, folder: Path) -> bool:
        """Returns whether that took a mount. What was made writable below it stays."""
        was_shown = self.shows(folder)
        essential = [
            each for each in self._essential if folder in each.parents and self.shows(each)
        ]
        for path, kind in list(self._mounts.items()):
            if folder in path.parents and kind in (Kind.READ, Kind.LINK):
                del self._mounts[path]
        for path in essential:
            self._mounts.setdefault(path, Kind.READ)
        if was_shown:
            self._mounts[folder] = Kind.EMPTY
        return was_shown

    def _leave_out(self, path: Path) -> bool:
        """Rebuild the folder that `path` is in, or would be in. Returns whether that worked."""
        if self._mounts.get(path) is Kind.READ and not self.shows(path.parent):
            del self._mounts[path]
            return True
        folder = next(parent for parent in path.parents if os.path.isdir(parent))
        if folder == _ROOT or self._kind_at(folder) is not Kind.READ:
            return False
        try:
            entries = list(os.scandir(folder))
        except OSError:
            return False
        if len(entries) > _MAX_REBUILT:
            return False
        self._mounts[folder] = Kind.EMPTY
        for entry in entries:
            if entry.path != str(path):
                kind = Kind.LINK if entry.is_symlink() else Kind.READ
                self._mounts.setdefault(Path(entry.path), kind)
        return True

    def drop_vanished(self) -> bool:
        """Whether something that was to be hidden has gone meanwhile, as sockets often do."""
        hiding = (Kind.COVER, Kind.EMPTY)
        vanished = [
            path
            for path, kind in self._mounts.items()
            if kind in hiding and not os.path.lexists(path) and self.shows(path.parent)
        ]
        for path in vanished:
            del self._mounts[path]
        return bool(vanished)

    def is_only_covered(self, path: Path) -> bool:
        return self._mounts.get(real(path)) is Kind.COVER

    def exposed(self) -> Path | None:
        """A hidden path whose secret has been replaced from outside, and so can now be read."""
        for path, original in self._covered.items():
            with contextlib.suppress(OSError):
                if not os.path.samestat(os.stat(path), os.fstat(original)):
                    return path
        for path in self._watched:
            if os.path.exists(path) and self.shows(real(path)):
                return path
        return None

    def arguments(self, empty_file: Callable[[], int]) -> Iterator[str]:
        """For bubblewrap. `empty_file` gives a new descriptor that has nothing to read."""
        parents_first = sorted(self._mounts.items(), key=lambda mount: mount[0].parts)
        for path, kind in parents_first:
            name = str(path)
            if kind is Kind.READ:
                yield from ("--ro-bind-try", name, name)
            elif kind is Kind.WRITE:
                yield from ("--bind", name, name)
            elif kind is Kind.LINK:
                with contextlib.suppress(FileNotFoundError):
                    yield from ("--symlink", os.readlink(path), name)
            elif kind is Kind.SYSTEM:
                yield from (f"--{path.name}", name)
            elif kind is Kind.SCRATCH:
                yield from ("--perms", "0700", "--tmpfs", name)
            elif kind is Kind.EMPTY:
                yield from ("--tmpfs", name)
            elif os.path.isfile(path):
                yield from ("--ro-bind-data", str(empty_file()), name)
            else:
                yield from ("--ro-bind", os.devnull, name)
        # Only now, since the mounts inside these needed a place to be made.
        for path, kind in parents_first:
            if kind is Kind.EMPTY:
                yield from ("--remount-ro", str(path))
