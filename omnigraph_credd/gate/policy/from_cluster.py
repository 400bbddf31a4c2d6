"""The graphs and policies of a cluster's applied revision, from a folder or from S3."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Awaitable, Callable
from pathlib import Path

import msgspec
import trio

from omnigraph_credd.config import document
from omnigraph_credd.config.document import Origin
from omnigraph_credd.conventions.releases import LEDGER_VERSIONS
from omnigraph_credd.core.endpoint import is_segment
from omnigraph_credd.gate.aws import Aws
from omnigraph_credd.gate.policy.from_config import SERVER_SCOPE, Served, parse_policy, scopes_of
from omnigraph_credd.gate.policy.rules import Policy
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


class _LedgerResource(msgspec.Struct):
    digest: str
    applies_to: list[str] | None = None


class ClusterReader:
    """Reads the applied revision as often as it is asked. Only a new ledger costs more reads."""

    def __init__(self, root: str, aws: Aws) -> None:
        self.is_remote = root.startswith("s3://")
        self._read = _reader(root, aws)
        self._root = root.rstrip("/")
        self._last: tuple[bytes, Served] | None = None

    @classmethod
    async def open(cls, location: str, caller: Caller, aws: Aws) -> ClusterReader:
        if "://" in location:
            return cls(location, aws)
        return cls(await trio.to_thread.run_sync(_root_of, caller.path(location)), aws)

    async def read(self) -> Served:
        ledger = await self._read(_LEDGER)
        if ledger is None:
            raise self._refusal(f"it has no ledger ({_LEDGER})")
        if self._last is None or self._last[0] != ledger:
            self._last = ledger, await self._served(ledger)
        return self._last[1]

    def _refusal(self, problem: str) -> CredError:
        message = f"the cluster at {self._root} cannot be served: {problem}"
        return CredError("bad_config", message, _APPLY)

    def _resources(self, data: bytes) -> tuple[list[str], dict[str, _LedgerResource]]:
        """The graphs' ids, and the policies by name. A deployment under way is not yet in them."""
        try:
            text = files.decode(f"{self._root}/{_LEDGER}", data)
            ledger = msgspec.json.decode(text, type=_Ledger)
            if ledger.version not in LEDGER_VERSIONS:
                message = f"the ledger at {self._root} has version {ledger.version}"
                raise CredError("bad_config", message, "upgrade omnigraph-credd")
            resources = ledger.applied_revision.resources if ledger.applied_revision else {}
            policies = {
                key.removeprefix("policy."): msgspec.json.decode(raw, type=_LedgerResource)
                for key, raw in resources.items()
                if key.startswith("policy.")
            }
        except (msgspec.DecodeError, RecursionError) as error:
            raise self._refusal(f"its ledger is damaged ({error})") from None
        graphs = sorted(key.removeprefix("graph.") for key in resources if key.startswith("graph."))
        return graphs, policies

    async def _served(self, ledger: bytes) -> Served:
        graphs, listed = self._resources(ledger)
        if not graphs:
            raise self._refusal("it has no graph")
        if not all(map(is_segment, (*graphs, *listed))):
            raise self._refusal("a graph id or policy name is not one path segment")
        policies: dict[str, Policy] = {}
        scopes = scopes_of(graphs)
        for name, resource in listed.items():
            if not resource.applies_to:
                raise self._refusal(f"the policy '{name}' has no applies_to")
            for scope in resource.applies_to:
                if scope not in scopes:
                    problem = f"the policy '{name}' applies to '{scope}', which is not there"
                    raise self._refusal(problem)
                if scope in policies:
                    raise self._refusal(f"two policies apply to '{scope}'")
            for_server = SERVER_SCOPE in resource.applies_to
            policy = await self._policy(name, resource.digest, for_server)
            policies |= dict.fromkeys(resource.applies_to, policy)
        return Served(graphs, policies, source=self._root)

    async def _policy(self, name: str, digest: str, for_server: bool) -> Policy:
        path = f"__cluster/resources/policy/{name}/{digest}.yaml"
        text = await self._read(path) if re.fullmatch("[0-9a-fA-F]{64}", digest) else b""
        if text is None:
            raise self._refusal(f"the text of the policy '{name}' is missing")
        if hashlib.sha256(text).hexdigest() != digest.lower():
            raise self._refusal(f"the policy '{name}' does not have its recorded digest")
        return await trio.to_thread.run_sync(
            lambda: parse_policy(Path(self._root, path), text, for_server=for_server)
        )


def _root_of(folder: Path) -> str:
    path = folder / "cluster.yaml"
    storage = document.parse(files.text_or_empty(path), Origin("cluster", path)).find("storage")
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
