"""The authority for one request under a lease: it puts each question to the daemon."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

from omnigraph_cred.lease.connection import LeaseConnection, ended
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.checkpoint import Denied
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.outbound import Permit
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.wire import op

if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import IntentFields

_STATUSES = {"deny": 403, "no_graph": 404}


class LeaseAuthority:
    def __init__(self, lease: LeaseConnection, method: str) -> None:
        self._lease = lease
        # The path of a route that we do not know is not logged, since it may hold data.
        self.intent: IntentFields = {"route": f"{method[:16]} (unknown)"}
        self.is_logged = False
        self.is_allowed = False
        self.is_write = False

    async def judge(
        self,
        exchange: Exchange,
        graph: str | None,
        needs: Sequence[Need],
        *,
        admit: int | None = None,
        final: bool = True,
    ) -> Permit:
        if not (needs or final):
            return Permit()  # That asks only who this is, and the door has checked the token.
        # Once the question is on its way, the daemon will log it even if we stop waiting.
        self.is_logged = final
        asked = tuple(need.as_fields() for need in needs)
        verdict = await self._lease.ask(
            op.LeaseJudge, graph=graph, needs=asked, final=final, **self.intent
        )
        outcome, reason = verdict["outcome"], verdict["reason"]
        if outcome == "allow":
            self.is_allowed = final
            self.is_write = final and not all(need.changes_nothing for need in needs)
            return Permit()
        self.is_logged = True
        if outcome == "ended":
            raise ended(reason)
        if outcome == "deny" and self.intent.get("kind") == "stored":
            raise Denied(needs[-1], str(reason))
        raise Refusal(_STATUSES[outcome], str(reason))

    def release(self, slot: int) -> None:
        """A lease has no slots."""

    def no_such_query(self, denied: Denied) -> Refusal:
        if denied.need.action == "invoke_query":
            return denied
        return Refusal(403, f"the server lists no stored query of that name, and {denied}")

    async def note_refusal(self, status: int) -> None:
        """Has a request logged that was turned away before the daemon could judge it."""
        if not self.is_logged:
            route, query = self.intent["route"], self.intent.get("query")
            with contextlib.suppress(Refusal):
                await self._lease.ask(op.LeaseRefused, route=route, query=query, status=status)
