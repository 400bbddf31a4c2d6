"""The `setup` commands that start the daemon with a session: systemd, autostart and launchd."""

from __future__ import annotations

import contextlib
import importlib.metadata
import os
import plistlib
import re
import shutil
from pathlib import Path

from omnigraph_cred import _report
from omnigraph_cred.cli import daemon
from omnigraph_cred.cli.setup_tools import program_path, remove_option, run_tool
from omnigraph_cred.console import base
from omnigraph_credd.conventions.system import wait_until
from omnigraph_credd.wire import address, op
from omnigraph_credd.wire.errors import CredError

_SOCKET, _SERVICE = "omnigraph-credd.socket", "omnigraph-credd.service"
_DESKTOP = "omnigraph-credd.desktop"
_MAX_SYSTEMD_ADDRESS = 107
_LAUNCHD_LABEL = "dev.omnigraph.credd"
# Exit statuses of launchctl.
_NOT_LOADED, _STILL_UNLOADING = (3, 113), 36
# launchd kills a job that has not stopped after 20 s.
_UNLOAD_SECONDS = 30


def _config_folder(*names: str) -> Path:
    chosen = os.environ.get("XDG_CONFIG_HOME", "")
    return Path(chosen if os.path.isabs(chosen) else Path.home() / ".config", *names)


def _install(name: str, folder: Path, **values: str) -> str:
    """Copy a shipped file, with the values of some of its keys replaced."""
    _check_plain(*values.values())
    shipped = importlib.metadata.distribution("omnigraph-credd").locate_file(
        f"omnigraph_cred/systemd/{name}"
    )
    text = re.sub(
        f"(?m)^({'|'.join(values)})=.*$",
        lambda line: f"{line[1]}={values[line[1]]}",
        Path(str(shipped)).read_text("utf-8"),
    )
    _write(folder / name, text)
    return str(folder / name)


def _check_plain(*values: str) -> None:
    if not all(value.isprintable() for value in values):
        raise CredError("usage", "a path holds a control character", "choose a plainer path")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    draft.write_text(text, "utf-8")
    draft.chmod(0o644)  # launchd refuses a file that a group can write.
    draft.replace(path)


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


def _stop_current_daemon() -> None:
    running = daemon.running(to_stop_it=True)
    with contextlib.suppress(CredError):  # One from before an upgrade may be unable to say.
        if running and running.call(op.Info)["vault"] == "unlocked":
            _report.warn("the daemon restarts, which locks the vault; run: omnigraph-cred unlock")
    daemon.stop_running()


def _systemctl(*arguments: str) -> None:
    run_tool("systemctl", "--user", *arguments)


def _reload_manager() -> bool:
    try:
        _systemctl("daemon-reload")
    except CredError:
        return False
    return True


def remove_units() -> bool:
    """This and the next two say whether there was anything to remove."""
    folder = _config_folder("systemd", "user")
    if (folder / _SOCKET).exists() and _reload_manager():
        _systemctl("disable", "--now", _SOCKET, _SERVICE)
    paths = [
        path
        for name in (_SOCKET, _SERVICE)
        for path in (folder / name, *folder.glob(f"*.wants/{name}"))
    ]
    was_installed = _remove(*paths)
    if was_installed:
        _reload_manager()
    return was_installed


def remove_autostart() -> bool:
    return _remove(_config_folder("autostart", _DESKTOP))


def remove_launch_agent() -> bool:
    _unload_launch_agent()
    return _remove(_launch_agent_path())


def _remove(*paths: Path) -> bool:
    present = [path for path in paths if os.path.lexists(path)]
    for path in present:
        path.unlink()
    return bool(present)


def _launch_agent_path() -> Path:
    return Path.home() / "Library" / "LaunchAgents" / f"{_LAUNCHD_LABEL}.plist"


def _unload_launch_agent() -> None:
    """`bootout` returns before the job has gone, and until then `bootstrap` fails."""
    if not shutil.which("launchctl"):
        return
    agent = f"gui/{os.getuid()}/{_LAUNCHD_LABEL}"
    run_tool("launchctl", "bootout", agent, fine=(0, _STILL_UNLOADING, *_NOT_LOADED))
    show = ("launchctl", "print", agent)
    if not wait_until(lambda: not run_tool(*show, fine=(0, *_NOT_LOADED)), _UNLOAD_SECONDS):
        message = f"launchd has not unloaded {agent} within {_UNLOAD_SECONDS} s"
        raise CredError("unavailable", message, "run this again")


@base.command("omnigraph-cred setup systemd")
@remove_option
def systemd(remove: bool) -> None:
    """Run the daemon as a socket-activated systemd user service."""
    folder = _config_folder("systemd", "user")
    if remove:
        remove_units()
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
            ExecStart=_unit_word(program_path("omnigraph-credd")),
            Environment=" ".join(map(_unit_word, _variables())),
        ),
    ]
    active = _reload_manager()
    if active:
        _stop_current_daemon()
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


@base.command("omnigraph-cred setup autostart")
@remove_option
def autostart(remove: bool) -> None:
    """Start the daemon with the desktop session, without systemd."""
    folder = _config_folder("autostart")
    if remove:
        remove_autostart()
        base.report(
            {"installed": False, "files": []},
            "Removed the autostart entry. The daemon starts on demand.",
        )
        return
    words = (*_variables(), program_path("omnigraph-cred"))
    file = _install(
        _DESKTOP, folder, Exec=f"env {' '.join(map(_desktop_word, words))} daemon start"
    )
    _stop_current_daemon()
    pid = daemon.start_now()["pid"]
    base.report(
        {"installed": True, "files": [file], "pid": pid},
        f"Wrote {file}",
        f"The daemon is running in this session (pid {pid}).",
    )


@base.command("omnigraph-cred setup launchd")
@remove_option
def launchd(remove: bool) -> None:
    """Start the daemon at login on macOS. This has not been run on a Mac."""
    if remove:
        remove_launch_agent()
        base.report(
            {"installed": False, "active": False, "files": []},
            "Removed the launch agent. The daemon starts on demand.",
        )
        return
    path, text = _launch_agent_path(), _launch_agent()
    domain, active = f"gui/{os.getuid()}", shutil.which("launchctl") is not None
    if active:
        _stop_current_daemon()
        _unload_launch_agent()
    address.make_private_folder(os.path.dirname(address.log_path(address.home_path())))
    _write(path, text)
    if active:
        run_tool("launchctl", "bootstrap", domain, str(path))
    else:
        _report.warn("there is no launchctl, so the agent is not loaded; it is for macOS")
    done = ["launchd now runs the daemon."] if active else []
    base.report({"installed": True, "active": active, "files": [str(path)]}, f"Wrote {path}", *done)


def _launch_agent() -> str:
    program, variables = program_path("omnigraph-credd"), _variables()
    _check_plain(program, *variables)
    agent = {
        "Label": _LAUNCHD_LABEL,
        "ProgramArguments": [program],
        "EnvironmentVariables": dict(pair.split("=", 1) for pair in variables),
        "RunAtLoad": True,
        # After `daemon stop` it stays stopped, and after a failure it is started again.
        "KeepAlive": {"SuccessfulExit": False},
        # A refresh that is running has this long to be stored.
        "ExitTimeOut": 90,
        "StandardErrorPath": address.log_path(address.home_path()),
        "Umask": 0o077,
    }
    return plistlib.dumps(agent).decode()
