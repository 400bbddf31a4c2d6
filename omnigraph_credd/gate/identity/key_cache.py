"""Where an issuer's keys come from. `Keys.current` never waits: fetching is background work."""

from __future__ import annotations

import contextlib
import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import msgspec
import trio

from omnigraph_credd.config.model import Issuer
from omnigraph_credd.conventions.text import bare_token
from omnigraph_credd.core.endpoint import BadUrl, parse_url
from omnigraph_credd.core.secret import BoundSecret, clean_token
from omnigraph_credd.gate.identity.keyset import KeySet
from omnigraph_credd.gate.reloading import Health, Reloaded, watch_text
from omnigraph_credd.host import files
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.http import Network
from omnigraph_credd.methods.oauth.discovery import discover
from omnigraph_credd.wire.errors import CredError, with_retry_after

REFETCH_SECONDS = 30
_MAX_RETRY_SECONDS = 30
# The wall clock can jump, so no sleep is so long that a jump goes unnoticed.
_MAX_SLEEP = 30
_VERSION = 1

_KEY_TYPES = "application/jwk-set+json, application/json"
_BEARER_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750, 2.1
_KUBERNETES_KEYS = ("openid", "v1", "jwks")


class Keys(Protocol):
    def current(self) -> KeySet | None:
        """None when there are none, or they are too old to trust."""

    def age(self) -> float: ...

    def missed(self) -> None:
        """No key of the set verified a token."""

    async def fetch_again(self) -> None: ...


class OfflineKeys:
    """The air-gapped mode: a file is the authority, and never goes stale."""

    def __init__(self, file: Reloaded[KeySet]) -> None:
        self._file = file

    @classmethod
    async def open(cls, path: Path, health: Health) -> OfflineKeys:
        return cls(
            await Reloaded.file(path, lambda text: KeySet.parse(text, str(path)), "jwks", health)
        )

    def current(self) -> KeySet:
        return self._file.value

    def age(self) -> float:
        return 0

    def missed(self) -> None:
        pass

    async def fetch_again(self) -> None:
        pass


class _SavedKeys(msgspec.Struct):
    version: int
    fetched_at: float
    keys: list[dict[str, object]]


class FetchedKeys:
    def __init__(
        self, issuer: Issuer, state: Path, network: Network, clock: Clock, health: Health
    ) -> None:
        self._issuer = issuer
        name = hashlib.sha256(f"{issuer.issuer}\n{issuer.jwks_uri or ''}".encode()).hexdigest()
        self._path = state / "jwks" / f"{name[:32]}.json"
        self._network = network
        self._clock = clock
        self._health = health
        self._keys: KeySet | None = None
        self._fetched_at = self._fetched_elapsed = -math.inf
        self._last_miss = -math.inf
        self._wanted = trio.Event()

    async def start(self, needed: Callable[[], bool]) -> None:
        """Waits for the provider only if there is nothing else to start with.

        While `needed` is false, as when a bundle brings the keys, nothing is fetched.
        """
        await trio.to_thread.run_sync(self._restore)
        if self._keys is None and needed():
            await self.fetch_again()
        self._health.jobs.append(lambda: self._keep_fresh(needed))

    def current(self) -> KeySet | None:
        return self._keys if self.age() <= self._issuer.jwks_stale_max else None

    def age(self) -> float:
        """By whichever clock says more, so that setting the date back makes no key young."""
        return max(
            self._clock.wall() - self._fetched_at, self._clock.elapsed() - self._fetched_elapsed
        )

    def missed(self) -> None:
        now = self._clock.elapsed()
        if now - self._last_miss >= REFETCH_SECONDS:
            self._last_miss = now
            self._wanted.set()

    async def _keep_fresh(self, needed: Callable[[], bool]) -> None:
        ttl, retry = self._issuer.jwks_cache_ttl, 1.0
        # Early enough that equal bounds leave no gap while the provider is up.
        due = min(ttl, 0.9 * self._issuer.jwks_stale_max)
        while True:
            while self.age() < due and not self._wanted.is_set():
                with trio.move_on_after(min(max(due - self.age(), 0), _MAX_SLEEP)):
                    await self._wanted.wait()
            if not needed():
                await trio.sleep(1)
                continue
            self._wanted = trio.Event()
            try:
                await self.fetch_again()
                self._health.recovered(self)
                retry = 1.0
            except CredError as error:
                outcome = (
                    "the cached keys stay in use" if self.current() else "its tokens are refused"
                )
                self._health.failed(
                    self,
                    "jwks",
                    f"cannot refresh the keys of {self._issuer.issuer}: {error.message}; {outcome}",
                )
                await trio.sleep(max(min(retry, ttl), error.retry_after or 0))
                retry = min(2 * retry, _MAX_RETRY_SECONDS)

    async def fetch_again(self) -> None:
        keys = await _fetch_keys(self._issuer, self._network)
        self._adopt(keys, self._clock.wall())
        await trio.to_thread.run_sync(self._save, keys)

    def _adopt(self, keys: KeySet, fetched_at: float) -> None:
        self._keys, self._fetched_at = keys, fetched_at
        # A date in the future tells of a clock that was wrong, by that much.
        self._fetched_elapsed = self._clock.elapsed() - abs(self._clock.wall() - fetched_at)

    def _save(self, keys: KeySet) -> None:
        try:
            files.write(
                self._path, msgspec.json.encode(_SavedKeys(_VERSION, self._fetched_at, keys.public))
            )
        except CredError as error:
            self._health.warn(f"the keys will not survive a restart: {error.message}")

    def _restore(self) -> None:
        # It is only a cache: one that cannot be read is as good as none.
        with contextlib.suppress(CredError, msgspec.DecodeError):
            saved = msgspec.json.decode(
                files.read(self._path, private=True) or b"", type=_SavedKeys
            )
            if saved.version == _VERSION:
                self._adopt(KeySet({"keys": saved.keys}, str(self._path)), saved.fetched_at)
        seed = self._issuer.jwks_offline_path
        if self._keys is None and seed:
            keys = KeySet.parse(files.read_text(seed), str(seed))
            # Saved, so that a restart does not make the same file young again.
            self._adopt(keys, self._clock.wall())
            self._save(keys)
            self._wanted.set()


async def _fetch_keys(issuer: Issuer, network: Network) -> KeySet:
    """The issuer's `token_file` goes only to addresses that the operator wrote."""
    network = replace(network, ca_file=issuer.ca_file)
    token = await _token_for(issuer)
    url = issuer.jwks_uri
    if url is None:
        listed = (await discover(issuer.issuer, network, token)).jwks_uri
        if listed is None:
            raise _no_keys(issuer, "no jwks_uri in its discovery document")
        url, token = _with_token_at_home(issuer, listed, token)
    answer = await network.request(url, bearer=token, accept=_KEY_TYPES)
    if answer.status in (401, 403):
        hint = "give it a `token_file` that it accepts, and a `jwks_uri` if that is on another host"
        raise _no_keys(issuer, f"HTTP {answer.status}", hint)
    if answer.status != 200:
        raise with_retry_after(_no_keys(issuer, f"HTTP {answer.status}"), answer.retry_after)
    return await trio.to_thread.run_sync(KeySet, answer.json(), f"the key set of {issuer.issuer}")


async def _token_for(issuer: Issuer) -> BoundSecret | None:
    """The file is read each time, since a cluster rotates it."""
    if issuer.token_file is None:
        return None
    text = await watch_text(issuer.token_file, str).load_finished()
    what, hint = f"the token in {issuer.token_file}", "check `token_file`"
    token = clean_token(text, what, hint, "bad_config")
    # A line of a dotenv file, or of any other settings, must not pass for a token.
    if not _BEARER_TOKEN.fullmatch(bare_token(text)):
        raise CredError("bad_config", f"{what} has a character that no bearer token has", hint)
    return token.bound_to(parse_url(issuer.jwks_uri or issuer.issuer).origin)


def _with_token_at_home(
    issuer: Issuer, url: str, token: BoundSecret | None
) -> tuple[str, BoundSecret | None]:
    """Where to ask for keys that discovery puts at `url`, and with which token."""
    home = parse_url(issuer.issuer).origin
    try:
        listed = parse_url(url)
    except BadUrl:
        return url, None
    if token is None or listed.origin == home:
        return url, token
    if listed.path == _KUBERNETES_KEYS:
        # An API server names its outside address, and has the same keys under the issuer's.
        return str(home.child(*_KUBERNETES_KEYS)), token
    return url, None


def _no_keys(
    issuer: Issuer, cause: str, hint: str = "check the issuer, or give it a jwks_offline_path"
) -> CredError:
    return CredError("unavailable", f"{issuer.issuer} gave no keys ({cause})", hint)
