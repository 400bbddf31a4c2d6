"""A socket that leads to a daemon elsewhere, as through `ssh -R`.

While such a socket is away, no daemon may be started in its place. That one would have no logins,
would take new ones where the user does not look, and would keep the tunnel from coming back.

A gate that was started before an upgrade may load this afterwards, beside its own older `address`.
"""

from __future__ import annotations

import binascii
import fcntl
import os
import stat

from omnigraph_credd.wire import address
from omnigraph_credd.wire.errors import CredError


def is_idle(home: str) -> bool:
    """Whether surely no daemon holds the home. Connecting would make systemd start one."""
    try:
        with open(address.lock_path(home), "rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        # In a read-only home, a daemon runs without that file.
        return os.access(home, os.W_OK) or not os.path.exists(home)
    except OSError:
        return False
    return True


def mark_of(home: str, path: str) -> str:
    """An empty file, which says that the socket at `path` has led to another home's daemon."""
    return os.path.join(home, "state", f"forwarded-{binascii.crc32(os.fsencode(path)):08x}")


def remember(home: str, path: str) -> None:
    """For a daemon behind another process. That may be systemd, and the home is then not idle."""
    if not is_idle(home):
        return
    mark = mark_of(home, path)
    try:
        address.make_private_folder(os.path.dirname(mark))
        os.close(os.open(mark, os.O_WRONLY | os.O_CREAT, 0o600))
    except OSError:
        pass  # No daemon could start in this home either.


def check_is_ours(home: str, path: str) -> None:
    """For a socket at which nothing answers."""
    is_stale = _is_socket(path)
    if not (os.path.exists(mark_of(home, path)) or (is_stale and _is_foreign(home, path))):
        return
    remember(home, path)
    if is_stale:
        try:  # noqa: SIM105  (Under systemd each command loads this, and contextlib is slow.)
            os.unlink(path)  # sshd leaves it behind, and by default will not bind over it.
        except OSError:
            pass
    raise CredError(
        "unavailable",
        f"the daemon cannot be reached: its socket, {path}, was forwarded here and is gone",
        "bring the tunnel back; or, for a daemon of this machine, run: omnigraph-cred daemon start",
    )


def _is_socket(path: str) -> bool:
    try:
        return stat.S_ISSOCK(os.lstat(path).st_mode)
    except OSError:
        return False


def _is_foreign(home: str, path: str) -> bool:
    """Whether surely no daemon of this home has left the socket. The lock names the last one's."""
    if path == address.default_socket(home) or not is_idle(home):
        return False  # systemd may have left the usual one.
    try:
        with open(address.lock_path(home), "rb") as lock:
            holder = lock.read(65536)
    except OSError:
        return True
    return bool(holder) and binascii.b2a_base64(os.fsencode(path), newline=False) not in holder
