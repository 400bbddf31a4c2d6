"""The process that forks for `forked`: python fork_server.py LISTENING_DESCRIPTOR"""

import contextlib
import ctypes
import fcntl
import gc
import importlib
import importlib.metadata
import os
import pickle
import pkgutil
import runpy
import select
import socket
import sys
import termios
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))

import omnigraph_cred
import omnigraph_credd
from omnigraph_cred import _report, _starter
from omnigraph_credd.conventions.variables import is_on
from omnigraph_credd.stores import sealed
from tests.support import cheap_vault, forked, pidfd

del sys.path[-1]

_PR_SET_NAME = 15
# These run only in children that are started in the usual way, or only on macOS.
_NOT_LOADED = (".keychain_worker", ".keychains.", ".gate.worker", ".first_process")
_LOADED_ON_DEMAND = (
    *("httpx", "httpcore", "h11", "anyio", "yaml", "cedarpy", "difflib", "dotenv"),
    "encodings.idna",
)


def load_modules():
    for package in (omnigraph_cred, omnigraph_credd):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not any(part in module.name for part in _NOT_LOADED):
                importlib.import_module(module.name)
    for name in _LOADED_ON_DEMAND:
        importlib.import_module(name)
    scripts = importlib.metadata.distribution("omnigraph-credd").entry_points
    return {script.name: script.load() for script in scripts}


def serve(listener):
    """Returns only in a child, with the connection and descriptors that asked for it."""
    children = {}
    while True:
        for ready in select.select([0, listener, *children], [], [])[0]:
            if ready == 0:
                sys.exit()
            if ready in children:
                report_exit(ready, *children.pop(ready))
                continue
            line, _ = listener.accept()
            pid = os.fork()
            if pid == 0:
                for handle, (_, other_line) in children.items():
                    os.close(handle)
                    other_line.close()
                return line
            children[pidfd.open_process(pid)] = pid, line


def report_exit(handle, pid, line):
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    os.close(handle)
    with line, contextlib.suppress(OSError):
        line.sendall(status.to_bytes(4, signed=True))


def become_what_is_asked(line):
    """Returns the function to run."""
    with line, line.makefile("rb") as stream:
        for number, descriptor in enumerate(socket.recv_fds(line, 1, 3)[1]):
            os.dup2(descriptor, number)
            os.close(descriptor)
        command, cwd, env, umask, is_own_session = pickle.load(stream)
        if is_own_session:
            os.setsid()
        if command[:2] == forked.ON_TERMINAL:
            os.setsid()
            fcntl.ioctl(0, termios.TIOCSCTTY)
            del command[:2]
        line.sendall(os.getpid().to_bytes(4))
    os.chdir(cwd)
    os.umask(umask)
    os.environ.clear()
    os.environ.update(env)
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        buffering = 1 if name == "stderr" else -1
        mode, errors = "w" if number else "r", getattr(sys, name).errors
        stream = open(number, mode, buffering, errors=errors, newline="\n", closefd=False)  # noqa: SIM115
        setattr(sys, name, stream)
    if "PYTHONPATH" in env:
        runpy.run_path(str(Path(env["PYTHONPATH"], "sitecustomize.py")))
    _report.OutputMode.agent = _report.OutputMode.json = is_on(env.get("OMNIGRAPH_AGENT_MODE"))
    program, *arguments = command
    libc.prctl(_PR_SET_NAME, program.encode(), 0, 0, 0)
    if program == "python":
        sys.argv = ["-c"]
        return lambda: exec(arguments[1], {"__name__": "__main__"})
    sys.argv = [str(forked.BIN / program), *arguments]
    return mains[program]


mains, libc = load_modules(), ctypes.CDLL(None)
_starter.subprocess = forked.SUBPROCESS_FOR_STARTER
sealed.Recipe.fresh = cheap_vault.recipe
with socket.socket(fileno=int(sys.argv[1])) as listening:
    forked.Popen.server = listening.getsockname()
    gc.freeze()
    asked_on = serve(listening)
sys.exit(become_what_is_asked(asked_on)())
