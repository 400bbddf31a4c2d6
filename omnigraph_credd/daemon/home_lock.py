"""One daemon for each home, among all hosts that share it. Two would spend a refresh token twice.

The holder writes who it is into the lock file, so that another can say at once why it cannot start.
"""

from __future__ import annotations

import contextlib
import os
import socket
import time
from pathlib import Path

import msgspec

from omnigraph_credd.conventions.system import try_lock
from omnigraph_credd.daemon import listener
from omnigraph_credd.host import files
from omnigraph_credd.wire import address
from omnigraph_credd.wire.errors import CredError

_VERSION = 1
# Long enough for a daemon that is stopping to finish its last requests.
_STOPPING_SECONDS = 8
# Long enough for one that has just taken the lock to say so, or for a killed one to be gone.
_STARTING_SECONDS = 0.5
_OWN_HOME = 'give this host a home of its own: export OMNIGRAPH_HOME="$HOME/.omnigraph-$(hostname)"'


class _Holder(msgspec.Struct):
    version: int
    host: str
    pid: int
    socket: bytes


def take(home: Path, path: Path) -> None:
    """Take the home's lock, and hold it until the process ends."""
    name = address.lock_path(str(home))
    try:
        address.make_private_folder(str(home))
        writable = os.access(home, os.W_OK)
        if not (writable or os.path.exists(name)):
            return  # Tokens can still be read, and there is no write to guard.
        lock = os.open(name, os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY, 0o600)
    except OSError as error:
        raise files.failure("use", name if os.path.exists(name) else home, error) from None
    began = time.monotonic()
    while not _try_lock(lock, name):
        refusal = _why_not(_read(lock), home, path, time.monotonic() - began)
        if refusal:
            raise refusal
        time.sleep(0.02)
    holder = _Holder(_VERSION, socket.gethostname(), os.getpid(), os.fsencode(path))
    with contextlib.suppress(OSError):  # A read-only home, or a full disk.
        os.ftruncate(lock, 0)
        os.pwrite(lock, msgspec.json.encode(holder), 0)


def _try_lock(lock: int, name: str) -> bool:
    try:
        return try_lock(lock)
    except OSError as error:
        raise CredError(
            "unavailable",
            f"cannot lock {name}: {error.strerror}",
            "turn on locking for that file system, or set OMNIGRAPH_HOME to a local folder",
        ) from None


def _read(lock: int) -> _Holder | None:
    try:
        return msgspec.json.decode(os.pread(lock, 65536, 0), type=_Holder)
    except (OSError, msgspec.DecodeError):
        return None


def _why_not(holder: _Holder | None, home: Path, path: Path, waited: float) -> CredError | None:
    """None while it is worth waiting for the lock."""
    if not listener.is_activated() and listener.answers(path):
        return _running_here(home, "use it, or run: omnigraph-cred daemon stop")
    if waited < _STARTING_SECONDS:
        return None
    if holder and holder.host != socket.gethostname():
        return _running_elsewhere(f"the host {holder.host[:100]}", home)
    if holder and _is_alive(holder.pid):
        theirs = Path(os.fsdecode(holder.socket))
        if theirs != path and listener.answers(theirs):
            return _running_here(home, f"to use or stop it, set OMNIGRAPH_CREDD_SOCKET={theirs}")
        if waited > _STOPPING_SECONDS:
            return _running_here(home, f"it does not answer; end it with: kill {holder.pid}")
        return None
    # Release 0.1.0 does not say who it is. When it stops, it first removes its socket.
    usual = Path(address.default_socket(str(home)))
    if not listener.is_activated() and usual.exists() and not listener.answers(usual):
        return _running_elsewhere("another host or container", home)
    if waited > _STOPPING_SECONDS:
        return _running_here(home, "use it, with the same OMNIGRAPH_CREDD_SOCKET, or stop it")
    return None


def _is_alive(pid: int) -> bool:
    try:
        os.kill(max(pid, 1), 0)
    except (OSError, OverflowError):
        return False
    return True


def _running_here(home: Path, hint: str) -> CredError:
    return CredError("unavailable", f"another daemon is already running for {home}", hint)


def _running_elsewhere(where: str, home: Path) -> CredError:
    return CredError(
        "unavailable",
        f"a daemon on {where} is using {home}, and cannot be reached from this one",
        f"run `omnigraph-cred daemon stop` there, or {_OWN_HOME}",
    )
