"""Which of this machine's paths a sandbox hides, keeps, or never makes writable."""

from __future__ import annotations

import contextlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import omnigraph_credd.wire
from omnigraph_credd.wire import address

PYTHON = Path(sys.executable).resolve()
PRIVATE = tuple(map(Path, ("/tmp", "/run", "/dev", "/proc")))
"""The sandbox has its own of each."""

SESSION_VARIABLES = (
    *("DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS", "DBUS_STARTER_ADDRESS"),
    *("DISPLAY", "WAYLAND_DISPLAY", "XAUTHORITY", "SESSION_MANAGER"),
    *("GNOME_KEYRING_CONTROL", "SSH_AUTH_SOCK", "NOTIFY_SOCKET", "OMNIGRAPH_CREDD_SOCKET"),
    *(address.PROXY_HOME, address.USER_HOME),
)
"""These lead to things that are hidden, so a program that obeyed one would only fail."""

SYSTEM_FOLDERS = tuple(
    Path("/", name)
    for name in (
        *("usr", "etc", "opt", "sys", "bin", "sbin", "lib", "lib32", "lib64", "libx32"),
        *("nix/store", "gnu/store", "snap", "run/current-system", "var/lib/sss/pipes"),
        # SUSE keeps the system's certificate authorities here.
        "var/lib/ca-certificates",
    )
)
_START_UP_FILES = (
    *(".profile", ".bash_profile", ".bash_login", ".bashrc"),
    *(".zshenv", ".zprofile", ".zshrc", ".zlogin"),
)
_START_UP_CONFIG = ("fish", "systemd/user", "autostart", "environment.d")
# A machine that gets its users from a directory service cannot name them without these.
_NAME_SERVICE = Path("/var/lib/sss/pipes")


class Protected(NamedTuple):
    """Whoever could write here would get their code run outside the sandbox."""

    path: Path
    what: str
    with_contents: bool = False
    """Whether the folders inside it are protected too."""


def _xdg(variable: str, default: str) -> list[Path]:
    """Both places, since a program that started earlier may have had another value."""
    chosen = os.environ.get(variable, "")
    return [Path.home() / default, *([Path(chosen)] if os.path.isabs(chosen) else [])]


def _from_variables(*names: str) -> list[Path]:
    values = (os.environ.get(name, "") for name in names)
    return [Path(value) for value in values if os.path.isabs(value)]


def runtime_folder() -> Path | None:
    """It holds the session's sockets, and is most often under /run."""
    for chosen in _from_variables("XDG_RUNTIME_DIR"):
        folder = Path(os.path.realpath(chosen))
        if folder.is_dir() and not Path.home().resolve().is_relative_to(folder):
            return folder
    return None


def bus_addresses() -> Iterator[tuple[str, dict[str, str]]]:
    """The transport and the settings of each address of the session bus."""
    for each in filter(None, os.environ.get("DBUS_SESSION_BUS_ADDRESS", "").split(";")):
        transport, _, listed = each.partition(":")
        pairs = (setting.partition("=") for setting in listed.split(","))
        yield transport, {key: unquote(value, errors="surrogateescape") for key, _, value in pairs}


def session_sockets() -> list[Path]:
    """They are hidden even inside a folder that is writable."""
    buses = [Path(settings["path"]) for _, settings in bus_addresses() if "path" in settings]
    return [*buses, *_from_variables("WAYLAND_DISPLAY", "SSH_AUTH_SOCK", "GNOME_KEYRING_CONTROL")]


def secret_folders() -> list[Path]:
    """Where a keyring and git's cache keep theirs, and the default OmniGraph home."""
    keyrings = ("keyrings", "kwalletd", "python_keyring")
    in_home = (".gnome2/keyrings", ".dbus-keyrings", ".git-credential-cache")
    return [
        Path(address.default_home()),
        *(base / name for base in _xdg("XDG_DATA_HOME", ".local/share") for name in keyrings),
        *(Path.home() / name for name in in_home),
        *(base / "git" / "credential" for base in _xdg("XDG_CACHE_HOME", ".cache")),
    ]


def secret_files() -> list[Path]:
    """Where the display and git keep theirs."""
    return [
        *(Path.home() / name for name in (".Xauthority", ".ICEauthority", ".git-credentials")),
        *(base / "git" / "credentials" for base in _xdg("XDG_CONFIG_HOME", ".config")),
        *_from_variables("XAUTHORITY"),
    ]


def machines_secrets() -> list[Path]:
    """Those in the system's folders, which the command can read if the user is root."""
    named = ("shadow", "shadow-", "gshadow", "gshadow-", "ssl/private")
    paths = [*(Path("/etc", name) for name in named), *Path("/etc/ssh").glob("ssh_host_*_key")]
    return [path for path in paths if os.access(path, os.R_OK)]


def bound_sockets() -> set[str]:
    """The address of each Unix socket that is bound now. An abstract one starts with `@`.

    A read-only mount does not keep anyone from connecting to a socket on it.
    """
    try:
        rows = Path("/proc/net/unix").read_bytes().split(b"\n")[1:]
    except OSError:
        return set()
    columns = (row.split(None, 7) for row in rows)
    return {os.fsdecode(row[7]) for row in columns if len(row) == 8}


def socket_files() -> Iterator[Path]:
    for name in bound_sockets():
        path = Path(name)
        with contextlib.suppress(OSError):
            if path.is_absolute() and not path.is_relative_to(_NAME_SERVICE) and path.is_socket():
                yield path


def install() -> list[Path]:
    """The folders that our code, and the libraries that it may still load, come from."""
    packages = [Path(__file__).parents[1], Path(omnigraph_credd.wire.__file__).parents[1]]
    libraries = {sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")}
    return [*packages, *map(Path, libraries)]


def protected(source_programs: list[str]) -> list[Protected]:
    home, configs = Path.home(), _xdg("XDG_CONFIG_HOME", ".config")
    git_configs = [home / ".gitconfig", *(base / "git" / "config" for base in configs)]
    start_up_folders = [base / name for base in configs for name in _START_UP_CONFIG]
    runtime = runtime_folder()
    ours = "the install of omnigraph-credd"
    return [
        Protected(home, "your home"),
        Protected(Path(address.home_path()), "the OmniGraph home", with_contents=True),
        *(Protected(path, ours, with_contents=True) for path in install()),
        *(Protected(Path(path), ours) for path in (sys.executable, sys.argv[0])),
        *(Protected(Path(path), "a folder that Python imports from") for path in sys.path if path),
        *(Protected(path, "git's global config") for path in git_configs),
        *(Protected(path, "git's global config") for path in _from_variables("GIT_CONFIG_GLOBAL")),
        *(Protected(home / name, "a shell's start-up file") for name in _START_UP_FILES),
        *(Protected(path, "start-up files", with_contents=True) for path in start_up_folders),
        *(Protected(Path(path), "what a `command` source runs") for path in source_programs),
        *(Protected(path, "what the sandbox has to replace") for path in PRIVATE),
        *([Protected(runtime, "the session's sockets")] if runtime else []),
    ]


def needed(program: str | None) -> list[Path]:
    """What stays readable even if it lies under /tmp or /run."""
    on_path = [folder for folder in os.get_exec_path() if os.path.isabs(folder)]
    paths = (
        "/etc/resolv.conf",
        "/run/current-system",
        sys.prefix,
        *on_path,
        *sys.path[1:],
        program,
    )
    return [Path.home(), *install(), *(Path(path).absolute() for path in paths if path)]


def python_folders() -> list[Path]:
    """The sandbox's first process runs from these."""
    return [Path(sys.base_prefix).resolve(), PYTHON]
