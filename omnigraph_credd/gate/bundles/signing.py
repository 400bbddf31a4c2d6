"""Making and checking bundles. The signing key is a secret file, so only the daemon reads it.

All of this blocks.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from omnigraph_credd.gate.bundles import bundle
from omnigraph_credd.gate.identity.actor_list import ActorList
from omnigraph_credd.gate.identity.keyset import KeySet
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import (
    BundleKeygenReply,
    BundleSign,
    BundleSignReply,
    BundleSummary,
    BundleVerify,
)

_PUBLIC = 0o644


def generate_keys(name: str, caller: Caller) -> BundleKeygenReply:
    private, public = caller.path(f"{name}.key"), caller.path(f"{name}.pub")
    for path in (private, public):
        if os.path.lexists(path):
            raise CredError("usage", f"{path} already exists", "choose another name")
    private_pem, public_pem = bundle.generate_key()
    files.write(private, private_pem)
    files.write(public, public_pem, _PUBLIC)
    return {"private_key": str(private), "public_key": str(public)}


def sign(request: BundleSign, caller: Caller) -> BundleSignReply:
    jwks = _public_keys(request.jwks, caller)
    allowlist = None if request.allowlist is None else _actors(caller.path(request.allowlist))
    policies = {
        scope: files.read_text(caller.path(file)) for scope, file in request.policies.items()
    }
    payload = bundle.Payload(request.serial, jwks, policies or None, allowlist)
    checked = bundle.Bundle(payload)
    for policy in checked.policies.values():
        if policy.slip:
            raise policy.slip

    key_path, out = caller.path(request.key), caller.path(request.out)
    pem = files.read_text(key_path, private=True)
    inputs = (request.key, request.allowlist, *request.jwks.values(), *request.policies.values())
    if out.exists() and any(out.samefile(caller.path(name)) for name in inputs if name):
        raise CredError(
            "usage", "the bundle would overwrite one of its inputs", "choose another --out"
        )
    signed = bundle.sign(payload, bundle.read_key(pem, key_path, private=True))
    files.write(out, signed + b"\n", _PUBLIC)
    return {"file": str(out), **_report(checked, caller)}


def verify(request: BundleVerify, caller: Caller) -> BundleSummary:
    paths = map(caller.path, request.public_keys)
    keys = [bundle.read_key(files.read_text(path), path, private=False) for path in paths]
    return _report(bundle.verify(files.read_text(caller.path(request.file)), keys), caller)


def _public_keys(by_issuer: dict[str, str], caller: Caller) -> dict[str, Any] | None:
    """Only the usable public members are taken, so a private key is never published."""
    if "" in by_issuer and len(by_issuer) > 1:
        raise CredError(
            "usage", "with several key sets, each needs its issuer", "write --jwks ISSUER=FILE"
        )
    sets = {
        issuer: {"keys": KeySet.parse(files.read_text(caller.path(file)), file).public}
        for issuer, file in by_issuer.items()
    }
    return sets.get("") or sets or None


def _actors(path: Path) -> list[str]:
    text = files.read_text(path)
    if "PRIVATE KEY-----" in text:
        raise CredError("usage", "the allowlist holds a private key", "check --allowlist")
    return sorted(ActorList.parse(text).actors)


def _report(checked: bundle.Bundle, caller: Caller) -> BundleSummary:
    for warning in checked.warnings():
        caller.warn(warning)
    return {
        "serial": checked.serial,
        "keys": sum(len(keys.public) for keys in checked.keys.values()),
        "policies": sorted(checked.policies),
        "allowlist": None if checked.allowlist is None else len(checked.allowlist.actors),
    }
