"""Starts a command under bubblewrap. If any part of the sandbox is missing, nothing is run."""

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

from omnigraph_cred.agent.child import PASSED_ON, Child
from omnigraph_cred.agent.sandbox import diagnosis, first_process, places, syscalls
from omnigraph_cred.agent.sandbox.plan import Layout, Trust, view_for
from omnigraph_cred.agent.status import cannot_run
from omnigraph_credd.wire import memory_file

_HOME = "/tmp/omnigraph-lease"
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


def check_installed() -> None:
    if sys.platform != "linux":
        raise diagnosis.not_linux()
    if shutil.which("bwrap") is None:
        raise diagnosis.not_installed()


class Sandbox:
    def __init__(self, layout: Layout, warn: Callable[[str], None]) -> None:
        check_installed()
        if any(transport.endswith("tcp") for transport, _ in places.bus_addresses()):
            problem = "the session bus listens on TCP, where the sandbox cannot hide it"
            raise diagnosis.unusable(problem, "use a session whose bus is on a Unix socket")
        self.view = view_for(layout, warn)
        self._folder = layout.folder
        bwrap = Trust(layout).find("bwrap")
        if bwrap is None:
            raise diagnosis.not_installed()
        self._bwrap = bwrap
        self.forbids_unix_sockets = syscalls.must_forbid_unix_sockets()

    def try_out(self) -> None:
        """Raises if it cannot start."""
        self.start((), {}, "").process.wait()

    def start(self, command: Sequence[str], env: Mapping[str, str], config: str) -> Child:
        """`config` is the `config.yaml` of the command's own OmniGraph home.

        Call it on the main thread: bubblewrap ends when the thread that started it does.
        """
        inside = {name: env[name] for name in env.keys() - set(places.SESSION_VARIABLES)}
        inside |= {"OMNIGRAPH_HOME": _HOME, "PWD": str(self._folder)}
        if "TMPDIR" in inside:
            inside["TMPDIR"] = "/tmp"
        orders = marshal.dumps((list(command), inside, first_process.can_scope()))
        while True:
            try:
                return self._start_once(command, orders, config)
            except _NotReady as failure:
                # bubblewrap cannot cover what is no longer there.
                if not self.view.drop_vanished():
                    raise diagnosis.failed(str(failure)) from None

    def _start_once(self, command: Sequence[str], orders: bytes, config: str) -> Child:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with ours, open(memory_file.create("bwrap"), "rb") as complaints:
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
            with _Descriptors() as passed:
                script = passed.holding(Path(first_process.__file__).read_bytes())
                descriptors = passed.holding(orders), passed.add(theirs.detach()), passed.stderr()
                argv = [
                    *(self._bwrap, "--args", str(passed.holding(self._options(config, passed)))),
                    *("--", str(places.PYTHON), "-I", "-S", f"/proc/self/fd/{script}"),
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

    def _options(self, config: str, passed: _Descriptors) -> bytes:
        rules = passed.holding(b"")
        syscalls.write_filter(syscalls.rules(forbid_unix_sockets=self.forbids_unix_sockets), rules)
        os.lseek(rules, 0, os.SEEK_SET)
        options = (
            *_ISOLATION,
            *("--seccomp", str(rules)),
            *self.view.arguments(lambda: passed.holding(b"")),
            *("--perms", "0700", "--dir", _HOME),
            *("--perms", "0600", "--file", str(passed.holding(config.encode()))),
            f"{_HOME}/config.yaml",
            *("--chdir", str(self._folder)),
        )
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
        descriptor = self.add(memory_file.create("sandbox"))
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
        raise diagnosis.unusable(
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
