"""The upstream's credential, asked of the daemon off the event loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import trio

from omnigraph_cred._connection import Connection
from omnigraph_cred.server.routes import Refusal
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message


class Credentials:
    def __init__(
        self, target: Message, server: str | None, warn: Callable[[str], None], keep: float = 0
    ) -> None:
        """`target` chose the upstream, whose name is `server`. An answer is reused for `keep` s."""
        self._target = target
        self._server = server
        self._warn = functools.lru_cache(64)(warn)
        self._keep = keep
        self._daemon = Connection(self._warn)
        self._asking = trio.Lock()
        self._known: dict[str, tuple[float, Message]] = {}

    async def get(self, url: str, rejected: str | None = None) -> Message:
        """The credential for `url`; an empty one if the upstream has none."""
        until, credential = self._known.get(url, (-math.inf, {}))
        if rejected is None and trio.current_time() < until:
            return credential
        async with self._asking:
            until, credential = self._known.get(url, (-math.inf, {}))
            if rejected is not None or trio.current_time() >= until:
                try:
                    credential = await trio.to_thread.run_sync(self.fetch, url, rejected)
                except CredError as error:
                    self._warn(f"the upstream's credential is unavailable: {error}")
                    raise Refusal(
                        503, f"the upstream's credential is unavailable ({error.code})"
                    ) from None
                if self._keep:
                    self._known[url] = trio.current_time() + self._keep, credential
            return credential

    def fetch(self, url: str, rejected: str | None = None) -> Message:
        """Blocks, and raises `CredError`."""
        try:
            reply = self._daemon.call(
                "get", url=url, within_target=True, rejected=rejected, **self._target
            )
        except CredError as error:
            if error.code != "no_credential":
                raise
            place = self._daemon.call("locate", **self._target)["target"]
            self._warn(f"requests go upstream with no credential: {error}")
            return {"ca_file": place["ca_file"]}
        credential: Message = reply["credential"]
        if credential["server"] != self._server:
            raise Refusal(403, "that path belongs to another server")
        return credential
