"""Some issuers give anyone a token for any audience. Such a token alone must open no graph."""

from __future__ import annotations

from omnigraph_credd.config.model import Issuer
from omnigraph_credd.core.endpoint import parse_url
from omnigraph_credd.gate.reloading import Health
from omnigraph_credd.methods.oauth.known import PUBLIC_ISSUERS

HINT = "add `require` or `allowed_actors_path` to that issuer, or give every graph a policy"


def _owner_claims(issuer: Issuer) -> tuple[str, ...]:
    """Those that tell whose a token is. Empty unless the issuer is a public one."""
    return PUBLIC_ISSUERS.get(str(parse_url(issuer.issuer)), ())


def get_in(issuer: Issuer) -> bool:
    """Whether a stranger's token passes the checks of its claims."""
    return bool(_owner_claims(issuer)) and not issuer.require


def check(issuer: Issuer, health: Health) -> None:
    """For an issuer with no allowlist, at a gate that would let an unknown actor read."""
    owner_claims = _owner_claims(issuer)
    if get_in(issuer):
        raise issuer.origin.error(
            f"anyone can get a token from {issuer.issuer}, and could then read a graph",
            f"{HINT}; for example, require: {{{owner_claims[0]}: YOURS}}",
        )
    if owner_claims and set(owner_claims).isdisjoint(issuer.require):
        health.warn(
            f"anyone can get a token from {issuer.issuer}, and may be able to meet its `require`; "
            f"add a claim that tells whose the token is, such as {owner_claims[0]}"
        )
