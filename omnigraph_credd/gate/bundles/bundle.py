"""A bundle: keys, policies and an allowlist under one Ed25519 signature. No I/O.

`Bundle` can be made only from parts that are all valid, so a bundle applies whole or not at all.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec
from joserfc import jws
from joserfc.jwk import OKPKey

from omnigraph_credd.config.document import Origin
from omnigraph_credd.gate.identity.actor_list import ActorList
from omnigraph_credd.gate.identity.base import digest_of, is_actor, mistyped_actors
from omnigraph_credd.gate.identity.keyset import JOSE_ERRORS, KeySet, Registry
from omnigraph_credd.gate.policy.from_config import SERVER_SCOPE
from omnigraph_credd.gate.policy.rules import Policy
from omnigraph_credd.host.files import MAX_FILE
from omnigraph_credd.wire.errors import CredError

_TYPE = "omnigraph-bundle.v1"
_ANY_ISSUER, _ALLOWLIST = GENERAL_PARTS = ("jwks", "actor_allowlist")


class _BundleRegistry(Registry):
    max_payload_length = MAX_FILE


_REGISTRY = _BundleRegistry(algorithms=["EdDSA", "Ed25519"])


class Payload(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A part that is left out leaves the gate's own in force."""

    serial: Annotated[int, msgspec.Meta(ge=0, lt=2**53)]
    jwks: dict[str, Any] | None = None
    cedar_policy: dict[str, str] | None = None
    actor_allowlist: list[str] | None = None


def invalid(problem: str) -> CredError:
    return CredError(
        "bad_config", f"the bundle is not valid: {problem}", "correct it and sign it again"
    )


def compile_policy(scope: str, text: str) -> Policy:
    if scope != SERVER_SCOPE and not re.fullmatch(r"graph\.[^/]+", scope):
        raise invalid("a policy's scope is neither `cluster` nor `graph.<id>`")
    origin = Origin("bundle", Path(f"the bundle's policy for {scope}"))
    return Policy(text, origin, for_server=scope == SERVER_SCOPE)


def _key_sets_by_issuer(jwks: dict[str, Any] | None) -> dict[str, Any]:
    if jwks is None:
        return {}
    is_one_set = "keys" in jwks or not jwks
    return {_ANY_ISSUER: jwks} if is_one_set else jwks


class Bundle:
    def __init__(self, payload: Payload) -> None:
        self.serial = payload.serial
        by_issuer = _key_sets_by_issuer(payload.jwks)
        self.keys = {
            issuer: KeySet(keys, "the bundle's jwks") for issuer, keys in by_issuer.items()
        }
        self.policy_texts = payload.cedar_policy or {}
        self.policies = {
            scope: compile_policy(scope, text) for scope, text in self.policy_texts.items()
        }
        listed = payload.actor_allowlist
        if not all(map(is_actor, listed or ())):
            raise invalid("its allowlist has a blank or invalid actor")
        lines = "".join(f"{actor}\n" for actor in listed or ())
        self.allowlist = None if listed is None else ActorList(frozenset(listed), digest_of(lines))
        self.parts = {*self.keys, *self.policies, *([] if listed is None else [_ALLOWLIST])}

    def warnings(self) -> Iterator[str]:
        for policy in self.policies.values():
            if policy.slip:
                yield policy.slip.message
            yield from policy.warnings
        for slip in mistyped_actors(self.allowlist.actors if self.allowlist else ()):
            yield f"the bundle's allowlist: {slip}"

    def keys_of(self, issuer: str) -> KeySet | None:
        return self.keys.get(issuer) or self.keys.get(_ANY_ISSUER)

    def check_fits(self, issuers: Sequence[str]) -> None:
        if _ANY_ISSUER in self.keys and len(issuers) > 1:
            # One set for all would let any of them sign under another's name.
            raise invalid("this gate has several issuers, so jwks must map each issuer to its keys")


def read_payload(data: bytes | str) -> Payload:
    try:
        return msgspec.json.decode(data, type=Payload)
    except (msgspec.DecodeError, RecursionError) as error:
        raise invalid(str(error)) from None


def generate_key() -> tuple[bytes, bytes]:
    """The private and the public key, as PEM."""
    key = OKPKey.generate_key("Ed25519")
    return key.as_pem(private=True), key.as_pem(private=False)


def read_key(pem: str, path: Path, *, private: bool) -> OKPKey:
    try:
        key = OKPKey.import_key(pem.strip())
        if key.curve_name == "Ed25519" and key.is_private == private:
            return key
    except JOSE_ERRORS:
        pass
    raise CredError(
        "bad_config",
        f"{path} is not an Ed25519 {'private' if private else 'public'} key in PEM",
        "make a pair with: omnigraph-gate bundle keygen",
    )


def sign(payload: Payload, key: OKPKey) -> bytes:
    header = {"alg": "EdDSA", "typ": _TYPE}
    return jws.serialize_compact(
        header, msgspec.json.encode(payload), key, registry=_REGISTRY
    ).encode()


def verify(text: str, keys: Sequence[OKPKey]) -> Bundle:
    try:
        signed = jws.extract_compact(text.strip().encode("ascii"), registry=_REGISTRY)
        genuine = any(jws.validate_compact(signed, key, registry=_REGISTRY) for key in keys)
    except JOSE_ERRORS:
        genuine = False
    if not genuine:
        raise CredError(
            "untrusted",
            "the bundle is cut off, changed, or not signed by a pinned key",
            "sign and publish it again",
        )
    kind = signed.headers().get("typ", "")
    if kind != _TYPE and kind.startswith("omnigraph-bundle."):
        raise CredError("bad_config", f"the bundle's format is {kind}", "upgrade omnigraph-credd")
    return Bundle(read_payload(signed.payload))
