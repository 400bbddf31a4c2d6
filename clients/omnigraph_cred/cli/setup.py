"""The `setup` commands. Each can be repeated, and undone with `--remove`."""

from __future__ import annotations

import importlib.metadata
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from omnigraph_cred import _report
from omnigraph_cred.cli import daemon
from omnigraph_cred.console import base
from omnigraph_cred.console.base import example, json_option
from omnigraph_credd.wire import address, op
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.programs import installed_program

_HELPER = "git-credential-omnigraph"
# In the syntax that both git and Python read. A line with options is the user's own, and stays.
_OUR_LINE = f"^omnigraph$|/{_HELPER}'?$"
_EPHEMERAL_SINCE = (2, 46)
_KEEPS_PASSWORDS = re.compile("cache|libsecret|gnome-keyring|osxkeychain|manager|keepassxc")
_SOCKET, _SERVICE = "omnigraph-credd.socket", "omnigraph-credd.service"
_DESKTOP = "omnigraph-credd.desktop"
_MAX_SYSTEMD_ADDRESS = 107

_remove_option = click.option("--remove", is_flag=True, help="Undo it.")


def _program(name: str) -> str:
    """The folder that we were run from comes first: pipx's, for one, outlasts an upgrade."""
    return installed_program(name, os.path.dirname(os.path.abspath(sys.argv[0])))


def _tool(*command: str, fine: tuple[int, ...] = (0,)) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        raise CredError(
            "unavailable", f"cannot run {command[0]}", "check that it is installed"
        ) from None
    if done.returncode not in fine:
        cause = done.stderr.strip().partition("\n")[0]
        raise CredError(
            "unavailable", f"{command[0]} failed: {cause}", "mend that, and run this again"
        )
    return done.stdout


def git_helpers(*scope: str) -> list[str]:
    """The helpers in force. An empty value clears those before it."""
    lines = _tool(
        "git", "config", *scope, "-z", "--get-all", "credential.helper", fine=(0, 1)
    ).split("\0")[:-1]
    return lines[len(lines) - lines[::-1].index("") :] if "" in lines else lines


def is_our_helper(line: str) -> bool:
    return re.search(f"^omnigraph( |$)|{_HELPER}", line) is not None


def helper_problems(helpers: list[str]) -> Iterator[tuple[str, str]]:
    """Git hands a token that worked to every helper. These are the problems, with fixes."""
    others = [line.split()[0] for line in helpers if line.strip() and not is_our_helper(line)]
    if "store" in others:
        yield (
            "git's `store` helper is also configured, and saves each token that works "
            "in plain text",
            "run: git config --global --unset-all credential.helper '^store'",
        )
    keepers = [name for name in others if _KEEPS_PASSWORDS.search(name)]
    if keepers and _git_release() < _EPHEMERAL_SINCE:
        yield (
            f"git's `{keepers[0]}` helper is also configured, and git before 2.46 cannot be told "
            "that a token is only lent: it may be served after its expiry, or after a logout",
            "upgrade git, or take that helper out of credential.helper",
        )


def _git_release() -> tuple[int, ...]:
    found = re.search(r"(\d+)\.(\d+)", _tool("git", "--version"))
    return tuple(map(int, found.groups())) if found else ()


@click.group(epilog=example("omnigraph-cred setup git"))
def setup() -> None:
    """Hook into omnigraph, git and the desktop session."""


@setup.command(epilog=example("omnigraph-cred setup git"))
@_remove_option
@json_option
def git(remove: bool) -> None:
    """Make git use git-credential-omnigraph, beside any other helpers."""
    path = _program(_HELPER)
    line = path if shlex.quote(path) == path else f"!{shlex.quote(path)}"
    config = ("git", "config", "--global")
    if remove or line not in git_helpers("--global"):
        _tool(*config, "--unset-all", "credential.helper", _OUR_LINE, fine=(0, 5))
        if not remove:
            _tool(*config, "--add", "credential.helper", line)
    if not remove:
        for problem in helper_problems(git_helpers()):
            _report.warn("; ".join(problem))
    base.report(
        {"installed": not remove, "helper": line},
        f"git {'no longer uses' if remove else 'now uses'} {path}.",
    )


@setup.command(epilog=example("omnigraph-cred setup omnigraph"))
@_remove_option
@json_option
def omnigraph(remove: bool) -> None:
    """Make omnigraph 0.14 or later get its tokens here.

    Each server that it can reach becomes a target in config.yaml, with our credential helper. Keys
    that it would refuse move to credd.yaml. Both files are backed up first.
    """
    result = base.daemon().call(op.SetupOmnigraph, remove=remove)
    lines = [f"Wrote {path}" for path in result["written"] if os.path.exists(path)]
    lines += [f"Kept a backup in {path}" for path in result["backups"]]
    lines += [f"omnigraph cannot reach '{name}': {why}." for name, why in result["left"].items()]
    if remove:
        lines.append("omnigraph no longer uses the helper.")
    elif result["targets"]:
        lines.append(f"omnigraph gets its tokens here for: {', '.join(result['targets'])}.")
    else:
        lines.append("No target uses the helper yet. Run: omnigraph-cred login NAME --url URL")
    base.report({"installed": not remove, **result}, *lines)


def _config_folder(*names: str) -> Path:
    chosen = os.environ.get("XDG_CONFIG_HOME", "")
    return Path(chosen if os.path.isabs(chosen) else Path.home() / ".config", *names)


def _install(name: str, folder: Path, **values: str) -> str:
    """Copy a shipped file, with the values of some of its keys replaced."""
    if not all(value.isprintable() for value in values.values()):
        raise CredError("usage", "a path holds a control character", "choose a plainer path")
    shipped = importlib.metadata.distribution("omnigraph-credd").locate_file(
        f"omnigraph_cred/systemd/{name}"
    )
    text = re.sub(
        f"(?m)^({'|'.join(values)})=.*$",
        lambda line: f"{line[1]}={values[line[1]]}",
        Path(str(shipped)).read_text("utf-8"),
    )
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{name}.new"
    draft.write_text(text, "utf-8")
    draft.replace(folder / name)
    return str(folder / name)


def _variables() -> list[str]:
    home = address.home_path()
    socket = address.socket_path(home)
    elsewhere = (
        [f"OMNIGRAPH_CREDD_SOCKET={socket}"] if socket != address.default_socket(home) else []
    )
    return [f"OMNIGRAPH_HOME={home}", *elsewhere]


def _unit_word(word: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", word).replace("%", "%%") + '"'


def _desktop_word(word: str) -> str:
    """Escaped twice, as the Desktop Entry specification asks: for the word, then for the file."""
    return '"' + re.sub(r'(["`$\\])', r"\\\1", word).replace("\\", "\\\\").replace("%", "%%") + '"'


def _take_over() -> None:
    running = daemon.running()
    if running and running.call(op.Info)["vault"] == "unlocked":
        _report.warn("the daemon restarts, which locks the vault; run: omnigraph-cred unlock")
    daemon.stop_running()


def _systemctl(*arguments: str) -> None:
    _tool("systemctl", "--user", *arguments)


def _reload_manager() -> bool:
    try:
        _systemctl("daemon-reload")
    except CredError:
        return False
    return True


@setup.command(epilog=example("omnigraph-cred setup systemd"))
@_remove_option
@json_option
def systemd(remove: bool) -> None:
    """Run the daemon as a socket-activated systemd user service."""
    folder = _config_folder("systemd", "user")
    if remove:
        if (folder / _SOCKET).exists() and _reload_manager():
            _systemctl("disable", "--now", _SOCKET, _SERVICE)
        for name in (_SOCKET, _SERVICE):
            for path in (folder / name, *folder.glob(f"*.wants/{name}")):
                path.unlink(missing_ok=True)
        _reload_manager()
        base.report(
            {"installed": False, "active": False, "files": []},
            "Removed the units. The daemon starts on demand.",
        )
        return
    home = address.home_path()
    socket = address.socket_path(home)
    if len(os.fsencode(socket)) > _MAX_SYSTEMD_ADDRESS:
        raise CredError(
            "usage",
            f"{socket} is too long for systemd to listen on",
            "set OMNIGRAPH_CREDD_SOCKET to a shorter path, or run: omnigraph-cred setup autostart",
        )
    address.make_private_folder(home)
    files = [
        _install(_SOCKET, folder, ListenStream=socket.replace("%", "%%")),
        _install(
            _SERVICE,
            folder,
            ExecStart=_unit_word(_program("omnigraph-credd")),
            Environment=" ".join(map(_unit_word, _variables())),
        ),
    ]
    active = _reload_manager()
    if active:
        _take_over()
        _systemctl("enable", _SOCKET, _SERVICE)
        _systemctl("stop", _SERVICE, _SOCKET)
        _systemctl("start", _SOCKET, _SERVICE)
    else:
        _report.warn(
            "no systemd user manager answers, so the units are not enabled; run this again in a "
            "desktop session, or run: omnigraph-cred setup autostart"
        )
    done = ["systemd now runs the daemon."] if active else []
    base.report(
        {"installed": True, "active": active, "files": files},
        *(f"Wrote {file}" for file in files),
        *done,
    )


@setup.command(epilog=example("omnigraph-cred setup autostart"))
@_remove_option
@json_option
def autostart(remove: bool) -> None:
    """Start the daemon with the desktop session, without systemd."""
    folder = _config_folder("autostart")
    if remove:
        (folder / _DESKTOP).unlink(missing_ok=True)
        base.report(
            {"installed": False, "files": []},
            "Removed the autostart entry. The daemon starts on demand.",
        )
        return
    words = (*_variables(), _program("omnigraph-cred"))
    file = _install(
        _DESKTOP, folder, Exec=f"env {' '.join(map(_desktop_word, words))} daemon start"
    )
    _take_over()
    pid = daemon.start_now()["pid"]
    base.report(
        {"installed": True, "files": [file], "pid": pid},
        f"Wrote {file}",
        f"The daemon is running in this session (pid {pid}).",
    )
