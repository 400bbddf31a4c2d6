"""Where the home and the socket are, and who is at the other end of a connection."""

from __future__ import annotations

import _socket
import os
import sys

from omnigraph_credd.wire.errors import CredError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

# sun_path holds 108 bytes on Linux and 104 on macOS, the closing NUL included.
_MAX_ADDRESS = 103

PROXY_HOME = "OMNIGRAPH_CREDD_PROXY_HOME"
USER_HOME = "OMNIGRAPH_CREDD_USER_HOME"


def _missing_home() -> str | None:
    """The home of the user's account, if HOME is unset or empty."""
    home = os.environ.get("HOME")
    # Up to 0.2.0 an empty HOME meant /, and the logins that were stored there must still be found.
    if home or (home == "" and os.path.isdir("/.omnigraph")):
        return None
    import pwd

    try:
        return pwd.getpwuid(os.getuid()).pw_dir
    except KeyError:
        return "~"


def supply_home() -> None:
    """For our own programs, which run others that need HOME, such as git."""
    home = _missing_home()
    if home and os.path.isabs(home):
        os.environ["HOME"] = home


def _absolute(path: str) -> str:
    home = _missing_home() if path.startswith("~/") else None
    expanded = home + path[1:] if home else os.path.expanduser(path)
    if expanded.startswith("~/"):
        # Taken as it is, it would put secrets into a folder named ~ in the working directory.
        raise CredError(
            "unavailable",
            f"HOME is not set, and uid {os.geteuid()} has no account with a home",
            "set HOME, or OMNIGRAPH_HOME",
        )
    return os.path.abspath(expanded)


def default_home() -> str:
    return _absolute("~/.omnigraph")


def chosen_home(variable: Callable[[str], str | None]) -> str | None:
    """The home that the user chose, if any.

    Under `exec --proxy`, OMNIGRAPH_HOME is a temporary folder that is meant for `omnigraph` alone.
    A login that was stored there would be lost with it.
    """
    chosen = variable("OMNIGRAPH_HOME")
    if chosen and chosen == variable(PROXY_HOME):
        return variable(USER_HOME)
    return chosen


def home_path() -> str:
    chosen = chosen_home(os.environ.get)
    return _absolute(chosen) if chosen else default_home()


def default_socket(home: str) -> str:
    return os.path.join(home, "run", "credd.sock")


def socket_path(home: str) -> str:
    chosen = os.environ.get("OMNIGRAPH_CREDD_SOCKET")
    return _absolute(chosen) if chosen else default_socket(home)


def lock_path(home: str) -> str:
    """The file that a daemon holds locked for as long as it runs."""
    return os.path.join(home, "credd.lock")


def log_path(home: str) -> str:
    return os.path.join(home, "state", "daemon.log")


def make_private_folder(path: str) -> None:
    """Create `path` and its missing parents, each 0700 whatever the umask."""
    if os.path.isdir(path):
        return
    make_private_folder(os.path.dirname(path))
    try:
        os.mkdir(path, 0o700)
    except FileExistsError:
        if not os.path.isdir(path):
            raise


def use_address(path: str, action: Callable[[str], None]) -> None:
    """Bind or connect to `path`, even if it is too long for a socket address."""
    if len(os.fsencode(path)) <= _MAX_ADDRESS:
        action(path)
        return
    if sys.platform != "linux":
        raise CredError(
            "unavailable",
            f"{path} is too long for a socket address",
            "set OMNIGRAPH_CREDD_SOCKET to a shorter path",
        )
    parent, name = os.path.split(path)
    folder = os.open(parent, os.O_PATH | os.O_DIRECTORY)
    try:
        action(f"/proc/self/fd/{folder}/{name}")
    finally:
        os.close(folder)


def peer_of(sock: _socket.socket) -> tuple[int, int]:
    """The pid and uid of the other end, as the kernel recorded them."""
    if sys.platform == "linux":
        pid, uid, _gid = memoryview(
            sock.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, 12)
        ).cast("I")
    else:
        sol_local, local_peercred, local_peerpid = 0, 1, 2
        pid = sock.getsockopt(sol_local, local_peerpid)
        uid = memoryview(sock.getsockopt(sol_local, local_peercred, 76)).cast("I")[1]
    return pid, uid
