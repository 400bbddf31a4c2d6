"""An issuer's public keys, and the signatures that they verify. No I/O."""

from __future__ import annotations

import contextlib
import json
import warnings

from joserfc import jwk, jws
from joserfc.errors import JoseError, SecurityWarning

from omnigraph_credd.wire.errors import CredError

# Providers still write `EdDSA`, which joserfc would warn of at each use.
warnings.simplefilter("ignore", SecurityWarning)

# Asymmetric only. Each kind of key has its own algorithms, so a token cannot pick a weaker use.
_ALGORITHMS = {
    "RSA": ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    "P-256": ("ES256",),
    "P-384": ("ES384",),
    "P-521": ("ES512",),
    "Ed25519": ("EdDSA", "Ed25519"),
    "Ed448": ("EdDSA", "Ed448"),
}
_PUBLIC_MEMBERS = ("kty", "n", "e", "crv", "x", "y")
_MIN_RSA_BITS = 2048
# A token with no `kid` is tried against each key, so their number bounds its cost.
_MAX_TRIES = 8

JOSE_ERRORS = (JoseError, ValueError, TypeError, LookupError, AttributeError, RecursionError)
"""What joserfc raises for malformed input."""


class Registry(jws.JWSRegistry):
    """Real tokens carry headers of their own, and certificate chains."""

    max_header_length = 32768
    max_signature_length = 4096


_REGISTRY = Registry(
    algorithms={name for names in _ALGORITHMS.values() for name in names}, strict_check_header=False
)


def extract(token: str) -> jws.CompactSignature:
    """Raises one of `JOSE_ERRORS`."""
    signed = jws.extract_compact(token.encode("ascii"), registry=_REGISTRY)
    if not isinstance(signed.headers(), dict):
        raise ValueError
    return signed


class KeySet:
    def __init__(self, document: object, where: str) -> None:
        """A key that cannot be used is skipped. A set with no usable key raises."""
        listed = document.get("keys") if isinstance(document, dict) else None
        self.public: list[dict[str, object]] = []
        """What is worth keeping on disk."""

        self._keys: list[tuple[object, list[str], jwk.Key]] = []
        for member in listed if isinstance(listed, list) else ():
            with contextlib.suppress(*JOSE_ERRORS):
                self._add(member)
        if not self._keys:
            raise CredError(
                "bad_config",
                f"{where} holds no usable signing key",
                "it must be a JWK set with an RSA, EC or EdDSA key",
            )

    @classmethod
    def parse(cls, text: str, where: str) -> KeySet:
        try:
            return cls(json.loads(text), where)
        except (ValueError, RecursionError) as error:
            line = getattr(error, "lineno", 1)
            raise CredError(
                "bad_config", f"{where}:{line}: not valid JSON", "it must be a JWK set"
            ) from None

    def verifies(self, signed: jws.CompactSignature) -> bool:
        """Only our own keys are tried: a key or a key's URL in the token counts for nothing."""
        header = signed.headers()
        fitting = [
            key
            for kid, algorithms, key in self._keys
            if header.get("alg") in algorithms and (kid is None or header.get("kid") in (None, kid))
        ]
        try:
            return any(
                jws.validate_compact(signed, key, registry=_REGISTRY)
                for key in fitting[:_MAX_TRIES]
            )
        except JOSE_ERRORS:
            return False

    def _add(self, member: dict[str, object]) -> None:
        kind = member["kty"] if member["kty"] == "RSA" else member["crv"]
        algorithms = [name for name in _ALGORITHMS[str(kind)] if member.get("alg") in (None, name)]
        operations = member.get("key_ops", ["verify"])
        may_verify = (
            member.get("use", "sig") == "sig"
            and isinstance(operations, list)
            and "verify" in operations
        )
        # A key whose private half was published proves nothing.
        if not algorithms or not may_verify or "d" in member:
            raise ValueError
        public = {name: str(member[name]) for name in _PUBLIC_MEMBERS if name in member}
        key = jwk.import_key(dict(public))
        if isinstance(key, jwk.OctKey) or (
            isinstance(key, jwk.RSAKey) and key.public_key.key_size < _MIN_RSA_BITS
        ):
            raise ValueError
        self._keys.append((member.get("kid"), algorithms, key))
        self.public.append(
            {**public, **{name: member[name] for name in ("kid", "alg") if name in member}}
        )
