"""The files as the sandbox sees them: a table of mounts, in which the deepest one counts.

A mount on a file lasts only as long as that file. If it is replaced from outside, as when a token
is rotated or a socket is bound again, the new one shows. So a secret is hidden by rebuilding its
folder without it. In a writable folder that would lose what the agent writes. There the secret is
only covered, and `exposed` tells when the cover has come off.
"""

from __future__ import annotations

import contextlib
import enum
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from omnigraph_cred.sandbox.paths import (
    aliases_of,
    can_be_made,
    first_missing,
    is_reachable,
    links_to,
    real,
)

OWN_FOLDER = real(Path("/run")) / "omnigraph"
"""For the sandbox's own mounts."""
# Each entry of a rebuilt folder is a mount, and Linux allows 100,000 of those.
MOST_ENTRIES = 40_000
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
    """A file of ours, most often empty, in place of a file or a socket."""
    SYSTEM = enum.auto()
    """bubblewrap's own /dev or /proc."""


class View:
    def __init__(self, essential: Iterable[Path], *, is_closed: bool = False) -> None:
        """What is `essential` stays readable when a folder above it is hidden.

        A view that `is_closed` shows only what it is told to keep.
        """
        self._essential = list(essential)
        self._mounts = {
            _ROOT: Kind.EMPTY if is_closed else Kind.READ,
            Path("/dev"): Kind.SYSTEM,
            Path("/proc"): Kind.SYSTEM,
            real(Path("/run")): Kind.EMPTY,
            real(Path("/tmp")): Kind.SCRATCH,
        }
        self._sources: dict[Path, Path] = {}
        self._contents: dict[Path, bytes] = {}
        self._rebuilt: set[Path] = set()
        self._hidden: list[Path] = []
        self._hiding: set[Path] = set()
        """The mounts without which something hidden would show."""
        self._originals: dict[Path, int] = {}
        """A descriptor of what each of those lies on, so that no new file gets its inode."""
        self.missing: dict[Path, Kind] = {}
        """The mounts that need a placeholder to lie on, each after the folders above it."""
        self.cut_short: list[Path] = []
        """The folders that have too many entries to show them all."""

    def _kind_at(self, path: Path) -> Kind:
        return next(self._mounts[each] for each in (path, *path.parents) if each in self._mounts)

    def shows(self, path: Path) -> bool:
        return self._kind_at(path) in (Kind.READ, Kind.WRITE)

    def is_writable(self, path: Path) -> bool:
        return self._kind_at(real(path)) is Kind.WRITE

    def is_mount(self, path: Path, kind: Kind) -> bool:
        return self._mounts.get(real(path)) is kind

    def mounted(self, kind: Kind) -> list[Path]:
        """This machine's own paths, less those that a folder above them shows in the same way."""
        paths = (path for path, each in self._mounts.items() if each is kind)
        own = (path for path in paths if path not in self._sources)
        return sorted(
            path for path in own if path == _ROOT or self._kind_at(path.parent) is not kind
        )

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
        elif self._kind_at(target) in (Kind.EMPTY, Kind.SCRATCH):
            self._mounts.setdefault(target, Kind.READ)

    def put(self, source: Path, at: Path, kind: Kind) -> None:
        self._mounts[at] = kind
        self._sources[at] = source

    def substitute(self, path: Path, content: bytes) -> None:
        """A file that is shown gets this content, and belongs to the user."""
        target = real(path)
        if self._kind_at(target) is Kind.READ:
            self._mounts[target] = Kind.COVER
            self._contents[target] = content

    def freeze(self, path: Path) -> None:
        """Keep a file read-only, though its folder is writable."""
        if self.is_writable(path) and os.path.exists(path):
            self._mounts[real(path)] = Kind.READ

    def hold_in_place(self) -> None:
        """Keep what is hidden or frozen from being moved to where the next sandbox would not look.

        A mount cannot be renamed, but a folder above it can. So each of those becomes a mount too.
        """
        below = {path.parent for path, kind in self._mounts.items() if kind is not Kind.WRITE}
        for folder in {folder for path in below for folder in (path, *path.parents)}:
            if self._kind_at(folder) is Kind.WRITE:
                self._mounts[folder] = Kind.WRITE

    def cover(self, paths: Iterable[Path]) -> None:
        """Hide what is at these paths now."""
        for path in filter(os.path.exists, paths):
            for alias in filter(is_reachable, aliases_of(real(path))):
                if os.path.isdir(alias):
                    self._empty_out(alias)
                elif self.shows(alias):
                    self._mounts[alias] = Kind.COVER

    def hide(self, paths: dict[Path, Kind | None]) -> None:
        """Hide what is at these paths, and what comes to be there.

        Each has the kind of mount that is to hold its place in a writable folder, if any is.
        """
        for path in sorted(paths, key=lambda path: len(real(path).parts)):
            for alias in filter(is_reachable, aliases_of(real(path))):
                self._hide(alias, paths[path])
            # A secret is often rotated by pointing a link at a new file beside it.
            for link in filter(is_reachable, links_to(path)):
                if link.parent != _ROOT:
                    self._rebuild(link.parent)
            self._hidden.append(path)

    def _hide(self, path: Path, placeholder: Kind | None) -> None:
        entry = first_missing(path) or path
        self._rebuild(entry.parent)
        if os.path.isdir(path):
            self._empty_out(path)
        elif not self.shows(entry.parent):
            self._mounts.pop(path, None)
        elif os.path.exists(path):
            self._mounts[path] = Kind.COVER
        elif placeholder and self.is_writable(entry) and can_be_made(entry):
            above = (folder for folder in reversed(path.parents) if folder.is_relative_to(entry))
            missing = dict.fromkeys(above, Kind.WRITE) | {path: placeholder}
            self.missing |= missing
            self._mounts |= missing
        self._hiding.add(path)

    def _empty_out(self, folder: Path) -> None:
        """What was made writable below it stays."""
        was_shown = self.shows(folder)
        essential = [
            each for each in self._essential if folder in each.parents and self.shows(each)
        ]
        inside = os.path.join(folder, "")
        for path, kind in list(self._mounts.items()):
            if kind in (Kind.READ, Kind.LINK) and str(path).startswith(inside):
                del self._mounts[path]
        for path in essential:
            self._mounts.setdefault(path, Kind.READ)
        if was_shown:
            self._mounts[folder] = Kind.EMPTY

    def _rebuild(self, folder: Path) -> None:
        """Show only what a read-only folder has now.

        The user may replace that folder too, so the same goes for those above it, up to the home.
        """
        if self._kind_at(folder) is not Kind.READ or not os.path.isdir(folder):
            return
        try:
            names = sorted(os.listdir(folder), key=lambda name: (not name.startswith("."), name))
        except OSError:
            return
        is_replaceable = folder.parent != _ROOT and os.access(folder.parent, os.W_OK)
        if is_replaceable and folder != real(Path.home()):
            self._rebuild(folder.parent)
        room = max(MOST_ENTRIES - len(self._mounts), 0)
        if len(names) > room:
            self.cut_short.append(folder)
        self._mounts[folder] = Kind.EMPTY
        self._rebuilt.add(folder)
        self._hiding.add(folder)
        for path in (folder / name for name in names[:room]):
            # One that cannot be looked at, such as a dead network mount, would fail the start.
            with contextlib.suppress(OSError):
                if os.path.islink(path):
                    self._mounts.setdefault(path, Kind.LINK)
                elif os.path.exists(path):
                    self._mounts.setdefault(path, Kind.READ)
        for path in self._essential:
            if folder in path.parents:
                self.keep(path)

    def only_covered(self) -> list[Path]:
        """The hidden files in writable folders, whose successors would show."""
        covered = (path for path in self._hiding if self._mounts.get(path) is Kind.COVER)
        return sorted(path for path in covered if self.is_writable(path.parent) and path.is_file())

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

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """`exposed` compares with how things were as this block began."""
        try:
            for path in self._hiding:
                if path in self._mounts and self.shows(path.parent):
                    with contextlib.suppress(FileNotFoundError):
                        self._originals[path] = os.open(path, os.O_PATH)
            yield
        finally:
            while self._originals:
                os.close(self._originals.popitem()[1])

    def exposed(self) -> Path | None:
        """A hidden path whose secret has been replaced from outside, and so can now be read."""
        for path, original in self._originals.items():
            with contextlib.suppress(OSError):
                if not os.path.samestat(os.stat(path), os.fstat(original)):
                    return path
        for path in self._hidden:
            if os.path.exists(path) and self.shows(real(path)) and is_reachable(real(path)):
                return path
        return None

    def plain_entries(self) -> dict[Path, list[str]]:
        """By rebuilt folder, the entries that can be added once the sandbox has started.

        Every other mount is needed from the start, and so is each entry that one of those lies in.
        """
        plain = {
            path
            for path, kind in self._mounts.items()
            if kind in (Kind.READ, Kind.LINK) and path.parent in self._rebuilt
        }
        others = (self._mounts.keys() - plain) | {*self._essential, *self._sources}
        needed = {each for path in others for each in (path, *path.parents)}
        entries: dict[Path, list[str]] = {}
        for path in self._mounts:
            if path not in needed and path.parent != _ROOT:
                entries.setdefault(path.parent, []).append(path.name)
        return entries

    def arguments(
        self, file_with: Callable[[bytes], int], left_out: dict[Path, list[str]]
    ) -> Iterator[str]:
        """For bubblewrap. `file_with` gives a new descriptor from which that can be read."""
        later = {folder / name for folder, names in left_out.items() for name in names}
        parents_first = sorted(self._mounts.keys() - later, key=lambda path: path.parts)
        for path in parents_first:
            yield from self._arguments_for(path, file_with)
        for folder in left_out:
            yield from ("--ro-bind", str(folder), str(original_of(folder, left_out)))

    def _arguments_for(self, path: Path, file_with: Callable[[bytes], int]) -> Iterator[str]:
        kind, name = self._mounts[path], str(path)
        source = str(self._sources.get(path, path))
        if kind is Kind.READ:
            yield from ("--ro-bind-try", source, name)
        elif kind is Kind.WRITE:
            yield from ("--bind", source, name)
        elif kind is Kind.LINK:
            with contextlib.suppress(FileNotFoundError):
                if not self.shows(path.parent):
                    yield from ("--symlink", os.readlink(path), name)
        elif kind is Kind.SYSTEM:
            yield from (f"--{path.name}", name)
        elif kind is Kind.SCRATCH:
            yield from ("--perms", "0700", "--tmpfs", name)
        elif kind is Kind.EMPTY:
            # bubblewrap's own root is an empty folder already.
            yield from ("--tmpfs", name) if path != _ROOT else ()
        elif os.path.isfile(path):
            yield from ("--ro-bind-data", str(file_with(self._contents.get(path, b""))), name)
        else:
            yield from ("--ro-bind", os.devnull, name)

    def last_arguments(self) -> Iterator[str]:
        """These come after all others, which need a place to make their mounts."""
        for path, kind in self._mounts.items():
            if kind is Kind.EMPTY:
                yield from ("--remount-ro", str(path))


def original_of(folder: Path, folders: Iterable[Path]) -> Path:
    """Where the real folder is shown while its entries are added. No command runs until then."""
    return OWN_FOLDER / "originals" / str(list(folders).index(folder))
