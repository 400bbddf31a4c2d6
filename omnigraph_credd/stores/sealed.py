"""The vault's bytes, version 1. No I/O. docs/reference/formats.md describes the format.

The checksum only tells damage from a wrong passphrase. The AEAD is what authenticates, and it
covers the header.
"""

from __future__ import annotations

import hashlib
import os
import struct
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from omnigraph_credd.core.secret import Secret

_MAGIC = b"OGVAULT\n"
_VERSION = 1
_HEADER = struct.Struct(">8sHIII16s12s")
_TAG, _CHECKSUM = 16, 32
# A header is read before it can be authenticated, so what it may cost is capped.
_MAX_MEMORY_KIB, _MAX_ITERATIONS, _MAX_LANES = 1 << 20, 16, 16


class Damaged(ValueError):
    pass


class TooNew(ValueError):
    pass


class WrongKey(ValueError):
    pass


class Recipe(NamedTuple):
    """How a passphrase becomes a key."""

    memory_kib: int
    iterations: int
    lanes: int
    salt: bytes

    @classmethod
    def fresh(cls) -> Recipe:
        # The second of the settings that RFC 9106 recommends.
        return cls(64 * 1024, 3, 4, os.urandom(16))


@dataclass(frozen=True, slots=True)
class Key:
    recipe: Recipe
    material: bytes = field(repr=False)

    @classmethod
    def derive(cls, passphrase: Secret, recipe: Recipe) -> Key:
        argon = Argon2id(
            salt=recipe.salt,
            length=32,
            iterations=recipe.iterations,
            lanes=recipe.lanes,
            memory_cost=recipe.memory_kib,
        )
        # An accent must give the same key whichever keyboard composed it.
        text = unicodedata.normalize("NFC", passphrase.reveal())
        return cls(recipe, argon.derive(text.encode(errors="surrogateescape")))


def recipe_of(data: bytes) -> Recipe:
    """Check all that can be checked without a key."""
    if len(data) < _HEADER.size + _TAG + _CHECKSUM:
        raise Damaged("it is cut off")
    magic, version, memory, iterations, lanes, salt, _nonce = _HEADER.unpack_from(data)
    if magic != _MAGIC:
        raise Damaged("it does not start like a vault")
    if hashlib.sha256(data[:-_CHECKSUM]).digest() != data[-_CHECKSUM:]:
        raise Damaged("its checksum is wrong, so it was changed or cut off")
    if version != _VERSION:
        raise TooNew(version)
    if not (
        0 < lanes <= _MAX_LANES
        and 0 < iterations <= _MAX_ITERATIONS
        and 8 * lanes <= memory <= _MAX_MEMORY_KIB
    ):
        raise Damaged("its key settings are out of range")
    return Recipe(memory, iterations, lanes, salt)


def seal(plain: bytes, key: Key) -> bytes:
    nonce = os.urandom(12)
    header = _HEADER.pack(_MAGIC, _VERSION, *key.recipe, nonce)
    body = header + ChaCha20Poly1305(key.material).encrypt(nonce, plain, header)
    return body + hashlib.sha256(body).digest()


def unseal(data: bytes, key: Key) -> bytes:
    header, ciphertext = data[: _HEADER.size], data[_HEADER.size : -_CHECKSUM]
    try:
        return ChaCha20Poly1305(key.material).decrypt(header[-12:], ciphertext, header)
    except InvalidTag:
        raise WrongKey from None
