"""Why a sandbox cannot start on this machine, and how to mend the machine."""

from __future__ import annotations

import os
from pathlib import Path

from omnigraph_credd.wire.errors import CredError

_OR_WITHOUT = "or pass --no-sandbox, which leaves your real tokens within the command's reach"
_PROFILE = "bwrap-userns-restrict"
_APPARMOR = (
    "AppArmor keeps it from making a user namespace; run: sudo apt install apparmor-profiles && "
    f"sudo install -m 644 /usr/share/apparmor/extra-profiles/{_PROFILE} /etc/apparmor.d/ && "
    f"sudo apparmor_parser -r /etc/apparmor.d/{_PROFILE}"
)
_CONTAINER = (
    "this is a container, which has to allow user namespaces and a new /proc; start it with "
    "--security-opt seccomp=unconfined --security-opt apparmor=unconfined and "
    "--security-opt systempaths=unconfined (for podman: unmask=ALL)"
)
_SWITCHED_OFF = (
    ("kernel/unprivileged_userns_clone", "kernel.unprivileged_userns_clone=1"),
    ("user/max_user_namespaces", "user.max_user_namespaces=15000"),
)


def unusable(problem: str, fix: str) -> CredError:
    return CredError("unavailable", problem, f"{fix}; {_OR_WITHOUT}")


def not_installed() -> CredError:
    return unusable(
        "the sandbox needs bubblewrap, and `bwrap` is not on your PATH",
        "install it (sudo apt install bubblewrap, or dnf install, or pacman -S)",
    )


def start_failure(said: str, root: Path = Path("/")) -> CredError:
    """`said` is bubblewrap's standard error."""
    last_line = said.strip().rpartition("\n")[2][:300] or "bubblewrap gave no reason"
    return unusable(f"the sandbox cannot start: {last_line}", _fix_for(last_line, root))


def _fix_for(said: str, root: Path) -> str:
    if "Unknown option" in said:
        return "upgrade bubblewrap to 0.5 or later"
    if not any(word in said for word in ("namespace", "uid map", "mount proc", "slave", "pivot")):
        return "check the paths that it names, and those that your flags name"
    if any(os.path.exists(root / name) for name in (".dockerenv", "run/.containerenv")):
        return _CONTAINER
    if _setting(root, "kernel/apparmor_restrict_unprivileged_userns") == "1":
        return _APPARMOR
    for name, mended in _SWITCHED_OFF:
        if _setting(root, name) == "0":
            return f"user namespaces are switched off; run: sudo sysctl {mended}"
    return "have user namespaces allowed here, or run the command outside any other sandbox"


def _setting(root: Path, name: str) -> str | None:
    try:
        return (root / "proc" / "sys" / name).read_text().strip()
    except OSError:
        return None
