"""The blocking client."""

from __future__ import annotations

import logging
import os
import threading
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Literal, Self

from omnigraph_cred._connection import Connection
from omnigraph_cred._launch import token_of
from omnigraph_credd.wire.errors import UnavailableError
from omnigraph_credd.wire.frames import Message
from omnigraph_credd.wire.text import printable

log = logging.getLogger("omnigraph_cred")

StoreName = Literal["auto", "keychain", "vault", "file"]
_IDLE_CONNECTIONS = 8


@dataclass(frozen=True, slots=True, kw_only=True)
class Credential:
    """What a request to `endpoint`, or to a URL under it, should carry."""

    server: str | None
    endpoint: str
    method: str
    """`bearer`, `oauth`, `mtls` or `none`."""
    source: str
    token: str | None = field(default=None, repr=False)
    expires_at: int | None = None
    cert: str | None = field(default=None, repr=False)
    key: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    ca_only: bool = False
    """Whether `ca_file` replaces the system's roots."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict:
    """The answer to `Client.verify`. It is true only if the request may go ahead."""

    outcome: str
    """`allow`, `deny` or `unauthenticated`."""
    actor: str | None = None
    rule: str | None = None
    reason: str | None = None

    def __bool__(self) -> bool:
        return self.outcome == "allow"


_CREDENTIAL_FIELDS = frozenset(f.name for f in fields(Credential))


def _warn(message: str) -> None:
    log.warning("%s", printable(message))


def _close_all(connections: list[Connection]) -> None:
    while connections:
        connections.pop().close()


class Client:
    """Asks the daemon of `OMNIGRAPH_HOME`. It is safe to share between threads, and across a fork.

    `env` stands in for `os.environ` as the source of tokens and settings, and `config` names the
    project file. With `start=False` no daemon is started. Failures raise `CredError`, and the
    daemon's warnings go to the logger `omnigraph_cred`.
    """

    def __init__(
        self,
        *,
        env: Mapping[str, str] | None = None,
        config: str | os.PathLike[str] | None = None,
        start: bool = True,
    ) -> None:
        self._env = os.environ if env is None else env
        self._config = None if config is None else os.fspath(config)
        self._start = start
        self._pid = os.getpid()
        self._idle: list[Connection] = []
        # Token lists and policies are loaded for a connection, so `verify` keeps to one.
        self._gate: list[Connection] = []
        self._gate_lock = threading.Lock()
        for connections in (self._idle, self._gate):
            weakref.finalize(self, _close_all, connections)

    def get(
        self,
        target: str | None = None,
        *,
        graph: str | None = None,
        profile: str | None = None,
        fallback: bool = False,
        rejected: str | None = None,
    ) -> Credential:
        """The credential for a server's name, a URL, or else the default graph or server.

        With `fallback`, a URL that matches no server gets `OMNIGRAPH_BEARER_TOKEN` while no server
        is active; ask for that only with a URL that the user gave. `rejected` is a token that the
        server answered with 401: if it is the current OAuth token, it is refreshed.
        """
        found = self._get(target, graph, profile, fallback, rejected)
        return Credential(**{name: found[name] for name in found if name in _CREDENTIAL_FIELDS})

    def token(
        self,
        target: str | None = None,
        *,
        graph: str | None = None,
        profile: str | None = None,
        fallback: bool = False,
    ) -> str | None:
        """The token alone. It is None for a server with `auth: {none: {}}`."""
        return token_of(self._get(target, graph, profile, fallback, None))

    def store(
        self, server: str, token: str, *, url: str | None = None, store: StoreName | None = None
    ) -> str:
        """Log in, declaring the server if `url` is given. Returns the store that took the token."""
        return str(self._call("store", server=server, token=token, url=url, store=store)["store"])

    def erase(self, server: str) -> bool:
        """Log out. Returns whether there was a login."""
        return bool(self._call("erase", server=server)["erased"])

    def verify(
        self,
        token: str | None,
        action: str | None = None,
        *,
        graph: str | None = None,
        branch: str | None = None,
        target_branch: str | None = None,
    ) -> Verdict:
        """Who presents `token` and, given an action, whether they may take it.

        Token lists, issuers and policies are those that `omnigraph-gate serve` would use here.
        """
        needs = [{"action": action, "branch": branch, "target": target_branch}] if action else []
        self._leave_parent()
        with self._gate_lock:
            try:
                reply = self._verify(token, graph, needs)
            except UnavailableError:
                reply = self._verify(token, graph, needs)  # The daemon may have been restarted.
        return Verdict(**{f.name: reply.get(f.name) for f in fields(Verdict)})  # type: ignore[arg-type]

    def close(self) -> None:
        """Close idle connections. The client connects again if it is used again."""
        _close_all(self._idle)
        with self._gate_lock:
            _close_all(self._gate)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _get(
        self,
        target: str | None,
        graph: str | None,
        profile: str | None,
        fallback: bool,
        rejected: str | None,
    ) -> Message:
        if target and "://" in target and not fallback:
            if graph is None and profile is None:
                return self._credential(url=target, rejected=rejected)
            return self._credential(
                server=target, graph=graph, profile=profile, typed=False, rejected=rejected
            )
        return self._credential(server=target, graph=graph, profile=profile, rejected=rejected)

    def _credential(self, **request: object) -> Message:
        credential: Message = self._call("get", **request)["credential"]
        return credential

    def _verify(self, token: str | None, graph: str | None, needs: object) -> Message:
        if not (self._gate and self._gate[0].is_open):
            connection = self._connect()
            try:
                connection.call("gate_open", config=self._config)
            except BaseException:
                connection.close()
                raise
            self._gate[:] = [connection]
        return self._gate[0].call_bare("verify", token=token, graph=graph, needs=needs)

    def _connect(self) -> Connection:
        return Connection(_warn, env=self._env, start=self._start)

    def _leave_parent(self) -> None:
        """After a fork, two processes on one connection would read each other's tokens."""
        if self._pid != os.getpid():
            self._pid, self._gate_lock = os.getpid(), threading.Lock()
            self.close()

    def _call(self, op: str, **request: object) -> Message:
        self._leave_parent()
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._connect()
        try:
            return connection.call(op, config=self._config, **request)
        finally:
            if len(self._idle) < _IDLE_CONNECTIONS:
                self._idle.append(connection)
            else:
                connection.close()
