"""Whose a home is. Root can write anywhere, and what it leaves in a user's home locks them out."""

from __future__ import annotations

import os
import pwd
import shlex

from omnigraph_credd.wire import address
from omnigraph_credd.wire.errors import CredError


def _nearest(path: str) -> tuple[str, int]:
    """The path or, if it cannot be seen, the nearest folder above it. And that one's owner."""
    while True:
        try:
            return path, os.stat(path).st_uid
        except OSError:
            if path == os.path.dirname(path):
                return path, 0
            path = os.path.dirname(path)


def _account(uid: int) -> str | None:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return None


def _name(uid: int) -> str:
    return _account(uid) or f"uid {uid}"


def check_home(home: str) -> None:
    """Raises if we are root, and `home` or its socket is, or would be, in another user's place."""
    if os.geteuid() != 0:
        return
    is_default = home == os.path.abspath(os.path.expanduser("~/.omnigraph"))
    for path in (home, os.path.dirname(address.socket_path(home))):
        found, owner = _nearest(path)
        # A container runs as root, on folders of a user whom it does not know. That has to work.
        is_someones = _account(owner) is not None and (found == path or is_default)
        if owner != 0 and (is_someones or _is_behind_sudo(owner)):
            raise _refusal(found, owner)
    # An earlier command under sudo may have made the home, and so made it root's.
    above, owner = _nearest(os.path.dirname(home))
    if is_default and owner != 0 and _is_behind_sudo(owner):
        raise _refusal(above, owner)


def _is_behind_sudo(uid: int) -> bool:
    return os.environ.get("SUDO_UID") == str(uid)


def check_users_folder() -> None:
    """As `check_home`, for a command that writes other programs' settings into HOME."""
    found, owner = _nearest(os.path.expanduser("~"))
    if os.geteuid() == 0 and owner != 0 and _account(owner):
        raise _refusal(found, owner)


def _refusal(path: str, owner: int) -> CredError:
    return CredError(
        "untrusted",
        f"this runs as root, but {path} belongs to {_name(owner)}, who would be locked out",
        f"run it as that user: without sudo, or in a container with --user {owner}; or give root "
        "a home and a socket of its own, as sudo -H does without -E",
    )


def ownership_hint(path: str) -> str | None:
    """A hint for a path that could not be used, if the cause is that it is another user's."""
    found, owner = _nearest(path)
    us = os.geteuid()
    if owner == us or us == 0:
        return None
    # What root has left lies inside a folder of ours.
    top = found
    while _nearest(os.path.dirname(top))[1] == owner and top != os.path.dirname(top):
        top = os.path.dirname(top)
    if owner == 0 and _nearest(os.path.dirname(top))[1] == us:
        return (
            f"{top} belongs to root, as after a command under sudo; end any omnigraph-credd of "
            f"root's, and run: sudo chown -R {us} {shlex.quote(_ours_to_mend(top))}"
        )
    if not (path + os.sep).startswith(address.home_path() + os.sep):
        return None
    return (
        f"{found} belongs to {_name(owner)}; run this as that user, "
        "or set OMNIGRAPH_HOME to a folder of your own"
    )


def _ours_to_mend(path: str) -> str:
    """The whole home, if `path` is in it: root will have left more than one file there."""
    home = address.home_path()
    return home if path.startswith(home + os.sep) else path
