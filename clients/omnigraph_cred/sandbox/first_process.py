"""The first program inside the sandbox. It finishes the set-up, and then becomes the command.

It runs as a script, with no site packages, so it imports nothing of ours. Its arguments are three
descriptors: its orders, a socket to report on, and the real standard error.

It reports `READY`, with descriptors of its mounts, its root and its listening sockets. It runs the
command only after `GO`, and reports an errno if that failed. So whoever started bubblewrap can tell
a sandbox that did not work from a command that did not.
"""

import _socket
import ctypes
import marshal
import os
import signal
import sys

READY, GO = b"ready", b"go"
_BACKLOG = 1024

# From <linux/landlock.h>. These calls have the same numbers on every common architecture.
_CREATE_RULESET, _RESTRICT_SELF = 444, 446
_ASK_VERSION, _SCOPES_SINCE = 1, 6
_SCOPE_ABSTRACT_SOCKETS, _SCOPE_SIGNALS = 1, 2


def _system_call(number: int, *arguments: int) -> int:
    result: int = ctypes.CDLL(None).syscall(*map(ctypes.c_long, (number, *arguments)))
    return result


def can_scope() -> bool:
    return _system_call(_CREATE_RULESET, 0, 0, _ASK_VERSION) >= _SCOPES_SINCE


def _scope() -> None:
    """From now on, only the abstract sockets and the processes in here can be reached.

    The command shares its starter's process group, so `kill 0` would otherwise signal that too.
    """
    files, network = 0, 0
    handled = (ctypes.c_uint64 * 3)(files, network, _SCOPE_ABSTRACT_SOCKETS | _SCOPE_SIGNALS)
    ruleset = _system_call(_CREATE_RULESET, ctypes.addressof(handled), ctypes.sizeof(handled), 0)
    if ruleset < 0 or _system_call(_RESTRICT_SELF, ruleset, 0) != 0:
        sys.exit("Landlock would not confine abstract sockets and signals")


def _listening(port: int) -> int:
    listener = _socket.socket()
    listener.bind(("127.0.0.1", port))
    listener.listen(_BACKLOG)
    return listener.detach()


def _seed(files: dict[str, bytes]) -> None:
    """It is done in here, where no link that an earlier command left can lead out."""
    for path, content in files.items():
        if not os.path.lexists(path):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(path, "ab") as file:
                file.write(b"" if file.tell() else content)


def _wait_for_go(report: int, descriptors: list[int]) -> None:
    """If our starter was killed before bubblewrap could tie itself to it, this ends us."""
    channel = _socket.socket(fileno=report)
    numbers = b"".join(number.to_bytes(4, sys.byteorder) for number in descriptors)
    channel.sendmsg([READY], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, numbers)])
    if channel.recv(len(GO)) != GO:
        sys.exit()
    channel.detach()


def main() -> None:
    orders, report, stderr = map(int, sys.argv[1:])
    with open(orders, "rb") as file:
        command, env, is_scoped, ports, seeds = marshal.load(file)
    if is_scoped:
        _scope()
    # Python has handlers for these, and bubblewrap was started with others blocked.
    for number in (signal.SIGINT, signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    _seed(seeds)
    own = [os.open("/proc/self/ns/mnt", os.O_RDONLY), os.open("/", os.O_PATH)]
    _wait_for_go(report, [*own, *map(_listening, ports)])
    os.dup2(stderr, 2)
    os.set_inheritable(report, False)
    os.closerange(3, report)
    os.closerange(report + 1, max(map(int, os.listdir("/proc/self/fd"))) + 1)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    try:
        os.execvpe(command[0], command, env)
    except OSError as error:
        os.write(report, b"%d" % (error.errno or 0))


if __name__ == "__main__":
    main()
