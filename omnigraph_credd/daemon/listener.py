"""The daemon's socket, which is 0600 from its first moment, or is systemd's."""

from __future__ import annotations

import contextlib
import os
import socket
import stat
from dataclasses import dataclass
from pathlib import Path

from omnigraph_credd.conventions import forwarding, owners
from omnigraph_credd.wire import address
from omnigraph_credd.wire.errors import CredError

_SYSTEMD_FIRST_FD = 3


def is_activated() -> bool:
    return os.environ.get("LISTEN_PID") == str(os.getpid()) and os.environ.get("LISTEN_FDS") == "1"


def answers(path: Path) -> bool:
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


def listen(path: Path, home: Path) -> Listener:
    activated = is_activated()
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
            owners.ownership_hint(str(path))
            or "set OMNIGRAPH_CREDD_SOCKET to a path in a private folder that can be written",
        ) from None
    with contextlib.suppress(OSError):
        os.unlink(forwarding.mark_of(str(home), str(path)))
    sock.setblocking(False)
    return Listener(sock, path, identity(path), not activated)


def _bind(path: Path, home: Path) -> socket.socket:
    address.make_private_folder(str(path.parent))
    if str(path) == address.default_socket(str(home)) and path.parent.stat().st_mode & 0o077:
        path.parent.chmod(0o700)
    with contextlib.suppress(FileNotFoundError):
        if not stat.S_ISSOCK(path.lstat().st_mode) or answers(path):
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
