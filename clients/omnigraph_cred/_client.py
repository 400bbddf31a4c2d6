"""The blocking client."""

from __future__ import annotations

import contextlib
import logging
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from omnigraph_cred._connection import Connection
from omnigraph_cred._credential import Credential, read_credential
from omnigraph_cred._token import token_of
from omnigraph_cred._verifier import VerifyingGate
from omnigraph_credd.conventions.text import printable
from omnigraph_credd.wire import LONGEST_LEASE_SECONDS, op
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    from omnigraph_cred._lease import BackgroundLease

log = logging.getLogger("omnigraph_cred")

_IDLE_CONNECTIONS = 8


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


def _warn(message: str) -> None:
    log.warning("%s", printable(message))


def _as_names(queries: Iterable[str]) -> tuple[str, ...]:
    """To the daemon, no name means no limit, which is not what an empty list asks for."""
    names = (queries,) if isinstance(queries, str) else tuple(queries)
    if not names:
        raise CredError("usage", "`queries` is empty", "name one, or leave the argument out")
    return names


def _as_duration(seconds: float) -> str:
    if not (isinstance(seconds, int | float) and 0.001 <= seconds <= LONGEST_LEASE_SECONDS):
        message = "`seconds` must be a number above 0, and at most a year"
        raise CredError("usage", message, "write it like seconds=600")
    return f"{seconds:.3f}s"


def _close_all(connections: list[Connection]) -> None:
    while connections:
        connections.pop().close()


class Client:
    """Asks the daemon of `OMNIGRAPH_HOME`. It is safe to share between threads, and across a fork.

    A copy, or one that went through pickle, has the same settings and connections of its own.

    `env` stands in for `os.environ` as the source of tokens and settings, and `config` names the
    project file. The home and the socket always come from `os.environ`. With `start=False` no
    daemon is started. Failures raise `CredError`, and the daemon's warnings go to the logger
    `omnigraph_cred`.
    """

    def __init__(
        self,
        *,
        env: Mapping[str, str] | None = None,
        config: str | os.PathLike[str] | None = None,
        start: bool = True,
    ) -> None:
        self._config = None if config is None else os.fspath(config)
        self._env = os.environ if env is None else env
        self._start = start
        self._begin_unconnected()

    def __getstate__(self) -> dict[str, object]:
        """`os.environ` is left out: it holds secrets, and the other process has its own."""
        env = None if self._env is os.environ else dict(self._env)
        return vars(self) | {"_env": env, "_idle": None, "_verifier": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _env=os.environ if state["_env"] is None else state["_env"])
        self._begin_unconnected()

    def _begin_unconnected(self) -> None:
        start = self._start
        self._pid = os.getpid()
        self._idle: list[Connection] = []
        # Whoever verifies callers is a service, for which no dialog may open.
        self._verifier = VerifyingGate(
            lambda variables: Connection(_warn, env=variables, start=start), self._env, self._config
        )
        weakref.finalize(self, _close_all, self._idle)
        weakref.finalize(self, self._verifier.disconnect)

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
        return read_credential(self._get(target, graph, profile, fallback, rejected))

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
        self, server: str, token: str, *, url: str | None = None, store: str | None = None
    ) -> str:
        """Log in, declaring the server if `url` is given. Returns the store that took the token."""
        with self._connection() as daemon:
            return daemon.call(op.Store, server=server, token=token, url=url, store=store)["store"]

    def erase(self, server: str) -> bool:
        """Log out. Returns whether there was a login."""
        with self._connection() as daemon:
            return daemon.call(op.Erase, server=server)["erased"]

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
        With no branch, a rule whose scope is `protected` or `unprotected` does not match.
        """
        needs: tuple[op.NeedFields, ...] = ()
        if action:
            needs = ({"action": action, "branch": branch, "target": target_branch},)
        self._leave_parent()
        reply = self._verifier.verify(token, graph, needs)
        if reply["outcome"] == "unauthenticated":
            return Verdict(outcome=reply["outcome"], reason=reply["reason"])
        return Verdict(outcome=reply["outcome"], actor=reply["actor"], rule=reply.get("rule"))

    def lease(
        self,
        graph: str | None = None,
        *,
        write: str | None = None,
        branch: str | None = None,
        snapshot: str | None = None,
        queries: Iterable[str] | None = None,
        stored_only: bool = False,
        seconds: float | None = None,
    ) -> BackgroundLease:
        """Lends one graph for the time of a `with` block, as `omnigraph-cred agent` does.

        The arguments are that command's flags, and `seconds` is 8 hours by default. There is no
        sandbox: a program that runs as you can still ask the daemon for your real token.
        """
        from omnigraph_cred._lease import BackgroundLease
        from omnigraph_cred.lease.held import LeaseRequest

        request = LeaseRequest(
            target={"graph": graph, "branch": branch, "snapshot": snapshot, "config": self._config},
            write=write,
            queries=() if queries is None else _as_names(queries),
            stored_only=stored_only,
            duration=None if seconds is None else _as_duration(seconds),
        )
        return BackgroundLease(request, self._new_connection, self._env, _warn)

    def close(self) -> None:
        """Close idle connections. The client connects again if it is used again."""
        _close_all(self._idle)
        self._verifier.close()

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
    ) -> op.CredentialFields:
        is_bare_url = target is not None and "://" in target and not fallback
        with self._connection() as daemon:
            if is_bare_url and graph is None and profile is None:
                reply = daemon.call(op.Get, url=target, rejected=rejected, config=self._config)
            else:
                reply = daemon.call(
                    op.Get,
                    server=target,
                    graph=graph,
                    profile=profile,
                    typed=not is_bare_url,
                    rejected=rejected,
                    config=self._config,
                )
        return reply["credential"]

    def _leave_parent(self) -> None:
        """After a fork, two processes on one connection would read each other's tokens."""
        if self._pid != os.getpid():
            self._pid = os.getpid()
            self._verifier.leave_parent()
            _close_all(self._idle)

    def _new_connection(self) -> Connection:
        return Connection(_warn, env=self._env, start=self._start, waiting=_warn)

    @contextlib.contextmanager
    def _connection(self) -> Iterator[Connection]:
        """An idle connection or a new one, for this thread alone."""
        self._leave_parent()
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._new_connection()
        try:
            yield connection
        finally:
            if len(self._idle) < _IDLE_CONNECTIONS:
                self._idle.append(connection)
            else:
                connection.close()
