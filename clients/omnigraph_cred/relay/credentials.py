"""The upstream's credential, asked of the daemon off the event loop."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable

import trio

from omnigraph_cred import _tls
from omnigraph_cred._connection import Connection
from omnigraph_cred.stock.errors import Refusal
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message


class Credentials:
    def __init__(
        self,
        target: Message,
        server: str | None,
        warn: Callable[[str], None],
        *,
        patience: float,
        keep: float = 0,
    ) -> None:
        """`target` chose the upstream, whose name is `server`. An answer is reused for `keep` s."""
        self._target = target
        self._server = server
        self._warn = functools.lru_cache(64)(warn)
        self._patience = patience
        self._keep = keep
        self._daemon = Connection(self._warn)
        self._turn = trio.CapacityLimiter(1)
        self._known: dict[str, tuple[float, Message]] = {}

    async def get(self, url: str, rejected: str | None = None) -> Message:
        """The credential for `url`; one with no token if the upstream has none."""
        if rejected is None and (credential := self._kept(url)) is not None:
            return credential
        problem = "the daemon did not answer in time"
        with trio.move_on_after(self._patience):
            try:
                # An abandoned call runs on and keeps its turn, so its answer serves a later one.
                return await trio.to_thread.run_sync(
                    self.fetch, url, rejected, abandon_on_cancel=True, limiter=self._turn
                )
            except CredError as error:
                self._warn(f"the upstream's credential is unavailable: {error}")
                problem = error.code
        raise Refusal(503, f"the upstream's credential is unavailable ({problem})")

    def _kept(self, url: str) -> Message | None:
        until, credential = self._known.get(url, (-math.inf, None))
        return credential if time.monotonic() < until else None

    def fetch(self, url: str, rejected: str | None = None) -> Message:
        """Blocks, and raises `CredError`."""
        if rejected is None and (credential := self._kept(url)) is not None:
            return credential
        credential = self._ask(url, rejected)
        if self._keep:
            self._known[url] = time.monotonic() + self._keep, credential
        return credential

    def _ask(self, url: str, rejected: str | None) -> Message:
        try:
            reply = self._daemon.call(
                "get", url=url, within_target=True, rejected=rejected, **self._target
            )
        except CredError as error:
            if error.code != "no_credential":
                raise
            place = self._daemon.call("locate", **self._target)["target"]
            self._warn(f"requests go with no credential to {place['root']}; {error.hint}")
            return _tls.trust_of(place)
        credential: Message = reply["credential"]
        if credential["server"] != self._server:
            raise Refusal(403, "that path belongs to another server")
        return credential
