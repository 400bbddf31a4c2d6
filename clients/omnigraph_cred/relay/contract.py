"""The upstream's contract, as last seen. The upstream may be upgraded while we run."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Awaitable, Callable, Sequence

import trio

from omnigraph_cred.omnigraph_api import contracts
from omnigraph_cred.omnigraph_api.contracts import Contract
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.hops import Header
from omnigraph_credd.conventions.releases import CONTRACT_SECONDS

HEADER = contracts.HEADER.encode()
_PROBE_SECONDS = 5
_RETRY_SECONDS = 1


def version_named(headers: Sequence[Header]) -> str | None:
    values = [value.decode("latin-1") for name, value in headers if name == HEADER]
    return contracts.version_in(values)


class UpstreamContract:
    def __init__(self, probe: Callable[[], Awaitable[None]]) -> None:
        """`probe` sends a health check, whose answer then reaches `observe` as any other does."""
        self.version: str | None = None
        self._probe = probe
        self._seen_at = -math.inf
        self._next_probe_at = -math.inf
        self._probing = trio.Lock()

    def observe(self, headers: Sequence[Header], *, is_health_check: bool) -> None:
        """Only a health check can show that there is no contract: some answers never name it."""
        version = version_named(headers)
        if version or is_health_check:
            self.version, self._seen_at = version, trio.current_time()
            self._next_probe_at = self._seen_at + CONTRACT_SECONDS

    def headers(self) -> list[Header]:
        """For a request of our own."""
        return [(HEADER, self.version.encode())] if self.version else []

    async def current(self) -> str | None:
        """While one request probes, the others go on with what was seen before."""
        is_due = trio.current_time() >= self._next_probe_at
        is_first = self._next_probe_at == -math.inf
        if is_due and (is_first or not self._probing.locked()):
            await self._refresh()
        return self.version

    async def for_request(self, headers: Sequence[Header]) -> Contract:
        """The contract that judges a request with these headers. Raises if it has no table."""
        requested = version_named(headers)
        if requested and requested != self.version:
            await self._refresh()
        return contracts.contract_for(requested, await self.current())

    async def confirm(self, contract: Contract) -> None:
        """For a request that an older server would take for a more powerful one."""
        if not await self._refresh():
            raise Refusal(502, "the upstream did not answer its health check")
        if self.version != contract.version:
            raise contracts.mismatch(contract.version, self.version)

    async def _refresh(self) -> bool:
        """Whether the upstream has answered since this call. Those who wait share one probe."""
        asked_at = trio.current_time()
        with trio.move_on_after(_PROBE_SECONDS):
            async with self._probing:
                if self._seen_at <= asked_at:
                    # If the upstream is gone, the request itself will find that out and say so.
                    with contextlib.suppress(Refusal):
                        await self._probe()
        if self._seen_at <= asked_at:
            self._next_probe_at = trio.current_time() + _RETRY_SECONDS
        return self._seen_at > asked_at
