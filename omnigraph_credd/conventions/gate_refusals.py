"""The words in which a gate refuses a caller as such, and what a client advises on hearing them.

Gates of every release are asked by clients of every release, so these words never change.
"""

from __future__ import annotations

import re

DENIED = "is on the gate's deny list"
NOT_ALLOWLISTED = "is not on the gate's allowlist"
NOT_REQUIRED_VALUE = "has no value that this gate's `require` lists"
NO_RULE = "no rule of the gate's policies is for this actor or its groups"
ACTOR_TOKENS = "--actor-tokens"
EXPLAIN = "at a gate, `omnigraph-gate explain` says which setting"

_NO_USE = "logging in again will not help"
_ADVICE_BY_WORDS = {
    DENIED: f"ask the gate's operator, who has shut you out; {_NO_USE}",
    NOT_ALLOWLISTED: f"ask the gate's operator to put you on that list; {_NO_USE}",
    NOT_REQUIRED_VALUE: f"ask the gate's operator whom it lets in; {EXPLAIN}",
    NO_RULE: "ask the gate's operator to add you to a group",
    ACTOR_TOKENS: "ask the gate's operator to add your actor to that list, and to the server's",
}


def advice_if_shut_out(status: int, said: str) -> str | None:
    """None unless the gate knows who is calling, and would refuse every request of theirs."""
    known = (advice for words, advice in _ADVICE_BY_WORDS.items() if words in said)
    return next(known, None) if status in (401, 403, 502) else None


def advice_on_claim(said: str, login: str) -> str | None:
    """A gate names the claim that a token fails. Another token would only fail it again."""
    failed = re.search("its '(.+?)' claim (.*)", said)
    if failed is None:
        return None
    if failed[1] in ("exp", "nbf"):
        return "get a new token; if this one is new, the gate's clock or the provider's is wrong"
    if "audience" in failed[2]:
        return (
            f"ask for the gate's audience with `{login} --audience AUD`, or have the provider add "
            f"it (in Keycloak, with an audience mapper); {EXPLAIN}"
        )
    return f"the provider's settings or the gate's must change; {EXPLAIN}"
