"""One blocking connection to the daemon. It is on the start-up path, and imports nothing slow."""

from __future__ import annotations

import _socket
import os
import sys

from omnigraph_credd.wire import PROTOCOL, address, frames
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.variables import sent_unasked

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    from omnigraph_credd.wire.frames import Message

# Above the daemon's own deadlines (two commands of 30 s, or a keychain dialog of 120 s).
_PATIENCE, _PATIENCE_WITH_PROMPT = 75, 180
_CONNECT_SECONDS = 10
# These wait for a person, or take as long as there are credentials.
_UNHURRIED = ("sign_in_finish", "move")
# If the daemon went away in the middle of one of these, sending it again would mislead.
_ONCE_ONLY = ("sign_in_finish", "vault_init", "vault_passwd", "bundle_keygen", "stop", "verify")
_ATTEMPTS = 3


def gone() -> CredError:
    return CredError(
        "unavailable",
        "the daemon closed the connection",
        "try again, or run: omnigraph-cred doctor",
    )


def try_connect(path: str) -> _socket.socket | None:
    """A connection to a daemon of our own user, or None if nothing is listening."""
    sock = _socket.socket(_socket.AF_UNIX)
    try:
        # Blocking, so that a full backlog is waited out; the option bounds that wait.
        timeval = _CONNECT_SECONDS.to_bytes(8, sys.byteorder) + bytes(8)
        sock.setsockopt(_socket.SOL_SOCKET, _socket.SO_SNDTIMEO, timeval)
        sock.setblocking(True)
        address.use_address(path, sock.connect)
        _pid, uid = address.peer_of(sock)
    except OSError as error:
        sock.close()
        if isinstance(error, FileNotFoundError | ConnectionError):
            return None
        raise CredError(
            "unavailable",
            f"cannot connect to {path}: {error.strerror}",
            "check OMNIGRAPH_HOME, and the owner of that path",
        ) from None
    if uid != os.geteuid():
        sock.close()
        raise CredError(
            "untrusted",
            f"the socket {path} is served by another user (uid {uid})",
            "run as that user, or use a home of your own",
        )
    return sock


def context(env: Mapping[str, str]) -> Message:
    """The caller's working directory, and the variables that go with every request."""
    try:
        cwd = os.getcwd()
    except OSError:
        cwd = None
    return {"cwd": cwd, "env": {n: env[n] for n in env if sent_unasked(n)}, "more_env": True}


def with_variables(request: Message, names: list[str], env: Mapping[str, str]) -> Message:
    """The request again, with what the daemon asked for in `need_env`."""
    if not names:
        return request | {"env": dict(env), "more_env": False}
    return request | {"env": request["env"] | {name: env.get(name) for name in names}}


def unwrap(reply: Message, warn: Callable[[str], None]) -> Message:
    for warning in reply.pop("warnings", ()):
        warn(warning)
    if not reply.pop("ok"):
        error = reply["error"]
        raise CredError(error["code"], error["message"], error.get("hint", ""))
    del reply["id"]
    return reply


class Connection:
    """Connects at the first call, starts a daemon if need be, and reconnects after a restart."""

    def __init__(
        self,
        warn: Callable[[str], None],
        *,
        env: Mapping[str, str] = os.environ,
        start: bool = True,
        interactive: bool = False,
    ) -> None:
        self.home = address.home_path()
        self.path = address.socket_path(self.home)
        self._warn = warn
        self._env = env
        self._start = start
        self._interactive = interactive
        self._socket: _socket.socket | None = None
        self._timeout: float | None = None
        self._decoder = frames.Decoder()

    def call(self, op: str, **fields: object) -> Message:
        request: Message = {"v": PROTOCOL, "id": 1, "op": op, **context(self._env)}
        request.update((name, value) for name, value in fields.items() if value is not None)
        if self._interactive:
            request["interactive"] = True
        while "need_env" in (reply := self._insist(request)):
            request = with_variables(request, reply["need_env"], self._env)
        return unwrap(reply, self._warn)

    def call_bare(self, op: str, **fields: object) -> Message:
        """For an operation that needs no working directory and no variables."""
        return unwrap(self._insist({"v": PROTOCOL, "id": 1, "op": op, **fields}), self._warn)

    def open(self) -> _socket.socket:
        if self._socket is None:
            sock = try_connect(self.path)
            if sock is None:
                from omnigraph_cred._starter import start_daemon

                sock = start_daemon(self.home, self.path, try_connect, allowed=self._start)
            self._socket, self._decoder, self._timeout = sock, frames.Decoder(), None
        return self._socket

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    def wait_until_closed(self) -> None:
        try:
            self.open().recv(1)
        except OSError:
            pass
        self.close()

    def close(self) -> None:
        sock, self._socket = self._socket, None
        if sock is not None:
            sock.close()

    def _insist(self, request: Message) -> Message:
        op, data = request["op"], frames.encode_request(request)
        patience = _PATIENCE_WITH_PROMPT if self._interactive else _PATIENCE
        for _ in range(1 if op in _ONCE_ONLY else _ATTEMPTS):
            try:
                return self._exchange(data, None if op in _UNHURRIED else patience)
            except BaseException as error:
                # Whatever it was, a late reply must never be taken for the next request's.
                self.close()
                if isinstance(error, TimeoutError):
                    raise CredError(
                        "unavailable",
                        f"the daemon did not answer within {patience} s",
                        f"see {address.log_path(self.home)}; if it hangs, end its process",
                    ) from None
                if not isinstance(error, ConnectionError):
                    raise
        raise gone()

    def _exchange(self, data: bytes, timeout: float | None) -> Message:
        sock = self.open()
        if timeout != self._timeout:
            sock.settimeout(timeout)
            self._timeout = timeout
        try:
            sock.sendall(data)
        except BrokenPipeError:
            pass  # The daemon may have said why it hung up.
        while (reply := self._decoder.next_reply()) is None:
            if not (received := sock.recv(65536)):
                raise ConnectionError
            self._decoder.feed(received)
        if reply.get("id") is None:
            self.close()
        return reply
