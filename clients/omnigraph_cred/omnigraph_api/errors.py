"""Our own refusals, in the words that each release's clients can decode."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

CONTRACT_MISMATCH = "api_contract_mismatch"
ACTOR_MISMATCH = "actor_mismatch"


class Refusal(Exception):
    """An answer of our own. Its status picks the code, unless `code` is given."""

    def __init__(
        self, status: int, message: str, *headers: tuple[str, str], code: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers
        self.code = code
        self.forwarded = False
        """Whether the request had already gone to the upstream."""
        self.was_write = False


# What a client should do next, for each code where that is not to fix its request.
_ACTIONS = {
    "forbidden": "refresh",
    "too_many_requests": "retry",
    "service_unavailable": "retry",
    "outcome_unknown": "reconcile",
}


class ErrorShape(NamedTuple):
    codes: Mapping[int, str]
    """By status. A client fails on a code that its release does not have."""
    has_disposition: bool = False

    def body(self, refusal: Refusal) -> dict[str, object]:
        fallback = "internal" if refusal.status >= 500 else "bad_request"
        code = refusal.code or self.codes.get(refusal.status, fallback)
        if not self.has_disposition:
            return {"error": str(refusal), "code": code}
        if refusal.forwarded and refusal.was_write:
            code = "outcome_unknown"
        disposition = {
            "effects": "unknown" if refusal.forwarded else "none",
            "action": _ACTIONS.get(code, "fix"),
        }
        return {"error": str(refusal), "code": code, "disposition": disposition}


ERRORS_TO_0_11 = ErrorShape(
    {
        401: "unauthorized",
        403: "forbidden",
        404: "not_found",
        405: "method_not_allowed",
        429: "too_many_requests",
    }
)
ERRORS_0_12 = ErrorShape({**ERRORS_TO_0_11.codes, 503: "service_unavailable"})
ERRORS_0_14 = ErrorShape(
    {
        **ERRORS_0_12.codes,
        413: "payload_too_large",
        502: "service_unavailable",
        504: "service_unavailable",
    },
    has_disposition=True,
)
