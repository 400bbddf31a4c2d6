"""What a token's claims must say, and whom they name. Its signature is checked already."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping

from omnigraph_credd.config.model import Issuer
from omnigraph_credd.conventions.gate_refusals import NOT_REQUIRED_VALUE
from omnigraph_credd.gate.identity.base import Identity, Rejected, is_actor

Claims = Mapping[str, object]

_MAX_SHOWN = 300
_MAX_TIME = 2**53
_YES, _NO = ("true", "yes", "on"), ("false", "no", "off")


def find(claims: Claims, name: str) -> object:
    """The claim with that very name, else the one at that dotted path. A step may hold dots too."""
    if name in claims:
        return claims[name]
    dots = [at for at, character in enumerate(name) if character == "."]
    for at in reversed(dots):
        inner = claims.get(name[:at])
        found = find(inner, name[at + 1 :]) if isinstance(inner, dict) else None
        if found is not None:
            return found
    return None


def failed(claims: Claims, claim: str, reason: str, problem: str, hint: str) -> Rejected:
    """`problem` completes "its 'aud' claim …". Callers see it, so it quotes no value."""
    value = find(claims, claim)
    shown = "absent" if value is None else json.dumps(value, ensure_ascii=False)[:_MAX_SHOWN]
    return Rejected(reason, claim=claim, problem=problem, found=shown, hint=hint)


def check(settings: Issuer, claims: Claims) -> None:
    if "cnf" in claims:
        raise failed(
            claims,
            "cnf",
            "bound to a key",
            "binds it to a key, so it is no bearer token",
            "turn off DPoP and certificate-bound tokens for this client at the provider",
        )
    audiences = find(claims, settings.audience_claim)
    if not set(settings.audience).intersection(_strings(audiences)):
        raise failed(
            claims,
            settings.audience_claim,
            "wrong audience",
            "does not name this gate's `audience`",
            _audience_hint(settings, claims),
        )
    for claim, values in settings.require.items():
        if not set(values).intersection(_as_written(find(claims, claim))):
            raise failed(
                claims,
                claim,
                f"the required claim {claim} does not fit",
                NOT_REQUIRED_VALUE,
                f"`require` wants {' or '.join(values)}",
            )
    check_email(settings, claims)


def check_email(settings: Issuer, claims: Claims) -> None:
    relies_on_email = "email" in (settings.actor_claim, *settings.require)
    if relies_on_email and claims.get("email_verified") in (False, "false"):
        raise failed(
            claims,
            "email_verified",
            "the email address is not verified",
            "says that the address is not verified",
            "verify the address at the provider",
        )


def identity(settings: Issuer, claims: Claims, prefixes: Iterable[str]) -> Identity:
    """`prefixes` are those of all the gate's issuers."""
    claim = settings.actor_claim
    name = find(claims, claim)
    if not is_actor(name):
        usable = ", ".join(sorted(key for key, value in claims.items() if is_actor(value)))
        hint = f"set `actor_claim` to one that it has ({usable}), or ask for a scope that adds it"
        raise failed(
            claims,
            claim,
            "no usable actor claim",
            "names no actor for this gate's `actor_claim`",
            hint,
        )
    actor = f"{settings.actor_prefix}{name}"
    # With the prefixes "" and "corp:", the first issuer could otherwise mint "corp:alice".
    if any(len(p) > len(settings.actor_prefix) and actor.startswith(p) for p in prefixes):
        raise failed(
            claims,
            claim,
            "the actor belongs to another issuer",
            "names an actor of another issuer",
            "give each issuer an `actor_prefix` that does not begin another's",
        )
    if settings.groups_claim is None:
        return Identity(actor, "oidc")
    groups = frozenset(_strings(find(claims, settings.groups_claim)))
    return Identity(actor, "oidc", groups, _why_no_groups(settings.groups_claim, claims))


def time_in(claims: Claims, claim: str, default: float | None = None) -> float:
    value = claims.get(claim, default)
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _MAX_TIME:
        return value
    hint = "have the provider give its tokens an end"
    raise failed(claims, claim, f"no usable {claim}", "is not a time", hint)


def _strings(value: object) -> list[str]:
    return [
        item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)
    ]


def _as_written(value: object) -> list[str]:
    """Each way in which YAML writes the claim's value. Cognito sends its booleans as text."""
    spellings = _strings(value)
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, bool) or item in ("true", "false"):
            words = _YES if item in (True, "true") else _NO
            spellings += [case(word) for word in words for case in (str, str.title, str.upper)]
        elif isinstance(item, int):
            spellings.append(str(item))
    return spellings


def _audience_hint(settings: Issuer, claims: Claims) -> str:
    wanted = f"`audience` wants {' or '.join(settings.audience)}"
    if claims.get(settings.audience_claim) is None and "client_id" in claims:
        return f"{wanted}; for tokens like this, set `audience_claim: client_id` and that id"
    if "account" in _strings(claims.get("aud")) or "realm_access" in claims:
        return f"{wanted}; in Keycloak, give the client an audience mapper for it"
    return f"{wanted}; change that, or the --audience with which the person logs in"


def _why_no_groups(claim: str, claims: Claims) -> str | None:
    """Past 200 groups, Entra ID puts in a pointer to them. Following it would take a credential."""
    elsewhere = claims.get("_claim_names")
    is_pointer = isinstance(elsewhere, dict) and claim in elsewhere
    if is_pointer or (claim == "groups" and claims.get("hasgroups")):
        return (
            f"the token's '{claim}' claim is only a pointer, as when a person has too many groups; "
            "have the provider send only the groups assigned to the application, or use roles"
        )
    return None
