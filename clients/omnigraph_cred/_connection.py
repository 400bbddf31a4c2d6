"""One blocking connection to the daemon. It is on the start-up path, and imports nothing slow."""

from __future__ import annotations

import _socket
import os
import sys

from omnigraph_credd.conventions.variables import BUS_VARIABLES, is_on, sent_unasked
from omnigraph_credd.wire import DIALOG_SECONDS, PROTOCOL, VERSION, address, frames, op
from omnigraph_credd.wire.errors import CredError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from typing import Any, ParamSpec

    from omnigraph_cred._old_daemon import KeptDaemon
    from omnigraph_credd.wire.messages import Envelope, Reply, Request

    Fields = ParamSpec("Fields")

# This lies above the daemon's own deadlines, such as those of two commands of 30 s.
_REPLY_SECONDS = 75
_CONNECT_SECONDS = 10
# These wait for a person, or take as long as there are credentials.
_WITHOUT_DEADLINE = ("sign_in_finish", "move", "erase_all")
# If the daemon went away in the middle of one of these, sending it again would mislead.
_ONCE_ONLY = (
    *("sign_in_finish", "vault_init", "vault_passwd", "bundle_keygen", "stop", "verify"),
    *("server_remove", "server_rename", "gate_init", "actors_add", "actors_rotate"),
)
_ATTEMPTS = 3


def gone() -> CredError:
    return CredError(
        "unavailable",
        "the daemon closed the connection",
        "try again, or run: omnigraph-cred doctor",
    )


def _cannot_connect(path: str, error: OSError) -> CredError:
    import errno

    from omnigraph_credd.conventions import confinement, owners

    message, hint = f"cannot connect to {path}: {error.strerror}", owners.ownership_hint(path)
    is_forbidden = error.errno in (errno.EPERM, errno.EACCES, errno.EAFNOSUPPORT)
    if is_forbidden and not hint and confinement.is_confined():
        return confinement.kept_from(message)
    if error.errno in (errno.EMFILE, errno.ENFILE):
        hint = "check the limits on open files, and try again"
    hint = hint or "check OMNIGRAPH_HOME, and the owner of that path"
    return CredError("unavailable", message, hint)


def try_connect(path: str) -> _socket.socket | None:
    """A connection to a daemon of our own user, or None if nothing is listening."""
    sock = None
    try:
        sock = _socket.socket(_socket.AF_UNIX)
        # The socket blocks, so that a full backlog is waited out. This option bounds that wait.
        timeval = _CONNECT_SECONDS.to_bytes(8, sys.byteorder) + bytes(8)
        sock.setsockopt(_socket.SOL_SOCKET, _socket.SO_SNDTIMEO, timeval)
        sock.setblocking(True)
        address.use_address(path, sock.connect)
        _pid, uid = address.peer_of(sock)
    except OSError as error:
        if sock:
            sock.close()
        if isinstance(error, FileNotFoundError | ConnectionError):
            return None
        raise _cannot_connect(path, error) from None
    if uid != os.geteuid():
        sock.close()
        raise CredError(
            "untrusted",
            f"the socket {path} is served by another user (uid {uid})",
            "run this as that user, without sudo; or set OMNIGRAPH_HOME to a home of your own",
        )
    return sock


def working_directory() -> str | None:
    """None if it has been deleted."""
    try:
        return os.getcwd()
    except OSError:
        return None


def request_for(operation: object, fields: Mapping[str, object]) -> dict[str, object]:
    """`operation` comes from `wire.op`, so at run time it is the operation's name."""
    given = {name: value for name, value in fields.items() if value is not None}
    return {"v": PROTOCOL, "id": 1, "op": operation, **given}


def unwrap(envelope: Envelope, warn: Callable[[str], None]) -> Any:
    """The fields of a reply, whose type only the caller knows. A failure raises."""
    for warning in envelope.get("warnings", ()):
        warn(warning)
    if not envelope["ok"]:
        error = envelope["error"]
        failure = CredError(error["code"], error["message"], error.get("hint", ""))
        failure.retry_after = error.get("retry_after")
        raise failure
    return {name: value for name, value in envelope.items() if name not in ("id", "ok", "warnings")}


def _locked_store(envelope: Envelope) -> str | None:
    return envelope["need_unlock"]["store"] if "need_unlock" in envelope else None


class Connection:
    """Connects at the first call, starts a daemon if need be, and reconnects after a restart."""

    def __init__(
        self,
        warn: Callable[[str], None],
        *,
        env: Mapping[str, str] = os.environ,
        start: bool = True,
        is_brief: bool = False,
        interactive: bool = False,
        waiting: Callable[[str], None] | None = None,
        confirm: Callable[[str], bool] | None = None,
        unlock: Callable[[Connection], None] | None = None,
        run_command: Callable[[op.WantedCommand, Mapping[str, str]], op.CommandResult]
        | None = None,
        warn_of_release: Callable[[str], None] | None = None,
    ) -> None:
        """With `waiting`, a locked store may raise a dialog, and `waiting` is told of that.

        With `interactive`, a person is watching, so one may also open where it merely helps.
        `confirm` asks a person for a yes or a no, and `unlock` for the vault's passphrase.
        `run_command` runs a source that wants the person's terminal.
        `warn_of_release` takes the place of `warn` for the news that the daemon is out of date.
        `is_brief` is for a command that makes a few calls, and so counts its start-up.
        """
        self._is_brief = is_brief
        self._warn_of_release = warn_of_release or warn
        self.home = address.home_path()
        self.path = address.socket_path(self.home)
        self._warn = warn
        self._env = env
        self._start = start
        self._interactive = interactive
        self._waiting = waiting
        self._unlock = unlock
        self._confirm = confirm
        self._run_command = run_command
        self._socket: _socket.socket | None = None
        self._timeout: float | None = None
        self._decoder = frames.Decoder()
        self._old_daemon: KeptDaemon | None = None
        self.was_greeted = False
        """Whether the daemon could answer `hello`."""
        if not is_brief:
            # By the time that this is needed, an upgrade may have replaced its files.
            from omnigraph_cred import _old_daemon  # noqa: F401

    def call(
        self, operation: Callable[Fields, Request[Reply]], *_: Fields.args, **fields: Fields.kwargs
    ) -> Reply:
        """Send a request, with the working directory and the variables that the daemon needs."""
        env: dict[str, str | None] = {n: self._env[n] for n in self._env if sent_unasked(n)}
        consents: list[str] = []
        context: dict[str, object] = {"cwd": working_directory(), "env": env, "more_env": True}
        context.update(interactive=self._interactive, notices=True)
        commands: dict[str, op.CommandResult] = {}
        if self._run_command:
            context["commands"] = commands
        if self._confirm:
            context["consents"] = consents
        request = context | request_for(operation, fields)
        has_asked_passphrase = False
        while True:
            envelope = self._send_with_retries(request)
            if envelope.get("need_env"):
                env.update({name: self._env.get(name) for name in envelope["need_env"]})
            elif "need_env" in envelope:
                request.update(env=dict(self._env), more_env=False)
            elif self._run_command and "need_command" in envelope:
                wanted = envelope["need_command"]
                commands[wanted["id"]] = self._run_command(wanted, self._env)
            elif self._gives_consent(envelope):
                consents.append(envelope["need_consent"]["id"])
            elif self._waiting and _locked_store(envelope) == "keychain":
                request["interactive"] = True
            elif not has_asked_passphrase and self._unlocks_vault(envelope):
                has_asked_passphrase = True
            else:
                reply: Reply = unwrap(envelope, self._warn)
                return reply

    def call_bare(
        self, operation: Callable[Fields, Request[Reply]], *_: Fields.args, **fields: Fields.kwargs
    ) -> Reply:
        """For an operation that needs no working directory and no variables."""
        reply: Reply = unwrap(self._send_with_retries(request_for(operation, fields)), self._warn)
        return reply

    def open(self) -> _socket.socket:
        if self._socket is None:
            self._old_daemon = None
            sock = self._connect()
            if self._must_connect_again():
                self.wait_until_closed()
                sock = self._connect()
            return sock
        return self._socket

    @property
    def _may_start(self) -> bool:
        return self._start and not is_on(os.environ.get("OMNIGRAPH_CREDD_NO_START"))

    def _connect(self) -> _socket.socket:
        sock = try_connect(self.path)
        if sock is None:
            from omnigraph_cred._starter import start_daemon

            sock = start_daemon(self.home, self.path, try_connect, allowed=self._start)
        self._socket, self._timeout = sock, None
        self._decoder = frames.Decoder(is_brief=self._is_brief)
        return sock

    def _must_connect_again(self) -> bool:
        """The daemon is told our release. If it is out of date, it leaves or says why it stays."""
        may_start = self._may_start
        session = {name: self._env[name] for name in BUS_VARIABLES if name in self._env}
        about_us = {"version": VERSION, "home": os.fsencode(self.home), "may_start": may_start}
        hello = request_for(op.Hello, {**about_us, "env": session})
        try:
            envelope = self._exchange(
                frames.encode_request(hello, is_brief=self._is_brief), _REPLY_SECONDS
            )
        except ConnectionError:
            return True  # Another client has had it stop.
        self.was_greeted = envelope["ok"]
        if envelope["ok"] or envelope.get("id") is None:
            greeting: op.HelloReply = unwrap(envelope, self._warn_of_release)
            if greeting.get("pid") not in (None, address.peer_of(self.open())[0]):
                from omnigraph_credd.conventions.forwarding import remember

                remember(self.home, self.path)
            return greeting["is_stopping"]
        error = envelope["error"]
        if error["code"] != "bad_request":
            # A daemon of 0.2.0 cannot load `hello` if an upgrade came before its first client.
            self._warn_of_release(f"{error['message']}; {error.get('hint', '')}")
            return False
        self._deal_with_old_daemon(session, may_start)
        return True

    def _deal_with_old_daemon(self, session: Mapping[str, str], may_start: bool) -> None:
        """Our connection is closed first, so that it is not taken for another program's."""
        from omnigraph_cred._old_daemon import stop_if_safe

        pid, _uid = address.peer_of(self.open())
        self.close()
        self._old_daemon = stop_if_safe(
            self.home, lambda: try_connect(self.path), pid, session, may_start=may_start
        )
        if self._old_daemon:
            self._warn_of_release(self._old_daemon.warning)

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    def wait_until_closed(self) -> None:
        try:
            if self._socket is not None:
                self._socket.recv(1)
        except OSError:
            pass
        self.close()

    def close(self) -> None:
        sock, self._socket = self._socket, None
        if sock is not None:
            sock.close()

    def _gives_consent(self, envelope: Envelope) -> bool:
        if "need_consent" not in envelope or self._confirm is None:
            return False
        return self._confirm(envelope["need_consent"]["text"])

    def _unlocks_vault(self, envelope: Envelope) -> bool:
        if _locked_store(envelope) != "vault":
            return False
        if self._unlock:
            self._unlock(self)
        elif self._waiting and envelope["need_unlock"]["dialog"]:
            self.call(op.Unlock, interactive=True, dialog=True, vault_only=True)
        else:
            return False
        return True

    def _send_with_retries(self, request: Mapping[str, object]) -> Envelope:
        """A daemon that went away is started again, and asked again if that is safe."""
        name, data = request["op"], frames.encode_request(request, is_brief=self._is_brief)
        for _ in range(1 if name in _ONCE_ONLY else _ATTEMPTS):
            try:
                self.open()
                if self._old_daemon:
                    self._old_daemon.check_request(request)
                envelope = self._exchange(
                    data, None if name in _WITHOUT_DEADLINE else _REPLY_SECONDS
                )
                if self._old_daemon:
                    self._old_daemon.check_reply(envelope)
                return envelope
            except BaseException as error:
                # Whatever it was, a late reply must never be taken for the next request's.
                self.close()
                if isinstance(error, TimeoutError):
                    raise CredError(
                        "unavailable",
                        f"the daemon did not answer within {self._timeout} s",
                        f"see {address.log_path(self.home)}; if it hangs, end its process",
                    ) from None
                if not isinstance(error, ConnectionError):
                    raise
        raise gone()

    def _exchange(self, data: bytes, timeout: float | None) -> Envelope:
        sock = self.open()
        self._set_timeout(sock, timeout)
        try:
            sock.sendall(data)
        except BrokenPipeError:
            pass  # The daemon may have said why it hung up.
        envelope = self._receive(sock)
        longer = 0.0
        while "notice" in envelope:
            longer += envelope.get("seconds", DIALOG_SECONDS)
            if self._waiting:
                self._waiting(envelope["notice"])
            self._set_timeout(sock, timeout and timeout + longer)
            envelope = self._receive(sock)
        if envelope.get("id") is None:
            self.close()
        return envelope

    def _set_timeout(self, sock: _socket.socket, timeout: float | None) -> None:
        if timeout != self._timeout:
            sock.settimeout(timeout)
            self._timeout = timeout

    def _receive(self, sock: _socket.socket) -> Envelope:
        envelope: Envelope | None = self._decoder.next_reply()
        while envelope is None:
            received = sock.recv(65536)
            if not received:
                raise ConnectionError
            self._decoder.feed(received)
            envelope = self._decoder.next_reply()
        return envelope
