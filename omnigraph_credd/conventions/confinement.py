"""Whether a process runs in some tool's sandbox, or without a network. Only Linux tells."""

from __future__ import annotations

import _socket
import os

from omnigraph_credd.wire.errors import CredError

SANDBOX_HOME = "/tmp/omnigraph-lease"
"""A command's OmniGraph home in our own sandbox, whose /tmp is its own."""
PLACEHOLDER_DATE = 1_000_000_002
"""It marks a file or folder that our sandbox has made, to keep that name from being taken."""
# Once their modules are loaded, every network has these, and they lead nowhere.
_IN_EVERY_NETWORK = frozenset(
    b"lo tunl0 gre0 gretap0 erspan0 ip_vti0 ip6_vti0 sit0 ip6tnl0 ip6gre0".split()
)


def _of_process(pid: int | str, name: str) -> bytes:
    try:
        with open(f"/proc/{pid}/{name}", "rb") as file:
            return file.read()
    except OSError:
        return b""


def has_network(pid: int | str = "self") -> bool | None:
    """Whether it has more than loopback, connected or not. None if that cannot be told."""
    rows = _of_process(pid, "net/dev").splitlines()[2:]
    names = {row.partition(b":")[0].strip() for row in rows}
    return bool(names - _IN_EVERY_NETWORK) if names else None


def is_confined() -> bool:
    """No sandbox can do without this flag, unless root made it."""
    return b"\nNoNewPrivs:\t1" in _of_process("self", "status")


def is_cut_off() -> bool:
    """Whether a sandbox keeps us from a network that the user's other programs have.

    A container that has no network is a world of its own, and so is our own sandbox.
    """
    if not is_confined() or os.path.isdir(SANDBOX_HOME):
        return False
    try:
        _socket.socket().close()
    except PermissionError:
        return True
    has_outside = has_network(1) or _of_process(1, "comm") == b"bwrap\n"
    return has_network() is False and has_outside


def kept_from(failure: str) -> CredError:
    return CredError(
        "unavailable",
        f"{failure}; a sandbox keeps this program from it",
        "run this outside that sandbox; or start the agent with `omnigraph-cred agent --preset "
        "NAME`, which lends it a graph",
    )
