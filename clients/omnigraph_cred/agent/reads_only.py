"""The proxy's authority: it lets anyone who has the proxy's token read, and do nothing else."""

from __future__ import annotations

from collections.abc import Sequence

from omnigraph_cred.relay.checkpoint import Denied
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.outbound import Permit
from omnigraph_cred.stock.errors import Refusal
from omnigraph_credd.wire.needs import Need


class ReadsOnly:
    def __init__(self, why: str) -> None:
        self._why = why

    async def judge(
        self,
        exchange: Exchange,
        graph: str | None,
        needs: Sequence[Need],
        *,
        admit: int | None = None,
        final: bool = True,
    ) -> Permit:
        for need in needs:
            if need.action not in ("read", "invoke_query"):
                raise Denied(need, self._why)
        return Permit()

    def release(self, slot: int) -> None:
        """It admits no write, so it has no slot to take back."""

    def no_such_query(self, denied: Denied) -> Refusal:
        return Refusal(403, f"{self._why}, and the server lists no stored read of that name")
