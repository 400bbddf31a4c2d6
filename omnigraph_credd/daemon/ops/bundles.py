"""Making and checking bundles. The signing key is a secret file, so only the daemon reads it."""

from __future__ import annotations

import os
from typing import Annotated

import msgspec
import trio

from omnigraph_credd.access import bundle
from omnigraph_credd.access.keyset import KeySet
from omnigraph_credd.access.oidc import read_allowlist
from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message

_PUBLIC = 0o644


class Keygen(Request, kw_only=True):
    name: str


class Sign(Request, kw_only=True):
    key: str
    out: str
    serial: Annotated[int, msgspec.Meta(ge=0, lt=2**53)]
    jwks: dict[str, str] = msgspec.field(default_factory=dict)
    """Files by issuer; the issuer "" stands for the gate's only one."""
    policies: dict[str, str] = msgspec.field(default_factory=dict)
    allowlist: str | None = None


class Verify(Request, kw_only=True):
    file: str
    public_keys: tuple[str, ...]


def _summary(checked: bundle.Bundle) -> Message:
    return {
        "serial": checked.serial,
        "keys": sum(len(keys.public) for keys in checked.keys.values()),
        "policies": sorted(checked.policies),
        "allowlist": None if checked.allowlist is None else len(checked.allowlist),
    }


@operation(Keygen)
async def bundle_keygen(call: Call, request: Keygen) -> Message:
    private, public = (call.caller.path(request.name + ending) for ending in (".key", ".pub"))

    def generate() -> None:
        for path in (private, public):
            if os.path.lexists(path):
                raise CredError("usage", f"{path} already exists", "choose another name")
        private_pem, public_pem = bundle.generate_key()
        files.write(private, private_pem)
        files.write(public, public_pem, _PUBLIC)

    await trio.to_thread.run_sync(generate)
    return {"private_key": str(private), "public_key": str(public)}


@operation(Sign)
async def bundle_sign(call: Call, request: Sign) -> Message:
    path = call.caller.path

    def sign() -> Message:
        if "" in request.jwks and len(request.jwks) > 1:
            raise CredError(
                "usage", "with several key sets, each needs its issuer", "write --jwks ISSUER=FILE"
            )
        # Only the usable public members are taken, so a private key is never published.
        keys = {
            issuer: {"keys": KeySet.parse(files.read_text(path(file)), file).public}
            for issuer, file in request.jwks.items()
        }
        listed = None if request.allowlist is None else files.read_text(path(request.allowlist))
        if "PRIVATE KEY-----" in (listed or ""):
            raise CredError("usage", "the allowlist holds a private key", "check --allowlist")
        payload = bundle.Payload(
            request.serial,
            keys.get("") or keys or None,
            {scope: files.read_text(path(file)) for scope, file in request.policies.items()}
            or None,
            None if listed is None else sorted(read_allowlist(listed)),
        )
        summary = _summary(bundle.Bundle(payload))
        key_path, out = path(request.key), path(request.out)
        pem = files.decode(key_path, files.require(key_path, files.read(key_path, private=True)))
        inputs = (
            request.key,
            request.allowlist,
            *request.jwks.values(),
            *request.policies.values(),
        )
        if out.exists() and any(out.samefile(path(name)) for name in inputs if name):
            raise CredError(
                "usage", "the bundle would overwrite one of its inputs", "choose another --out"
            )
        files.write(
            out, bundle.sign(payload, bundle.read_key(pem, key_path, private=True)) + b"\n", _PUBLIC
        )
        return {"file": str(out), **summary}

    return await trio.to_thread.run_sync(sign)


@operation(Verify, audited=False)
async def bundle_verify(call: Call, request: Verify) -> Message:
    def verify() -> Message:
        paths = map(call.caller.path, request.public_keys)
        keys = [bundle.read_key(files.read_text(path), path, private=False) for path in paths]
        return _summary(bundle.verify(files.read_text(call.caller.path(request.file)), keys))

    return await trio.to_thread.run_sync(verify)
