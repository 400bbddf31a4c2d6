"""How a program under `agent` finds its lease, even if its parent passed it no variables.

In the sandbox they are also in a file, at a fixed path. Without one, `agent` tells them to its own
descendants, on an abstract socket that is named for its process. Only Linux has those.
"""

from __future__ import annotations

import contextlib
import os
import socket
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path

import msgspec
import trio

from omnigraph_cred.child.process import parent_of
from omnigraph_credd.conventions.confinement import SANDBOX_HOME
from omnigraph_credd.conventions.variables import LEASE_ID
from omnigraph_credd.wire.address import peer_of
from omnigraph_credd.wire.errors import CredError

VARIABLES_FILE = "variables.json"
_ANSWER_SECONDS = 10
# Any user can connect, and must not keep the relay busy that way.
_PAUSE_SECONDS = 0.01
_LONGEST_ANSWER = 65536


async def tell_descendants(
    variables: Mapping[str, str], task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(_address_of(os.getpid()))
            listener.listen()
        except OSError:
            return  # If another program has taken the name, our descendants will not trust it.
        finally:
            task_status.started()
        listener.setblocking(False)
        while True:
            await trio.lowlevel.wait_readable(listener)
            with contextlib.suppress(OSError), listener.accept()[0] as asker:
                pid, uid = peer_of(asker)
                if uid == os.geteuid() and os.getpid() in _line_of(pid):
                    asker.send(msgspec.json.encode(variables), socket.MSG_DONTWAIT)
            await trio.sleep(_PAUSE_SECONDS)


def surrounding_lease() -> Mapping[str, str] | None:
    """The variables of the lease that this process runs under, if it does."""
    if os.environ.get(LEASE_ID):
        return os.environ
    try:
        answers = (_answer_of(pid) for pid in _line_of(os.getppid()))
        told = next((answer for answer in answers if answer is not None), None)
        if told is None and _is_ours_alone(Path(SANDBOX_HOME)):
            told = Path(SANDBOX_HOME, VARIABLES_FILE).read_bytes()
        return None if told is None else msgspec.json.decode(told, type=dict[str, str])
    except (OSError, ValueError):
        message = "this program runs under a lease, whose variables cannot be read"
        raise CredError("unavailable", message, "start `omnigraph-cred agent` again") from None


def _address_of(pid: int) -> str:
    return f"\0omnigraph-lease-{pid}"


def _answer_of(pid: int) -> bytes | None:
    """None unless that very process listens, as our own user."""
    with socket.socket(socket.AF_UNIX) as asking:
        asking.settimeout(_ANSWER_SECONDS)
        try:
            asking.connect(_address_of(pid))
        except OSError:
            return None
        return asking.recv(_LONGEST_ANSWER) if peer_of(asking) == (pid, os.geteuid()) else None


def _line_of(pid: int) -> Iterator[int]:
    """The process and its ancestors, as far as /proc shows them."""
    while (parent := parent_of(pid)) is not None:
        yield pid
        pid = parent


def _is_ours_alone(folder: Path) -> bool:
    """Outside a sandbox, any user can make a folder of that name."""
    try:
        found = folder.lstat()
    except OSError:
        return False
    return found.st_uid == os.geteuid() and found.st_mode == stat.S_IFDIR | 0o700
