"""A provider's tokens, read with the leeway that real providers need. No I/O."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from omnigraph_credd.conventions.text import printable
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.methods.oauth.refusals import ASK_ADMIN
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import TokenKind

# For a token whose life is told neither by `expires_in` nor by its own `exp`.
ASSUMED_LIFE = 3600
# A token is renewed this long before it expires, or in the last quarter of a short life.
_EARLY = 60
_MAX_SECONDS = 10 * 365 * 86400
_NAMING_CLAIMS = ("email", "preferred_username", "username", "sub")


def seconds(value: object) -> float | None:
    """A number that may have come as a string."""
    try:
        number = float(value) if isinstance(value, int | float | str) else math.nan
    except (ValueError, OverflowError):
        return None
    return min(number, _MAX_SECONDS) if number >= 0 else None


def stored_time(text: str | None, unknown: float) -> float:
    try:
        return float(int(text or ""))
    except (ValueError, OverflowError):
        return unknown


def expiry(entry: Entry) -> float:
    return stored_time(entry.expires_at, math.inf)


def due(entry: Entry) -> float:
    """When to get the next token."""
    life = expiry(entry) - stored_time(entry.issued_at, 0)
    return expiry(entry) - min(_EARLY, life / 4)


def are_for_different_people(one: Entry, other: Entry) -> bool:
    """False unless it is certain. A provider may give one person two kinds of `sub`."""
    if one.subject_id and other.subject_id:
        return one.subject_id != other.subject_id
    subjects = [_claims(entry.token and entry.token.reveal()).get("sub") for entry in (one, other)]
    return one.token_kind == other.token_kind and all(subjects) and subjects[0] != subjects[1]


def audiences_of(entry: Entry) -> list[str]:
    """Empty for a token that is no JWT."""
    named = _claims(entry.token and entry.token.reveal()).get("aud")
    return [
        each for each in (named if isinstance(named, list) else [named]) if isinstance(each, str)
    ]


def with_refresh_token(body: Mapping[str, object], previous: Entry) -> Entry:
    rotated = body.get("refresh_token")
    if not (isinstance(rotated, str) and rotated):
        return previous
    token = clean_token(rotated, "the refresh token", ASK_ADMIN, "remote_error")
    return replace(previous, refresh_token=token)


def with_token(body: Mapping[str, object], kind: TokenKind, previous: Entry, now: float) -> Entry:
    """What the answer leaves out stays as in `previous`."""
    token = _token_in(body, kind)
    life = _life_of(body, kind, now)
    if life is None and previous.refresh_token:
        life = ASSUMED_LIFE
    claims = _claims(body.get("access_token")) | _claims(body.get("id_token"))
    name = next(filter(None, (_label(claims.get(claim)) for claim in _NAMING_CLAIMS)), None)
    return replace(
        previous,
        token=token,
        token_kind=kind if kind == "id_token" else None,
        subject=previous.subject or name,
        subject_id=previous.subject_id or _label(_claims(body.get("id_token")).get("sub")),
        issued_at=str(int(now)),
        expires_at=None if life is None else str(int(now + life)),
        refusal=None,
        refusal_hint=None,
        refused_at=None,
    )


def _token_in(body: Mapping[str, object], kind: TokenKind) -> Secret:
    token = body.get(kind)
    if not isinstance(token, str):
        if isinstance(body.get("access_token"), str):
            raise CredError(
                "remote_error",
                "the identity provider sent no ID token",
                "allow the client the scope openid, or log in with: --send access_token",
            )
        raise CredError("unavailable", "the identity provider sent no token", "try again later")
    if kind == "access_token" and str(body.get("token_type") or "bearer").lower() != "bearer":
        raise CredError(
            "remote_error",
            "the provider's token is no bearer token",
            "turn off DPoP, or other binding of tokens, for this client",
        )
    return clean_token(token, "the provider's token", ASK_ADMIN, "remote_error")


def _life_of(body: Mapping[str, object], kind: TokenKind, now: float) -> float | None:
    """`expires_in` speaks of the access token. An ID token's life is often much shorter."""
    told, exp = seconds(body.get("expires_in")), _claims(body.get(kind)).get("exp")
    if not isinstance(exp, int | float) or (kind == "access_token" and told is not None):
        return told
    return seconds(max(min(exp, now + _MAX_SECONDS), now) - now)


def _label(claim: object) -> str | None:
    return printable(claim[:200]).strip() or None if isinstance(claim, str) else None


def _claims(jwt: object) -> dict[str, Any]:
    """Unverified, since the token came straight from its provider."""
    try:
        found = json.loads(base64.urlsafe_b64decode(str(jwt).split(".")[1] + "=="))
    except (ValueError, IndexError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}
