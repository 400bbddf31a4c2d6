"""One daemon for each home, on a socket that is 0600 from its first moment, or is systemd's."""

from __future__ import annotations

import contextlib
import fcntl
import os
import socket
import stat
import time
from dataclasses import dataclass
from pathlib import Path

from omnigraph_credd.host import files
from omnigraph_credd.wire import address
from omnigraph_credd.wire.errors import CredError

_SYSTEMD_FIRST_FD = 3
# Long enough for a daemon that is stopping to finish its last requests.
_LOCK_WAIT = 8


def lock_home(home: Path, path: Path) -> None:
    """Take the home's lock, and hold it until the process ends."""
    name = address.lock_path(str(home))
    try:
        address.make_private_folder(str(home))
        writable = os.access(home, os.W_OK)
        if not (writable or os.path.exists(name)):
            return None  # Tokens can still be read, and there is no write to guard.
        lock = os.open(name, os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY, 0o600)
    except OSError as error:
        raise files.failure("use", home, error) from None
    activated = _is_activated()
    give_up = time.monotonic() + _LOCK_WAIT
    while True:
        with contextlib.suppress(BlockingIOError):
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if time.monotonic() > give_up or (not activated and _answers(path)):
            raise CredError(
                "unavailable",
                f"another daemon is already running for {home}",
                "use it (with the same OMNIGRAPH_CREDD_SOCKET), or run: omnigraph-cred daemon stop",
            )
        time.sleep(0.02)


def _is_activated() -> bool:
    return os.environ.get("LISTEN_PID") == str(os.getpid()) and os.environ.get("LISTEN_FDS") == "1"


def _answers(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            address.use_address(str(path), probe.connect)
        except OSError:
            return False
    return True


def identity(path: Path) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino


@dataclass(slots=True)
class Listener:
    socket: socket.socket
    path: Path
    identity: tuple[int, int] | None
    is_ours: bool
    """False for systemd's socket, which outlives the daemon."""

    def is_gone(self) -> bool:
        return identity(self.path) != self.identity

    def close(self) -> None:
        if self.is_ours and self.socket.fileno() >= 0 and not self.is_gone():
            with contextlib.suppress(OSError):
                self.path.unlink()
        self.socket.close()

    def __enter__(self) -> Listener:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def listen(path: Path, home: Path) -> Listener:
    activated = _is_activated()
    try:
        if activated:
            sock = socket.socket(fileno=_SYSTEMD_FIRST_FD)
            sock.set_inheritable(False)
            name = sock.getsockname()
            if sock.family != socket.AF_UNIX or not isinstance(name, str):
                raise CredError(
                    "usage", "systemd passed no Unix socket", "give ListenStream= a path"
                )
            path = Path(name)
            path.chmod(0o600)
        else:
            sock = _bind(path, home)
    except OSError as error:
        raise CredError(
            "unavailable",
            f"cannot listen on {path}: {error.strerror}",
            "set OMNIGRAPH_CREDD_SOCKET to a path in a private folder that can be written",
        ) from None
    sock.setblocking(False)
    return Listener(sock, path, identity(path), not activated)


def _bind(path: Path, home: Path) -> socket.socket:
    address.make_private_folder(str(path.parent))
    if str(path) == address.default_socket(str(home)) and path.parent.stat().st_mode & 0o077:
        path.parent.chmod(0o700)
    with contextlib.suppress(FileNotFoundError):
        if not stat.S_ISSOCK(path.lstat().st_mode) or _answers(path):
            raise CredError(
                "unavailable",
                f"{path} is in use by something else",
                "remove it, or choose another OMNIGRAPH_CREDD_SOCKET",
            )
        path.unlink()
    sock = socket.socket(socket.AF_UNIX)
    umask = os.umask(0o177)
    try:
        address.use_address(str(path), sock.bind)
    finally:
        os.umask(umask)
    sock.listen(socket.SOMAXCONN)
    return sock
