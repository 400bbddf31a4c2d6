"""How a program under `agent` finds its lease, even if its parent passed it no variables.

`agent` also writes them into the command's temporary home. In the sandbox, that has a fixed path.
Without one, its name says which process holds the lease, and a program looks among its ancestors.
"""

from __future__ import annotations

import os
import stat
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import msgspec

from omnigraph_cred.child.environment import SANDBOX_HOME
from omnigraph_credd.conventions.variables import LEASE_ID
from omnigraph_credd.wire.errors import CredError

VARIABLES_FILE = "variables.json"
# In /proc/PID/stat, counted from the field after the program's name.
_PARENT, _START_TIME = 1, 19


def home_prefix(pid: int) -> str:
    """A later process may get the same number, but not the same time of start."""
    fields = _status_of(pid)
    return f"omnigraph-lease-{pid}-{fields[_START_TIME] if fields else 0}-"


def surrounding_lease() -> Mapping[str, str] | None:
    """The variables of the lease that this process runs under, if it does."""
    if os.environ.get(LEASE_ID):
        return os.environ
    for home in _possible_homes():
        if _is_ours_alone(home):
            return _read(home / VARIABLES_FILE)
    return None


def _possible_homes() -> Iterator[Path]:
    """The nearest comes first."""
    pid, folders = os.getppid(), {Path(tempfile.gettempdir()), Path("/tmp")}
    while fields := _status_of(pid):
        for folder in folders:
            yield from folder.glob(f"{home_prefix(pid)}*")
        pid = int(fields[_PARENT])
    yield Path(SANDBOX_HOME)


def _status_of(pid: int) -> list[str]:
    """Empty if there is no such process, or no /proc."""
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return []


def _is_ours_alone(folder: Path) -> bool:
    """Any user can make a folder of such a name."""
    try:
        found = folder.lstat()
    except OSError:
        return False
    return found.st_uid == os.geteuid() and found.st_mode == stat.S_IFDIR | 0o700


def _read(path: Path) -> dict[str, str]:
    try:
        return msgspec.json.decode(path.read_bytes(), type=dict[str, str])
    except (OSError, ValueError):
        message = f"this program runs under a lease, but {path} cannot be read"
        raise CredError("unavailable", message, "start `omnigraph-cred agent` again") from None
