"""Starts the daemon on demand, with nothing of the starter's: no descriptor, terminal or token."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import subprocess
import sys
from collections.abc import Callable, Iterator

from omnigraph_credd.conventions import confinement, forwarding, owners
from omnigraph_credd.conventions.variables import is_on
from omnigraph_credd.wire import address, frames
from omnigraph_credd.wire.errors import CredError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from _socket import socket

_START_SECONDS = 30
# What it takes to run Python and to find the keychain. None of these holds a secret.
_INHERITED = (
    "HOME PATH LANG LC_ALL LC_CTYPE TZ LD_LIBRARY_PATH PYTHONHOME PYTHONUSERBASE PYTHONUTF8 "
    "PYTHONDONTWRITEBYTECODE DBUS_SESSION_BUS_ADDRESS XDG_RUNTIME_DIR XDG_CONFIG_HOME"
)


def start_daemon(
    home: str, path: str, connect: Callable[[str], socket | None], *, allowed: bool
) -> socket:
    """A gate that was started before an upgrade may load this afterwards. Keep its signature."""
    forwarding.check_is_ours(home, path)
    if not allowed or is_on(os.environ.get("OMNIGRAPH_CREDD_NO_START")):
        message = f"no daemon is listening on {path}, and this call may not start one"
        raise CredError("unavailable", message, "run: omnigraph-cred daemon start")
    if confinement.is_cut_off():
        raise CredError(
            "unavailable",
            "no daemon is running, and this is a sandbox without a network; a daemon that "
            "started here would serve your other programs too",
            "outside the sandbox, run: omnigraph-cred daemon start",
        )
    return start_anyway(home, path, connect)


def start_anyway(home: str, path: str, connect: Callable[[str], socket | None]) -> socket:
    owners.check_home(home)
    try:
        with turn(home):
            sock = connect(path)
            if sock:
                return sock
            failure = _spawn(home, path)
    except OSError as error:
        failure = CredError(
            "unavailable",
            f"cannot start the daemon for {home}: {error.strerror}",
            owners.ownership_hint(home)
            or "check OMNIGRAPH_HOME, its permissions and the free disk space",
        )
        raise _naming_a_sandbox(failure, home) from None
    # Even after a failure: ours may have lost to a daemon that someone else started.
    sock = connect(path)
    if sock:
        return sock
    unknown = CredError("unavailable", "the daemon did not start", "run omnigraph-credd to see why")
    raise _naming_a_sandbox(failure or unknown, home)


def _naming_a_sandbox(failure: CredError, home: str) -> CredError:
    """Only the words tell the cause, since the failure may be the daemon's."""
    causes = map(os.strerror, (errno.EROFS, errno.EPERM, errno.EACCES))
    is_closed = failure.message.endswith(tuple(causes)) and not owners.ownership_hint(home)
    if not (is_closed and confinement.is_confined()):
        return failure
    return confinement.kept_from(failure.message)


@contextlib.contextmanager
def turn(home: str) -> Iterator[None]:
    """Racing clients take turns, so only the first pays for a process."""
    address.make_private_folder(home)
    folder = os.open(home, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # The daemon's own lock is the one that must hold.
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def _spawn(home: str, path: str) -> CredError | None:
    env = {name: os.environ[name] for name in _INHERITED.split() if name in os.environ}
    env.update(OMNIGRAPH_HOME=home, OMNIGRAPH_CREDD_SOCKET=path)
    search = os.environ.get("PYTHONPATH")
    if search:
        env["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, search.split(os.pathsep)))
    try:
        # -P, and / as the folder: the checkout that we stand in must not supply a module.
        report = subprocess.run(
            [sys.executable, "-P", "-m", "omnigraph_credd", "--detach"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env=env,
            start_new_session=True,
            timeout=_START_SECONDS,
        ).stdout
    except subprocess.TimeoutExpired:
        return None
    decoder = frames.Decoder()
    decoder.feed(report)
    error = (decoder.next_frame() or {}).get("error")
    return CredError(**error) if error else None
