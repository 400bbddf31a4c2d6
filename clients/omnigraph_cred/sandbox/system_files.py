"""The system's files that would mislead programs in a sandbox, and what stands in for them."""

from __future__ import annotations

import contextlib
import grp
import os
import pwd
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from omnigraph_cred.sandbox.paths import real
from omnigraph_cred.sandbox.view import Kind, View

_RESOLVER = Path("/etc/resolv.conf")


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
    for path in Path("/etc/ssh/ssh_config.d").glob("*.conf") if uid else ():
        with contextlib.suppress(OSError):
            yield path, path.read_bytes()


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
