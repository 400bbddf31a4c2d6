"""A running daemon of release 0.1.0, which does not know `hello`.

It cannot say what a restart would lose, so the client looks from outside. Whatever cannot be seen
counts as a reason to keep the daemon.
"""

from __future__ import annotations

import contextlib
import json
import os
import signal
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from omnigraph_cred import _starter
from omnigraph_credd.conventions.system import wait_until
from omnigraph_credd.conventions.variables import session_bus
from omnigraph_credd.wire import PROTOCOL, VERSION, address, frames
from omnigraph_credd.wire.errors import RESTART, CredError

if TYPE_CHECKING:
    from _socket import socket

    from omnigraph_credd.wire.messages import Envelope

_OUTDATED = f"the running daemon (0.1.0) is older than this client ({VERSION})"
_STOP_SECONDS = 10
# Clients that arrive together each hold a connection for a moment, before they take turns.
_CROWD_SECONDS = 0.3


class KeptDaemon:
    """One that stays, and serves what it can."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    @property
    def warning(self) -> str:
        return f"{_OUTDATED}, and is kept because {self._reason}; {RESTART}"

    def check_request(self, request: Mapping[str, object]) -> None:
        """Its answers to these lack what keeps a request on its branch, or a gate as strict."""
        is_for_gate = request["op"] == "gate_open" and "upstream" in request
        if request["op"] == "locate" or is_for_gate:
            raise self._cannot_serve()

    def check_reply(self, envelope: Envelope) -> None:
        if envelope["ok"]:
            return
        error = envelope["error"]
        # It loads an operation at its first use, which fails once its files have been replaced.
        if error["code"] == "internal" or "does not know this operation" in error["message"]:
            raise self._cannot_serve()

    def _cannot_serve(self) -> CredError:
        message = f"{_OUTDATED} and cannot do this; it is kept because {self._reason}"
        return CredError("unavailable", message, RESTART)


def stop_if_safe(
    home: str,
    connect: Callable[[], socket | None],
    pid: int,
    session: Mapping[str, str],
    *,
    may_start: bool,
) -> KeptDaemon | None:
    """End the daemon with this `pid`, unless that would lose something. None if it is gone."""
    if not may_start:
        return KeptDaemon("this command starts no daemon")
    with _starter.turn(home):
        sock = connect()
        if sock is None:
            return None
        with contextlib.closing(sock):
            if address.peer_of(sock)[0] != pid:
                return None  # Another client has replaced it.
            if _arguments_of(pid)[-1:] != [b"--detach"]:
                return KeptDaemon("it may have been started by hand or as a service")
            loss = _what_a_restart_loses(sock, home, session)
            if loss:
                return KeptDaemon(loss)
            terminate(pid)
    return None


def terminate(pid: int) -> None:
    """Stop a daemon that cannot load its own `stop`, and wait until it is gone."""
    # Behind a socket of systemd's, the kernel names systemd itself as the other end.
    if not _is_daemon(pid):
        raise CredError(
            "unavailable",
            "the running daemon is from before an upgrade, and cannot stop itself",
            "end its process, or run: systemctl --user restart omnigraph-credd",
        )
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, signal.SIGTERM)
    if not wait_until(lambda: not _is_daemon(pid), _STOP_SECONDS):
        message = f"the running daemon did not stop within {_STOP_SECONDS} s"
        raise CredError("unavailable", message, f"try again, or run: kill -9 {pid}")


def _what_a_restart_loses(sock: socket, home: str, session: Mapping[str, str]) -> str | None:
    info = _info_from(sock)
    if info:
        is_ours = os.path.realpath(info["home"]) == os.path.realpath(home)
    else:
        is_ours = address.socket_path(home) == address.default_socket(home)
    if not is_ours:
        return "it may belong to another OMNIGRAPH_HOME"
    if info and info["vault"] == "unlocked":
        return "the vault is open"
    if not info and os.path.exists(os.path.join(home, "vault")):
        return "the vault may be open"
    if not session_bus(session.get) and _uses_keychain(home):
        return "this session has no way to the keychain"
    if not wait_until(lambda: _connections_to(sock) == 1, _CROWD_SECONDS):
        return "another program, such as a gate, is connected to it"
    return None


def _info_from(sock: socket) -> dict[str, Any] | None:
    decoder = frames.Decoder()
    reply: dict[str, Any] | None = None
    with contextlib.suppress(OSError):
        sock.settimeout(_STOP_SECONDS)
        sock.sendall(frames.encode_request({"v": PROTOCOL, "id": 1, "op": "info"}))
        while reply is None and (received := sock.recv(65536)):
            decoder.feed(received)
            reply = decoder.next_reply()
    return reply if reply and reply["ok"] else None


def _uses_keychain(home: str) -> bool:
    """That release lists in this file which store holds each login. The file has no secret."""
    try:
        with open(os.path.join(home, "stores.json"), "rb") as file:
            return "keychain" in json.load(file)["held"].values()
    except FileNotFoundError:
        return False
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return True


def _connections_to(sock: socket) -> int:
    """Linux lists the daemon's end of each connection under the name of its socket."""
    connected, name = b"03", os.fsencode(sock.getpeername())
    try:
        with open("/proc/net/unix", "rb") as table:
            rows = [line.rstrip(b"\n").split(maxsplit=7) for line in table]
    except OSError:
        return 0
    return sum(row[7:] == [name] and row[5] == connected for row in rows)


def _arguments_of(pid: int) -> list[bytes]:
    """Empty if the process is gone, and on a system that has no /proc."""
    try:
        with open(f"/proc/{pid}/cmdline", "rb") as file:
            return file.read().split(b"\0")[:-1]
    except OSError:
        return []


def _is_daemon(pid: int) -> bool:
    names = {os.path.basename(argument) for argument in _arguments_of(pid)}
    return bool(names & {b"omnigraph_credd", b"omnigraph-credd"})
