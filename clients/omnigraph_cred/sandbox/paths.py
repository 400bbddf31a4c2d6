"""The other ways to one file: symbolic links, and further mounts of its file system."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

_MAX_LINKS = 40


def real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def first_missing(path: Path) -> Path | None:
    """The path, or the highest folder above it, that is not there."""
    missing = [each for each in (path, *path.parents) if not os.path.exists(each)]
    return missing[-1] if missing else None


def can_be_made(path: Path) -> bool:
    is_free = os.path.isdir(path.parent) and not os.path.lexists(path)
    return is_free and os.access(path.parent, os.W_OK)


def is_within(path: Path, folders: Iterable[Path]) -> bool:
    return any(path.is_relative_to(folder) for folder in folders)


def is_reachable(path: Path) -> bool:
    """In a sandbox root has no privileges, so it cannot enter other users' private folders."""
    if os.geteuid() != 0:
        return True
    for folder in path.parents:
        with contextlib.suppress(OSError):
            found = folder.stat()
            is_groups = found.st_gid in (os.getegid(), *os.getgroups())
            search = stat.S_IXGRP if is_groups else stat.S_IXOTH
            if found.st_uid != 0 and not found.st_mode & search:
                return False
    return True


def links_to(path: Path) -> list[Path]:
    """Each symbolic link that is followed on the way to `path`, where it really lies."""
    links: list[Path] = []
    reached, rest = Path("/"), list(path.absolute().parts[1:])
    while rest and len(links) < _MAX_LINKS:
        name = rest.pop(0)
        step = reached.parent if name == ".." else reached / name
        if os.path.islink(step):
            links.append(step)
            rest = [*(reached / os.readlink(step)).parts[1:], *rest]
            step = Path("/")
        reached = step
    return links


class _Mount(NamedTuple):
    device: bytes
    root: Path
    """The folder of its file system that it shows."""
    point: Path


@functools.cache
def _mounts() -> list[_Mount]:
    def unescaped(field: bytes) -> Path:
        text = re.sub(rb"\\([0-7]{3})", lambda found: bytes([int(found[1], 8)]), field)
        return Path(os.fsdecode(text))

    rows = map(bytes.split, Path("/proc/self/mountinfo").read_bytes().splitlines())
    return [_Mount(row[2], unescaped(row[3]), unescaped(row[4])) for row in rows]


def aliases_of(path: Path) -> Iterator[Path]:
    """`path`, which has no link in it, and each other path at which a mount shows it."""
    yield path
    holders = [mount for mount in _mounts() if path.is_relative_to(mount.point)]
    if not holders:
        return
    own = max(reversed(holders), key=lambda mount: len(mount.point.parts))
    on_device = own.root / path.relative_to(own.point)
    for mount in _mounts():
        if mount.device != own.device or mount is own:
            continue
        if on_device.is_relative_to(mount.root):
            alias, original = mount.point / on_device.relative_to(mount.root), path
        elif mount.root.is_relative_to(on_device):
            alias, original = mount.point, path / mount.root.relative_to(on_device)
        else:
            continue
        with contextlib.suppress(OSError):
            if os.path.samefile(alias, original):
                yield alias
