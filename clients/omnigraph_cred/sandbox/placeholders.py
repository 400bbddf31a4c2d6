"""Harmless files and folders that stand where nothing else may be made, since a mount needs one.

They are real, so they are removed afterwards. Several sandboxes may share one: each holds a shared
lock on it, and the last removes it. Its date marks it as a placeholder, so that a later sandbox
also removes one that a crash has left.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import stat
from pathlib import Path

from omnigraph_cred.sandbox.paths import can_be_made
from omnigraph_credd.conventions.confinement import PLACEHOLDER_DATE
from omnigraph_credd.conventions.system import try_lock

_LONGEST = 64


def is_placeholder(path: Path) -> bool:
    try:
        found = path.lstat()
        if stat.S_ISDIR(found.st_mode):
            return found.st_mtime == PLACEHOLDER_DATE and all(map(is_placeholder, path.iterdir()))
    except OSError:
        return False
    return (
        found.st_mtime == PLACEHOLDER_DATE
        and stat.S_ISREG(found.st_mode)
        and found.st_size <= _LONGEST
    )


class Placeholders(contextlib.ExitStack[bool | None]):
    def ensure(self, path: Path, content: bytes | None, mode: int = 0o644) -> None:
        """Without `content` it is a folder, which git takes no notice of.

        Where we may not make one, neither may the command.
        """
        with contextlib.suppress(FileExistsError, FileNotFoundError, NotADirectoryError):
            if can_be_made(path):
                _make(path, content, mode)
        if is_placeholder(path):
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
                self.callback(_let_go, path, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _make(path: Path, content: bytes | None, mode: int) -> None:
    marked = [path, path.parent] if is_placeholder(path.parent) else [path]
    if content is None:
        path.mkdir()
    else:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
    for each in marked:
        os.utime(each, (PLACEHOLDER_DATE, PLACEHOLDER_DATE), follow_symlinks=False)


def _let_go(path: Path, descriptor: int) -> None:
    """One that a person has filled or replaced meanwhile is theirs, and stays."""
    with contextlib.suppress(OSError):
        if os.path.samestat(path.lstat(), os.fstat(descriptor)) and _is_last(descriptor):
            if path.is_dir():
                path.rmdir()
            elif is_placeholder(path):
                path.unlink()
    os.close(descriptor)


def _is_last(descriptor: int) -> bool:
    try:
        return try_lock(descriptor)
    except OSError:
        return True  # This file system has no such locks.
