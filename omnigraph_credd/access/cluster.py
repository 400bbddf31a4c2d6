"""The graphs and policies of a cluster's applied revision, from a folder or from S3."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Awaitable, Callable
from pathlib import Path

import msgspec
import trio

from omnigraph_credd.access.aws import Aws
from omnigraph_credd.access.policy import Policy
from omnigraph_credd.access.served import SERVER_SCOPE, Served, graph_scope
from omnigraph_credd.config import document
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.endpoint import is_segment
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

_LEDGER = "__cluster/state.json"
_APPLY = "run omnigraph cluster apply, then start again"

_Read = Callable[[str], Awaitable[bytes | None]]


class _Revision(msgspec.Struct):
    resources: dict[str, msgspec.Raw] = {}


class _Ledger(msgspec.Struct):
    version: int
    applied_revision: _Revision | None = None


class _Resource(msgspec.Struct):
    digest: str
    applies_to: list[str] | None = None


async def read_cluster(location: str, caller: Caller, aws: Aws) -> Served:
    root = (
        location
        if "://" in location
        else await trio.to_thread.run_sync(_root_of, caller.path(location))
    )
    read, root = _reader(root, aws), root.rstrip("/")

    def refuse(problem: str) -> CredError:
        return CredError("bad_config", f"the cluster at {root} cannot be served: {problem}", _APPLY)

    if (data := await read(_LEDGER)) is None:
        raise refuse(f"it has no ledger ({_LEDGER})")
    try:
        ledger = msgspec.json.decode(files.decode(f"{root}/{_LEDGER}", data), type=_Ledger)
        if ledger.version != 1:
            raise CredError(
                "bad_config",
                f"the ledger at {root} has version {ledger.version}",
                "upgrade omnigraph-credd",
            )
        resources = ledger.applied_revision.resources if ledger.applied_revision else {}
        listed = {
            key.removeprefix("policy."): msgspec.json.decode(raw, type=_Resource)
            for key, raw in resources.items()
            if key.startswith("policy.")
        }
    except (msgspec.DecodeError, RecursionError) as error:
        raise refuse(f"its ledger is damaged ({error})") from None
    graphs = sorted(key.removeprefix("graph.") for key in resources if key.startswith("graph."))
    if not graphs:
        raise refuse("it has no graph")
    if not all(map(is_segment, (*graphs, *listed))):
        raise refuse("a graph id or policy name is not one path segment")

    policies: dict[str, Policy] = {}
    scopes = {SERVER_SCOPE, *map(graph_scope, graphs)}
    for name, resource in listed.items():
        if not resource.applies_to:
            raise refuse(f"the policy '{name}' has no applies_to")
        for scope in resource.applies_to:
            if scope not in scopes:
                raise refuse(f"the policy '{name}' applies to '{scope}', which is not there")
            if scope in policies:
                raise refuse(f"two policies apply to '{scope}'")
        path = f"__cluster/resources/policy/{name}/{resource.digest}.yaml"
        text = await read(path) if re.fullmatch("[0-9a-fA-F]{64}", resource.digest) else b""
        if text is None:
            raise refuse(f"the text of the policy '{name}' is missing")
        if hashlib.sha256(text).hexdigest() != resource.digest.lower():
            raise refuse(f"the policy '{name}' does not have its recorded digest")
        policy = await trio.to_thread.run_sync(
            _compile, text, Path(root, path), resource.applies_to
        )
        policies |= dict.fromkeys(resource.applies_to, policy)
    return Served(graphs, policies, source=root)


def _compile(text: bytes, path: Path, scopes: list[str]) -> Policy:
    return Policy(
        files.decode(path, text), Origin("policy", path), for_server=SERVER_SCOPE in scopes
    )


def _root_of(folder: Path) -> str:
    path = folder / "cluster.yaml"
    storage = document.parse(
        files.decode(path, files.read(path) or b""), Origin("cluster", path)
    ).find("storage")
    if storage is None or not storage.value:
        return str(folder)
    if not isinstance(storage.value, str):
        raise storage.origin.error("expected a folder or an s3:// URL", "correct that line")
    return (
        storage.value if "://" in storage.value else str(folder / os.path.expanduser(storage.value))
    )


def _reader(root: str, aws: Aws) -> _Read:
    if root.startswith("s3://"):
        bucket, _, prefix = root.removeprefix("s3://").partition("/")
        return lambda path: aws.read(bucket, f"{prefix.strip('/')}/{path}".lstrip("/"))
    folder = root.removeprefix("file://")
    if not os.path.isabs(folder) or "\0" in folder:
        raise CredError("bad_config", "a cluster's root is a folder or an s3:// URL", "correct it")
    return lambda path: trio.to_thread.run_sync(files.read, Path(folder, path))
