"""Pulls a gate's bundle in the background. The last good one stays in force, across restarts."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import msgspec
import trio

from omnigraph_credd.config.model import ControlPlane
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import is_url
from omnigraph_credd.gate.bundles import bundle
from omnigraph_credd.gate.bundles.bundle import Bundle, compile_policy
from omnigraph_credd.gate.policy.from_config import SERVER_SCOPE, Served, scopes_of
from omnigraph_credd.gate.policy.rules import Policy
from omnigraph_credd.gate.reloading import Health, Reloaded
from omnigraph_credd.host import files, own_json
from omnigraph_credd.host.http import Network
from omnigraph_credd.host.locks import Locks
from omnigraph_credd.wire.errors import CredError, with_retry_after

_RETRY_SECONDS = 30
# Gates that share a daemon share the stored bundle too.
_STORING = Locks()

_VERSION = 1


class BundleSync:
    def __init__(
        self,
        plane: ControlPlane,
        issuers: Sequence[str],
        served: Reloaded[Served],
        state: Path,
        network: Network,
        health: Health,
    ) -> None:
        self.current: Bundle | None = None
        self.kept: dict[str, Policy] = {}
        """By scope, the graphs' policies that an earlier bundle had and the current one lacks."""
        self._plane = plane
        self._issuers = issuers
        self._served = served
        name = hashlib.sha256(plane.bundle_url.encode()).hexdigest()
        self._path = state / "bundles" / f"{name[:32]}.jws"
        self._kept_path = self._path.with_suffix(".policies.json")
        self._network = network
        self._health = health
        self._text: str | None = None
        self._kept_texts: dict[str, str] = {}
        self._problem = ""

    async def start(self) -> None:
        """Waits for the host only if no bundle is stored."""
        self._keys = await trio.to_thread.run_sync(
            lambda: [
                bundle.read_key(files.read_text(path), path, private=False)
                for path in self._plane.public_keys
            ]
        )
        try:
            self.current, self._text = await trio.to_thread.run_sync(self._stored)
        except CredError as error:
            self._health.failed(self, "bundle", f"the stored bundle is set aside: {error.message}")
        for warning in self.current.warnings() if self.current else ():
            self._health.warn(warning)
        self.kept = await trio.to_thread.run_sync(self._read_kept)
        first_delay = 0.0 if self.current else await self._pull()

        served = self._served.value
        if self.current is None and not all(map(served.has_policy, served.graphs)):
            # Default-deny would let every caller read what the bundle's policy keeps from them.
            raise CredError(
                "unavailable",
                f"there is neither a bundle nor a local policy to start with ({self._problem})",
                "publish the bundle, or give each graph a policy for such a start",
            )

        async def keep_current() -> None:
            delay = first_delay
            while True:
                await trio.sleep(delay)
                delay = await self._pull()

        self._health.jobs.append(keep_current)

    def _check(self, text: str) -> Bundle:
        offered = bundle.verify(text, self._keys)
        offered.check_fits(self._issuers)
        return offered

    def _stored(self) -> tuple[Bundle | None, str | None]:
        data = files.read(self._path, private=True)
        if data is None:
            return None, None
        text = files.decode(self._path, data)
        return self._check(text), text

    def _read_kept(self) -> dict[str, Policy]:
        current = self.current.policies if self.current else {}
        self._kept_texts = _read_policies(self._kept_path)
        return _left_out_of(current, self._kept_texts)

    async def _pull(self) -> float:
        """Returns how long to wait before the next pull."""
        try:
            text = (await self._download()).strip()
            async with _STORING[self._path]:
                if text != self._text:
                    # Assigned here, on the event loop, so that no decision sees half of a change.
                    offered, kept = await trio.to_thread.run_sync(self._store, text)
                    self._remark_on(offered)
                    self.current, self._text, self.kept = offered, text, kept
                    self._health.versions.note_changes()
        except CredError as error:
            self._problem = error.message
            stays = (
                f"serial {self.current.serial} stays" if self.current else "the local settings stay"
            )
            self._health.failed(self, "bundle", f"no new bundle: {error.message}; {stays} in force")
            return max(min(self._plane.sync_interval, _RETRY_SECONDS), error.retry_after or 0)
        self._health.recovered(self)
        return self._plane.sync_interval

    def _remark_on(self, offered: Bundle) -> None:
        """A mistyped or forgotten part is valid, and leaves another one in force."""
        for warning in offered.warnings():
            self._health.warn(warning)
        scopes = scopes_of(self._served.value.graphs)
        idle = offered.parts - scopes - {*self._issuers, *bundle.GENERAL_PARTS}
        if idle:
            self._health.warn(
                f"bundle {offered.serial} has parts for nothing here: {listing(idle)}"
            )
        dropped = self.current.parts - offered.parts if self.current else None
        if dropped:
            self._health.warn(f"bundle {offered.serial} no longer has: {listing(dropped)}")

    async def _download(self) -> str:
        url = self._plane.bundle_url
        if not is_url(url) or url.startswith("file://"):
            return await trio.to_thread.run_sync(files.read_text, Path(url.removeprefix("file://")))
        answer = await self._network.request(url, limit=files.MAX_FILE)
        if answer.status != 200:
            failure = CredError("unavailable", f"its host answered HTTP {answer.status}")
            raise with_retry_after(failure, answer.retry_after)
        return files.decode("the bundle", answer.body)

    def _store(self, text: str) -> tuple[Bundle, dict[str, Policy]]:
        """Returns the bundle, and the kept policies that it lacks.

        A bundle is stored before it applies, or a restart would undo it.
        """
        offered = self._check(text)
        known = [(self.current, self._text)]
        with contextlib.suppress(CredError):
            known.append(self._stored())  # Another gate may have stored a later one.
        for earlier, its_text in known:
            if earlier and its_text != text and offered.serial <= earlier.serial:
                raise CredError(
                    "untrusted", f"its serial, {offered.serial}, is not above {earlier.serial}"
                )
        # The later a text comes here, the newer it is. Memory stands in for a deleted file.
        texts = self._kept_texts | _read_policies(self._kept_path)
        for earlier, _ in known:
            texts |= earlier.policy_texts if earlier else {}
        texts |= offered.policy_texts
        _write_policies(self._kept_path, texts)
        files.write(self._path, text.encode())
        self._kept_texts = texts
        return offered, _left_out_of(offered.policies, texts)


# The last policy that any bundle had for each graph. Reading and writing block.
#
# With no policy a graph is default-deny, where every caller may read. So a bundle that leaves a
# graph out must not take its policy away, either at once or at the next start.


class _SavedPolicies(own_json.Versioned):
    policies: dict[str, str]
    """Their YAML, by scope."""


def _read_policies(path: Path) -> dict[str, str]:
    """Unlike a cache, a file that cannot be read is an error: without it the gate is looser."""
    data = files.read(path, private=True)
    hint = "publish a bundle that has a policy for every graph, then delete that file"
    return own_json.parse(path, data, _SavedPolicies(_VERSION, {}), "bad_config", hint).policies


def _write_policies(path: Path, texts: Mapping[str, str]) -> None:
    # With no server policy everything that it covers is denied, so that one need not be kept.
    of_graphs = {scope: text for scope, text in texts.items() if scope != SERVER_SCOPE}
    files.write(path, msgspec.json.encode(_SavedPolicies(_VERSION, of_graphs)))


def _left_out_of(current: Mapping[str, object], texts: Mapping[str, str]) -> dict[str, Policy]:
    """The kept policies of the graphs for which the bundle in force has none."""
    return {
        scope: compile_policy(scope, text)
        for scope, text in texts.items()
        if scope not in current and scope != SERVER_SCOPE
    }
