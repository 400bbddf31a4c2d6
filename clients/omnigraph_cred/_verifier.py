"""The gate behind `Client.verify`. Its tokens and policies belong to one connection.

When that connection is lost, the gate is opened again just as it was: for the same home, from the
same folder and with the same variables, whatever the program has changed since. The daemon is also
told how the gate stood, and refuses to open a looser one.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping

from omnigraph_cred._connection import Connection, working_directory
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import RESTART, CredError, UnavailableError


def check_no_looser(opened: op.GateOpenReply, earlier: op.EarlierGate | None) -> None:
    if earlier and not opened.get("no_looser"):
        raise CredError(
            "unavailable",
            "the running daemon is too old to tell whether the gate is as strict as it was",
            f"upgrade it, then {RESTART}",
        )


class VerifyingGate:
    def __init__(
        self,
        connect: Callable[[Mapping[str, str]], Connection],
        env: Mapping[str, str],
        config: str | None,
    ) -> None:
        self._connect = connect
        self._env = env
        self._variables: dict[str, str] = {}
        self._keeps_variables = False
        self._config = config
        self._lock = threading.Lock()
        self._connection: Connection | None = None
        self._folder: str | None = None
        self._earlier: op.EarlierGate | None = None

    def verify(
        self, token: str | None, graph: str | None, needs: tuple[op.NeedFields, ...]
    ) -> op.Unauthenticated | op.Decided:
        def ask() -> op.Unauthenticated | op.Decided:
            return self._open().call_bare(op.Verify, token=token, graph=graph, needs=needs)

        with self._lock:
            try:
                reply = ask()
            except UnavailableError:
                self.disconnect()
                reply = ask()  # The daemon may have been restarted.
            if self._earlier and reply["outcome"] != "unauthenticated" and "graphs" in reply:
                self._earlier["graphs"] = reply["graphs"]
            return reply

    def close(self) -> None:
        """Closing is deliberate, so it lets a program bring in new tokens through its variables."""
        with self._lock:
            self.disconnect()
            self._keeps_variables = False

    def disconnect(self) -> None:
        if self._connection:
            self._connection.close()

    def leave_parent(self) -> None:
        """After a fork, the lock may be held by a thread that this process does not have."""
        self._lock = threading.Lock()
        self.disconnect()

    def _open(self) -> Connection:
        if self._connection and self._connection.is_open:
            return self._connection
        if not self._keeps_variables:
            self._variables.clear()
            self._variables.update(self._env)
        connection = self._connection or self._connect(self._variables)
        folder = self._folder or working_directory()
        try:
            opened = connection.call(
                op.GateOpen, cwd=folder, config=self._config, earlier=self._earlier
            )
            check_no_looser(opened, self._earlier)
        except BaseException:
            connection.close()
            raise
        self._connection, self._folder = connection, folder
        self._keeps_variables = True
        self._earlier = {"source": opened["source"], "graphs": opened["graphs"]}
        return connection
