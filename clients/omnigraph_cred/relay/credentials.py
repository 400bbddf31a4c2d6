"""The upstream's credential, asked of the daemon off the event loop."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import TypeVar

import trio

from omnigraph_cred import _resending
from omnigraph_cred._connection import Connection
from omnigraph_cred._credential import Credential, read_credential, without_secret
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.queue_timeout import QueueTimeout
from omnigraph_credd.conventions.shared_attempt import Shared
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")

_SILENCE = "the daemon did not answer in time"


class TargetCredentialSource:
    """Asks for the credential of whatever `target` chose, which is the server `server`."""

    def __init__(
        self,
        target: op.TargetFields,
        server: str | None,
        warn: Callable[[str], None],
        *,
        needs_consent: bool = False,
        sends_token: bool = True,
        file_use: op.FileUse = "last_good",
    ) -> None:
        """With `needs_consent`, a project's graph gets only a variable that the user has allowed.

        A relay asks nobody, since the terminal belongs to the program that it serves.
        Without `sends_token`, only what TLS needs is asked for.
        """
        self._target = target
        self._server = server
        self._sends_token = sends_token
        self._file_use = file_use
        self._warn = warn
        self._daemon = Connection(warn, confirm=(lambda _: False) if needs_consent else None)

    def _locate(self) -> op.Located:
        return self._daemon.call(op.Locate, file_use=self._file_use, **self._target)["target"]

    def ask(self, url: str, rejected: str | None) -> Credential:
        if not self._sends_token:
            place = self._locate()
            if place["method"] != "mtls":
                return without_secret(place)
        try:
            reply = self._daemon.call(
                op.Get,
                url=url,
                within_target=True,
                rejected=rejected,
                file_use=self._file_use,
                **self._target,
            )
        except CredError as error:
            if error.code != "no_credential":
                raise
            place = self._locate()
            self._warn(f"requests go with no credential to {place['root']}; {error.hint}")
            return without_secret(place)
        if reply["credential"]["server"] != self._server:
            raise Refusal(403, "that path belongs to another server")
        return read_credential(reply["credential"])

    def close(self) -> None:
        self._daemon.close()


def _unavailable(error: CredError) -> Refusal:
    """Only the code is passed on, since the message may name the operator's files."""
    message = f"the upstream's credential is unavailable ({error.code})"
    if error.retry_after is None:
        return Refusal(503, message)
    seconds = str(error.retry_after)
    return Refusal(503, f"{message}; the next try is in {seconds} s", ("retry-after", seconds))


class CredentialCache:
    def __init__(
        self, ask: _resending.Ask, warn: Callable[[str], None], *, timeout: float, keep: float = 0
    ) -> None:
        """An answer is reused for `keep` seconds. `warn` hears of each failure, new or not."""
        self._ask = ask
        self._warn = warn
        self._seconds = timeout
        self._keep = keep
        self._turn = trio.CapacityLimiter(1)
        self._timeout = QueueTimeout()
        self._fetches: Shared[Credential] = Shared()
        self._known: dict[str, tuple[float, Credential]] = {}

    @classmethod
    def of(cls, credential: Credential, url: str) -> CredentialCache:
        """For one that never changes, and so needs no daemon."""
        cache = cls(lambda *_: credential, lambda _: None, timeout=math.inf, keep=math.inf)
        cache.remember(url, credential)
        return cache

    async def get(self, url: str) -> Credential:
        """The credential for `url`. It has no token if the upstream has none."""
        kept = self._kept(url)
        if kept:
            return kept
        fetch = functools.partial(self._in_turn, lambda: self._fetch(url))
        try:
            # An answer that may be reused serves all who wait for it, and not one after another.
            return await (self._fetches.run(url, fetch) if self._keep else fetch())
        except CredError as error:
            raise _unavailable(error) from None

    async def after_401(self, url: str, sent: Credential, *, can_repeat: bool) -> Credential | None:
        try:
            return await self._in_turn(
                lambda: _resending.after_401(self._fetch, url, sent, can_repeat=can_repeat)
            )
        except CredError as error:
            raise _unavailable(error) from None

    def _fetch(self, url: str, rejected: str | None = None) -> Credential:
        """Blocks, and raises `CredError`."""
        credential = None if rejected else self._kept(url)
        if credential is None:
            credential = self._ask(url, rejected)
            self.remember(url, credential)
        return credential

    def remember(self, url: str, credential: Credential) -> None:
        if self._keep:
            self._known[url] = time.monotonic() + self._keep, credential

    def stop_asking(self) -> None:
        """The last answers are used from now on, however old they are."""
        self._known = {url: (math.inf, known) for url, (_, known) in self._known.items()}

    def forget(self) -> None:
        self._known.clear()

    async def _in_turn(self, ask: Callable[[], T]) -> T:
        """Raises `CredError`."""
        with self._timeout.move_on_after(self._seconds):
            try:
                # An abandoned call runs on and keeps its turn, so its answer serves a later one.
                answer = await trio.to_thread.run_sync(
                    ask, abandon_on_cancel=True, limiter=self._turn
                )
                self._timeout.note_progress()
                return answer
            except CredError as error:
                self._warn(f"the upstream's credential is unavailable: {error}")
                raise
        raise CredError(_SILENCE, _SILENCE)

    def _kept(self, url: str) -> Credential | None:
        until, credential = self._known.get(url, (-math.inf, None))
        return credential if time.monotonic() < until else None
