"""Starts a command under bubblewrap.

If any part of the sandbox is missing, nothing is run, and the error says how to mend the machine.
"""

from __future__ import annotations

import contextlib
import marshal
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from omnigraph_cred.child.environment import SANDBOX_HOME
from omnigraph_cred.child.process import PASSED_ON, Child
from omnigraph_cred.child.status import cannot_run
from omnigraph_cred.sandbox import first_process, protected_paths, syscalls
from omnigraph_cred.sandbox.plan import Layout, TrustedPrograms, view_for
from omnigraph_credd.conventions import system
from omnigraph_credd.wire.errors import CredError

_START_SECONDS = 30
_ISOLATION = (
    *("--unshare-user", "--unshare-pid", "--unshare-ipc", "--unshare-cgroup-try"),
    *("--cap-drop", "ALL", "--die-with-parent"),
)
_PEER = struct.Struct("iII")
NO_UNIX_SOCKETS = (
    "programs in the sandbox cannot open Unix sockets: "
    "before Linux 6.12, nothing else hides this session's display or bus"
)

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


def check_installed() -> None:
    if sys.platform != "linux":
        raise _unusable("the sandbox needs Linux", "run the command in a Linux virtual machine")
    if shutil.which("bwrap") is None:
        raise _not_installed()


class Sandbox:
    def __init__(self, layout: Layout, warn: Callable[[str], None]) -> None:
        check_installed()
        if any(transport.endswith("tcp") for transport, _ in protected_paths.bus_addresses()):
            problem = "the session bus listens on TCP, where the sandbox cannot hide it"
            raise _unusable(problem, "use a session whose bus is on a Unix socket")
        self.view = view_for(layout, warn)
        self._folder = layout.folder
        bwrap = TrustedPrograms(layout).find("bwrap")
        if bwrap is None:
            raise _not_installed()
        self._bwrap = bwrap
        self.forbids_unix_sockets = syscalls.must_forbid_unix_sockets()

    def try_out(self) -> None:
        """Raises if it cannot start."""
        self.start((), {}, {}).process.wait()

    def start(
        self, command: Sequence[str], env: Mapping[str, str], files: Mapping[str, str]
    ) -> Child:
        """`files` are those of the command's own OmniGraph home.

        Call it on the main thread: bubblewrap ends when the thread that started it does.
        """
        inside = {name: env[name] for name in env.keys() - set(protected_paths.SESSION_VARIABLES)}
        inside |= {"OMNIGRAPH_HOME": SANDBOX_HOME, "PWD": str(self._folder)}
        if "TMPDIR" in inside:
            inside["TMPDIR"] = "/tmp"
        orders = marshal.dumps((list(command), inside, first_process.can_scope()))
        while True:
            try:
                return self._start_once(command, orders, files)
            except _NotReady as failure:
                # bubblewrap cannot cover what is no longer there.
                if not self.view.drop_vanished():
                    raise start_failure(str(failure)) from None

    def _start_once(self, command: Sequence[str], orders: bytes, files: Mapping[str, str]) -> Child:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with ours, open(system.memory_file("bwrap"), "rb") as complaints:
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
            with _Descriptors() as passed:
                script = passed.holding(Path(first_process.__file__).read_bytes())
                descriptors = passed.holding(orders), passed.add(theirs.detach()), passed.stderr()
                argv = [
                    *(self._bwrap, "--args", str(passed.holding(self._options(files, passed)))),
                    *("--", str(protected_paths.PYTHON), "-I", "-S", f"/proc/self/fd/{script}"),
                    *map(str, descriptors),
                ]
                process = _spawn(argv, passed, complaints.fileno())
            try:
                return Child(process, _wait_until_running(ours, command))
            except BaseException as error:
                process.kill()
                process.wait()
                if not isinstance(error, _NotReady):
                    raise
                said = os.pread(complaints.fileno(), 65536, 0)
                raise _NotReady(said.decode(errors="replace")) from None

    def _options(self, files: Mapping[str, str], passed: _Descriptors) -> bytes:
        rules = passed.holding(b"")
        syscalls.write_filter(syscalls.rules(forbid_unix_sockets=self.forbids_unix_sockets), rules)
        os.lseek(rules, 0, os.SEEK_SET)
        options = [
            *_ISOLATION,
            *("--seccomp", str(rules)),
            *self.view.arguments(lambda: passed.holding(b"")),
            *("--perms", "0700", "--dir", SANDBOX_HOME),
            *("--chdir", str(self._folder)),
        ]
        for name, text in files.items():
            content = str(passed.holding(text.encode()))
            options += ["--perms", "0600", "--file", content, f"{SANDBOX_HOME}/{name}"]
        return b"".join(os.fsencode(option) + b"\0" for option in options)


class _Descriptors(contextlib.ExitStack[bool | None]):
    """Those that bubblewrap is handed. Our copies are closed once it has started."""

    def __init__(self) -> None:
        super().__init__()
        self.numbers: list[int] = []

    def add(self, descriptor: int) -> int:
        self.callback(os.close, descriptor)
        self.numbers.append(descriptor)
        return descriptor

    def holding(self, data: bytes) -> int:
        descriptor = self.add(system.memory_file("sandbox"))
        with open(descriptor, "wb", closefd=False) as file:
            file.write(data)
            file.seek(0)
        return descriptor

    def stderr(self) -> int:
        return self.add(os.dup(2))


def _spawn(argv: list[str], passed: _Descriptors, stderr: int) -> subprocess.Popen[bytes]:
    # Whatever bubblewrap's own process has in its variables can be read from inside.
    env = {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ}
    # Ctrl-C is for the command. If it ended bubblewrap, the command would be killed outright.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON)
    try:
        return subprocess.Popen(argv, env=env, stderr=stderr, pass_fds=passed.numbers)
    except OSError as error:
        raise _unusable(
            f"cannot run {argv[0]}: {error.strerror}", "install bubblewrap again"
        ) from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _NotReady(Exception):
    """bubblewrap ended, or hung, before the sandbox's first process could report."""


def _wait_until_running(report: socket.socket, command: Sequence[str]) -> int:
    """The command's pid, which the kernel translates out of the sandbox's own numbering."""
    report.settimeout(_START_SECONDS)
    try:
        word, ancillary, _, _ = report.recvmsg(64, socket.CMSG_SPACE(_PEER.size))
    except TimeoutError:
        raise _NotReady from None
    if word != first_process.READY:
        raise _NotReady
    pid: int = _PEER.unpack(ancillary[0][2])[0]
    failure = report.recv(64)
    if failure:
        number = int(failure)
        raise cannot_run(command, OSError(number, os.strerror(number)))
    return pid


def try_out_here() -> Sandbox:
    """For `doctor`. Raises if no sandbox can start on this machine."""
    sandbox = Sandbox(Layout(folder=Path("/")), warn=lambda _: None)
    sandbox.try_out()
    return sandbox


def _unusable(problem: str, fix: str) -> CredError:
    return CredError("unavailable", problem, f"{fix}; {_OR_WITHOUT}")


def _not_installed() -> CredError:
    return _unusable(
        "the sandbox needs bubblewrap, and `bwrap` is not on your PATH",
        "install it (sudo apt install bubblewrap, or dnf install, or pacman -S)",
    )


def start_failure(said: str, root: Path = Path("/")) -> CredError:
    """`said` is bubblewrap's standard error."""
    last_line = said.strip().rpartition("\n")[2][:300] or "bubblewrap gave no reason"
    return _unusable(f"the sandbox cannot start: {last_line}", _fix_for(last_line, root))


def _fix_for(said: str, root: Path) -> str:
    if "Unknown option" in said:
        return "upgrade bubblewrap to 0.5 or later"
    if not any(word in said for word in ("namespace", "uid map", "mount proc", "slave", "pivot")):
        return "check the paths that it names, and your --hide and --allow-write"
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
