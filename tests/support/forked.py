"""Starts our programs by forking a process that has already loaded their modules.

The tests run some 5,000 commands and daemons, and loading modules would be most of their time.
Each is still a process of its own, with its own arguments, variables, folder and descriptors.
A forked daemon makes its vaults with a cheap key: see `cheap_vault`.
`make test` turns this on. A test about how a process starts has the mark `afresh`.
"""

import atexit
import functools
import os
import pickle
import select
import shutil
import socket
import subprocess
import sys
import tempfile
import types
from pathlib import Path

IS_ON = bool(os.environ.get("FORK"))
BIN = Path(sys.executable).parent
PROGRAMS = ("omnigraph-cred", "omnigraph-credd", "omnigraph-gate", "git-credential-omnigraph")
ON_TERMINAL = ["setsid", "--ctty"]
"""Put before a command, this makes its standard input its controlling terminal."""
_PLAIN_OPTIONS = {"stdin", "stdout", "stderr", "cwd", "text"}


def can_start(command, env, options):
    """Not if Python itself would start otherwise, or the name would find another program."""
    if command[:2] == ON_TERMINAL:
        command = command[2:]
    names = set(env)
    if "PYTHONPATH" in env and _modules_in(env["PYTHONPATH"]) == {"sitecustomize.py"}:
        names.remove("PYTHONPATH")  # The child runs that file, as Python would.
    affects_python = any(name.startswith(("PYTHON", "LC_", "TZ", "LD_")) for name in names)
    runs_daemon = command[:2] == ["python", "-c"] and "omnigraph_credd.__main__" in command[2]
    return (
        (command[0] in PROGRAMS or runs_daemon)
        and shutil.which(command[0], path=env.get("PATH", "")) == str(BIN / command[0])
        and env.get("LANG") == "C.UTF-8"
        and not affects_python
        and options.keys() <= _PLAIN_OPTIONS
    )


def _modules_in(folder):
    return {path.name for path in Path(folder).glob("*")} - {"__pycache__"}


@functools.cache
def _own_server():
    """Its socket. It exits when its standard input closes, and so with this process."""
    folder = tempfile.mkdtemp(prefix="fork-server-")
    path = os.path.join(folder, "socket")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)
        listener.listen(128)
        server = subprocess.Popen(
            [
                sys.executable,
                "-P",
                Path(__file__).with_name("fork_server.py"),
                str(listener.fileno()),
            ],
            stdin=subprocess.PIPE,
            pass_fds=[listener.fileno()],
            env={"LANG": "C.UTF-8"},
            cwd="/",
        )
    atexit.register(shutil.rmtree, folder)
    atexit.register(server.communicate)
    return path


class Popen(subprocess.Popen):
    """The server is its parent, and tells us its id and then its exit status."""

    server = None

    def _execute_child(self, args, _program, _preexec, _close, _pass, cwd, env, *rest):
        pipes, is_own_session = rest[3:9], rest[14]
        given = (pipes[0], pipes[3], pipes[5])
        self._line = socket.socket(socket.AF_UNIX)
        self._line.connect(self.server or _own_server())
        socket.send_fds(self._line, [b"."], [n if fd < 0 else fd for n, fd in enumerate(given)])
        umask = os.umask(0o077)
        os.umask(umask)
        self._line.sendall(pickle.dumps((args, os.path.abspath(cwd), env, umask, is_own_session)))
        self._close_pipe_fds(*pipes)
        self.pid = self._next_number()

    def _next_number(self):
        data = self._line.recv(4, socket.MSG_WAITALL)
        assert len(data) == 4, "the fork server has gone"
        return int.from_bytes(data, signed=True)

    def _learn_status(self, seconds):
        if self.returncode is None:
            poll = select.poll()
            poll.register(self._line, select.POLLIN)
            if poll.poll(seconds and seconds * 1000):
                with self._line:
                    self.returncode = self._next_number()
        return self.returncode

    def poll(self):
        return self._learn_status(0)

    def wait(self, timeout=None):
        if self._learn_status(timeout and max(timeout, 0)) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode


def run(command, *, start=Popen, input=None, timeout=None, **options):
    """As `subprocess.run`."""
    with start(command, **options) as child:
        try:
            output, errors = child.communicate(input, timeout)
        except BaseException:
            child.kill()
            raise
    return subprocess.CompletedProcess(command, child.returncode, output, errors)


def _run_daemon(command, **options):
    assert command[1:] == ["-P", "-m", "omnigraph_credd", "--detach"]
    return run(["omnigraph-credd", "--detach"], **options)


SUBPROCESS_FOR_STARTER = types.SimpleNamespace(**vars(subprocess) | {"run": _run_daemon})
"""In place of `subprocess` in `omnigraph_cred._starter`, it has a client fork its daemon too."""
