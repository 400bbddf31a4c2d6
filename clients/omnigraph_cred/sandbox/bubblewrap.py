"""Starts bubblewrap, and holds its first process just before the command, until all is ready."""

from __future__ import annotations

import array
import contextlib
import marshal
import os
import signal
import socket
import struct
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from omnigraph_cred.child.process import PASSED_ON, Child, parent_of
from omnigraph_cred.child.status import cannot_run
from omnigraph_cred.sandbox import first_process, protected_paths, syscalls
from omnigraph_cred.sandbox.failures import unusable
from omnigraph_cred.sandbox.view import OWN_FOLDER, View, original_of
from omnigraph_credd.conventions import system
from omnigraph_credd.conventions.confinement import SANDBOX_HOME

_START_SECONDS = 30
_END_SECONDS = 10
_ISOLATION = (
    *("--unshare-user", "--unshare-pid", "--unshare-ipc", "--unshare-cgroup-try"),
    *("--cap-drop", "ALL", "--die-with-parent"),
)
_PEER = struct.Struct("iII")
_ROOM_FOR_DESCRIPTORS = 2048
_SPARE = OWN_FOLDER / "spare"
_MOUNTER = Path(__file__).with_name("mounter.py")


class NotReady(Exception):
    """A part of the sandbox could not be set up. The text is in that part's own words."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Orders:
    command: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict, repr=False)
    files: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Those of the command's own OmniGraph home."""
    seeds: Mapping[str, str] = field(default_factory=dict)
    """By path, the files that are written if they are missing."""
    ports: Sequence[int] = ()
    """With any, the sandbox has a network of its own, where we listen on these."""


class Bubblewrap(contextlib.ExitStack[bool | None]):
    """One sandbox. Leaving the block kills what runs in it, and waits until all of that is gone."""

    def __init__(self, program: str, view: View, orders: Orders) -> None:
        super().__init__()
        self._program = program
        self._view = view
        self._orders = orders

    def start(
        self, folder: Path, rules: Iterable[syscalls.Rule], left_out: dict[Path, list[str]]
    ) -> None:
        """Call it on the main thread: bubblewrap ends when the thread that started it does.

        The entries that are `left_out` of its arguments are added by the mounter.
        """
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._report = self.enter_context(ours)
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        with open(system.memory_file("bwrap"), "rb") as complaints:
            with _Descriptors() as passed:
                report = passed.add(theirs.detach())
                script = passed.holding(Path(first_process.__file__).read_bytes())
                options = passed.holding(self._options(folder, rules, left_out, passed))
                argv = [
                    *(self._program, "--args", str(options)),
                    *("--", str(protected_paths.PYTHON), "-I", "-S", f"/proc/self/fd/{script}"),
                    *map(str, (passed.holding(self._packed_orders()), report, passed.stderr())),
                ]
                self._process = _spawn(argv, passed, complaints.fileno())
            self._init: int | None = None
            self.callback(self._end)
            if not self._wait_until_ready():
                self._end()
                said = os.pread(complaints.fileno(), 65536, 0)
                raise NotReady(said.decode(errors="replace"))
        if left_out:
            self._mount(filled=left_out)

    def protect(self, frozen: Sequence[Path], held: Sequence[Path] = ()) -> None:
        """Makes `frozen` read-only, and keeps the folders that are `held` from being renamed."""
        if frozen:
            self._mount(filled={}, held=held, frozen=frozen)

    def run(self) -> Child:
        self._report.send(first_process.GO)
        failure = self._report.recv(64)
        if failure:
            number = int(failure)
            raise cannot_run(self._orders.command, OSError(number, os.strerror(number)))
        return Child(self._process, self._pid)

    def _packed_orders(self) -> bytes:
        orders = self._orders
        seeds = {path: os.fsencode(text) for path, text in orders.seeds.items()}
        is_scoped = first_process.can_scope()
        return marshal.dumps(
            (list(orders.command), dict(orders.env), is_scoped, list(orders.ports), seeds)
        )

    def _options(
        self,
        folder: Path,
        rules: Iterable[syscalls.Rule],
        left_out: dict[Path, list[str]],
        passed: _Descriptors,
    ) -> bytes:
        compiled = passed.holding(b"")
        syscalls.write_filter(rules, compiled)
        os.lseek(compiled, 0, os.SEEK_SET)
        options = [
            *_ISOLATION,
            *(["--unshare-net"] if self._orders.ports else []),
            *("--seccomp", str(compiled)),
            *self._view.arguments(passed.holding, left_out),
            *("--dir", str(_SPARE)),
            *self._view.last_arguments(),
            *("--perms", "0700", "--dir", SANDBOX_HOME),
            *("--chdir", str(folder)),
        ]
        for name, text in self._orders.files.items():
            content = str(passed.holding(os.fsencode(text)))
            options += ["--perms", "0600", "--file", content, f"{SANDBOX_HOME}/{name}"]
        return b"".join(os.fsencode(option) + b"\0" for option in options)

    def _wait_until_ready(self) -> bool:
        self._report.settimeout(_START_SECONDS)
        try:
            word, ancillary, _, _ = self._report.recvmsg(
                64, _ROOM_FOR_DESCRIPTORS, socket.MSG_CMSG_CLOEXEC
            )
        except TimeoutError:
            return False
        if word != first_process.READY:
            return False
        sent = {kind: data for _, kind, data in ancillary}
        # The kernel translates the pid out of the sandbox's own numbering.
        self._pid: int = _PEER.unpack(sent[socket.SCM_CREDENTIALS])[0]
        self._init = parent_of(self._pid)
        self._mounts, self.root, *listening = array.array("i", sent[socket.SCM_RIGHTS])
        self.callback(os.close, self._mounts)
        self.callback(os.close, self.root)
        sockets = (socket.socket(fileno=descriptor) for descriptor in listening)
        self.listeners = dict(zip(self._orders.ports, sockets, strict=True))
        return True

    def _mount(
        self, filled: dict[Path, list[str]], held: Sequence[Path] = (), frozen: Sequence[Path] = ()
    ) -> None:
        fills = [
            (bytes(folder), bytes(original_of(folder, filled)), [*map(os.fsencode, names)])
            for folder, names in filled.items()
        ]
        orders = (fills, [*map(bytes, held)], bytes(_SPARE), [*map(bytes, frozen)])
        done = subprocess.run(
            [protected_paths.PYTHON, "-I", "-S", _MOUNTER, str(self._mounts)],
            input=marshal.dumps(orders),
            capture_output=True,
            env=_bare_environment(),
            pass_fds=[self._mounts],
            start_new_session=True,  # Ctrl-C is for the command.
        )
        if done.returncode:
            raise NotReady(f"cannot mount in {done.stderr.decode(errors='replace')}")

    def _end(self) -> None:
        """The first process of a pid namespace is the last to go."""
        self._process.kill()
        self._process.wait()
        init = self._init
        if init:
            system.wait_until(lambda: parent_of(init) is None, _END_SECONDS, poll_seconds=0.001)


def _bare_environment() -> dict[str, str]:
    """Whatever bubblewrap's own process has in its variables can be read from inside."""
    return {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ}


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
    env = _bare_environment()
    # Ctrl-C is for the command. If it ended bubblewrap, the command would be killed outright.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON)
    try:
        return subprocess.Popen(argv, env=env, stderr=stderr, pass_fds=passed.numbers)
    except OSError as error:
        raise unusable(
            f"cannot run {argv[0]}: {error.strerror}", "install bubblewrap again"
        ) from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
