"""The system's files that would mislead programs in a sandbox, and what stands in for them."""

from __future__ import annotations

import contextlib
import glob
import grp
import os
import pwd
import re
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path

from omnigraph_cred.sandbox.paths import real
from omnigraph_cred.sandbox.view import Kind, View

_RESOLVER = Path("/etc/resolv.conf")
_SSH_CONFIGS = (Path("/etc/ssh/ssh_config"), Path("/usr/etc/ssh/ssh_config"))
_SSH_INCLUDE = re.compile(r"(?im)^[ \t]*include[ \t=]+(.*)")


def substitutes() -> Iterator[tuple[Path, bytes]]:
    """Each file, with the content that it gets."""
    uid, gid = os.geteuid(), os.getegid()
    # A directory service that knows the user may be out of reach, and ssh insists on a name.
    user, group = "agent", "agent"
    with contextlib.suppress(KeyError):
        user = pwd.getpwuid(uid).pw_name
    with contextlib.suppress(KeyError):
        group = grp.getgrgid(gid).gr_name
    home = re.sub("[:\n]", "_", str(Path.home()))
    yield from _with_entry(Path("/etc/passwd"), uid, f"{user}:x:{uid}:{gid}::{home}:/bin/sh\n")
    yield from _with_entry(Path("/etc/group"), gid, f"{group}:x:{gid}:\n")
    # In there root's files seem to be nobody's, and ssh refuses to include such a file.
    if uid:
        yield from _included_by_ssh().items()


def _included_by_ssh() -> dict[Path, bytes]:
    """An included file may include others, as Fedora's does for its policy on ciphers."""
    contents: dict[Path, bytes] = {}
    waiting = list(_SSH_CONFIGS)
    for path in waiting:
        with contextlib.suppress(OSError, ValueError):
            if path not in contents and path.is_file():
                contents[path] = path.read_bytes()
                for line in _SSH_INCLUDE.findall(os.fsdecode(contents[path])):
                    for pattern in shlex.split(line, comments=True):
                        waiting += map(Path, glob.glob(os.path.join("/etc/ssh", pattern)))
    return {path: content for path, content in contents.items() if path not in _SSH_CONFIGS}


def _with_entry(path: Path, number: int, line: str) -> Iterator[tuple[Path, bytes]]:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if not re.search(rb"(?m)^[^:\n]*:[^:\n]*:%d:" % number, content):
            yield path, os.fsencode(line) + content


class ResolverCopy:
    """A resolv.conf that is mounted alone would go stale when a change of network replaces it."""

    def __init__(self, view: View, stack: contextlib.ExitStack[bool | None]) -> None:
        self._content = b""
        self._file = None
        if view.is_mount(_RESOLVER, Kind.READ):
            self._file = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))  # noqa: SIM115
            self.refresh()
            view.put(Path(self._file.name), real(_RESOLVER), Kind.READ)

    def refresh(self) -> None:
        with contextlib.suppress(OSError):
            if self._file and (content := _RESOLVER.read_bytes()) != self._content:
                os.pwrite(self._file.fileno(), content, 0)
                self._file.truncate(len(content))
                self._content = content
