"""`login --url`: puts a server into the operator config, with its credential or not at all."""

from __future__ import annotations

import functools
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

from omnigraph_credd.config import newer_targets
from omnigraph_credd.config.dialect import URL_SPELLINGS
from omnigraph_credd.config.document import Key
from omnigraph_credd.config.edit import Verbatim
from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.merge import Operator
from omnigraph_credd.config.omnigraph_cli import installed
from omnigraph_credd.config.operator_files import OperatorFiles
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.logins.config_change import ConfigChange
from omnigraph_credd.wire.errors import CredError


@dataclass(frozen=True, slots=True)
class OAuthChange:
    written: dict[str, object]
    """Keys of the `oauth` block, as YAML is to have them."""
    kept: frozenset[str]
    """Keys that stay as they are, unless they are written. Any other is removed."""


@dataclass(frozen=True, slots=True)
class Declaration:
    name: str
    url: Endpoint
    oauth: OAuthChange | None
    omnigraph_reads_targets: bool
    """Decides the form of a file that has none yet."""
    ca_file: Path | None = None


async def change_for(wanted: Declaration, loader: Loader, caller: Caller) -> ConfigChange | None:
    """None if the config already says so."""
    operator = (await loader.load_operator(caller)).operator
    if _is_declared(operator, wanted):
        return None
    edit = functools.partial(_declare, wanted)
    return ConfigChange(loader, caller, edit, with_omnigraph=_uses_targets(operator, wanted))


def _uses_targets(operator: Operator, wanted: Declaration) -> bool:
    layer = operator.layer
    return wanted.omnigraph_reads_targets if layer.is_blank else layer.targets is not None


def _is_declared(operator: Operator, wanted: Declaration) -> bool:
    server = operator.servers.by_name.get(wanted.name)
    if server is None or server.endpoint != wanted.url or wanted.oauth:
        return False
    if wanted.ca_file not in (None, server.ca_file):
        return False
    return not _uses_targets(operator, wanted) or wanted.name in operator.targets.servers


def _declare(wanted: Declaration, edited: OperatorFiles) -> None:
    operator, entry = edited.operator_before(), ("servers", wanted.name)
    before = operator.servers.by_name.get(wanted.name)
    if before is None:
        operator.refuse_foreign(wanted.name)
        if edited.own.has(*entry, "auth") and not wanted.oauth:
            raise CredError(
                "bad_config",
                f"{edited.own_path} still has an `auth:` block for an earlier '{wanted.name}', "
                "whose secret would go to this URL",
                "remove that entry, or give it a `url` if it is meant for this server",
            )
    uses_targets = _uses_targets(operator, wanted)

    written_at = [
        (editor, key)
        for editor in (edited.shared, edited.own)
        for key in URL_SPELLINGS
        if editor.has(*entry, key)
    ]
    if before is None or before.endpoint != wanted.url:
        for editor, key in written_at:
            editor.set((*entry, key), str(wanted.url))
    is_target = uses_targets and _declare_target(edited, wanted, before)
    if not (written_at or is_target):
        (edited.own if uses_targets else edited.shared).set((*entry, "url"), str(wanted.url))

    if wanted.ca_file:
        _declare_authority(edited, wanted.name, wanted.ca_file, is_target=is_target)
    if wanted.oauth:
        _declare_oauth(edited, (*entry, "auth"), wanted.oauth)


def _declare_authority(edited: OperatorFiles, name: str, ca_file: Path, *, is_target: bool) -> None:
    """Wherever one is named already, and where `omnigraph` reads it, if it does."""
    key, in_target = ("servers", name, "ca_file"), ("targets", name, "transport", "tls", "ca")
    naming = [editor for editor in (edited.shared, edited.own) if editor.has(*key)]
    for editor in naming or ([] if is_target else [edited.own]):
        editor.set(key, str(ca_file))
    if is_target or edited.shared.has(*in_target):
        mode = edited.shared.get(*in_target, "mode") or "append"
        edited.shared.set(in_target, {"mode": mode, "file": str(ca_file)})


def _declare_oauth(edited: OperatorFiles, auth: Key, change: OAuthChange) -> None:
    # A block is changed where it stands. A new one would make `omnigraph` warn, or refuse.
    is_in_shared = edited.shared.has(*auth) and not edited.own.has(*auth)
    editor = edited.shared if is_in_shared else edited.own
    kept = [key for key in editor.keys(*auth, "oauth") if key in change.kept]
    block = {key: editor.get(*auth, "oauth", key) for key in kept}
    editor.set(auth, {"oauth": block | change.written})


def _declare_target(edited: OperatorFiles, wanted: Declaration, before: Server | None) -> bool:
    """Returns whether `targets` now has the server at its URL."""
    shared, name, entry = edited.shared, wanted.name, ("targets", wanted.name)
    if shared.has(*entry):
        if before and before.endpoint == wanted.url:
            return True
        is_anonymous = newer_targets.provider_of(shared.get(*entry)) == "anonymous"
        reason = newer_targets.why_not_an_endpoint(wanted.url, anonymous=is_anonymous)
        if reason is None and shared.get(*entry, "kind") == "server":
            shared.set((*entry, "endpoint"), str(wanted.url))
            return True
    else:
        new = Server(name, wanted.url, trusted=True)
        server = replace(before, endpoint=wanted.url) if before else new
        reason = newer_targets.why_not_a_target(server)
        if reason is None:
            if not shared.has("version") and not shared.has("targets"):
                shared.set(("version",), Verbatim("1"))
            shared.set(
                entry, newer_targets.target_for(server, installed.helper_path(), edited.home)
            )
            return True
    reason = reason or "it has another kind of target with that name"
    edited.caller.warn(
        f"omnigraph cannot use '{name}' at this URL: {reason}; "
        f"run it through: omnigraph-cred exec --server {shlex.quote(name)} --proxy"
    )
    return False
