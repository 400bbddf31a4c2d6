"""`omnigraph-gate init`: a config, two policies and a deny list. No file is ever replaced."""

from __future__ import annotations

import contextlib
import json
import os
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.loader import parse_layer
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.endpoint import read_endpoint
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.http import Network
from omnigraph_credd.methods.oauth import discovery, known
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import GateInit, GateInitReply

_CONFIG = """\
version: 1
serve:
  policy: {{file: server.policy.yaml}}
  # The graphs that are served, each with its policy.
  policies:
{graphs}
  auth:
    mode: hybrid  # People sign in at the issuer, and services have static tokens.
    denied_actors_path: denied.txt
    oidc:
{issuer}
"""
_GROUPS = """\
version: 1
# Whoever the identity provider puts into a group of one of these names is in that group.
# List a service under its actor's name, as in `writers: [ci]`.
groups:
  readers: []
  writers: []
  maintainers: []
"""
_READ = "actions: [read, export, invoke_query]"
_BRANCHES = "actions: [branch_create, branch_delete, branch_merge]"
_RULES = {
    "readers-read": [_READ],
    "writers-read": [_READ],
    "writers-change-branches": ["actions: [change]", "branch_scope: unprotected"],
    "writers-manage-branches": [_BRANCHES, "target_branch_scope: unprotected"],
    "maintainers-read": [_READ],
    "maintainers-change-anything": ["actions: [change, schema_apply, commit_publish, commit_drop]"],
    "maintainers-manage-branches": [_BRANCHES],
}
_SERVER_RULES = {
    f"{group}-list-graphs": ["actions: [graph_list]"]
    for group in ("readers", "writers", "maintainers")
}
_DENY_LIST = "# The actors who are shut out, whatever tokens they hold. One on each line.\n"


async def write(request: GateInit, caller: Caller) -> GateInitReply:
    folder = caller.path(request.folder)
    ca_file = caller.path(request.ca_file) if request.ca_file else None
    read_endpoint(request.issuer, "--issuer")
    metadata = await discovery.discover(request.issuer.strip(), Network.of(caller, ca_file))
    row = known.row_for(metadata.issuer, metadata)
    actor_claim = request.actor_claim or row.actor_claim
    groups_claim = request.groups_claim or row.groups_claim
    issuer = {
        "issuer": metadata.issuer,  # As its tokens spell it.
        "audience": request.audience,
        "client_id": request.client_id,
        "actor_claim": actor_claim,
        "actor_prefix": "sso:",
        "groups_claim": groups_claim,
        "ca_file": str(ca_file) if ca_file else None,
    }
    config = _config_text(request.graphs, issuer)
    parse_layer(checkout.PROJECT, folder / "omnigraph.yaml", config.encode()).report.raise_first()
    texts = {
        folder / "policy.yaml": f"{_GROUPS}protected_branches: [main]\n{_rules_text(_RULES)}",
        folder / "server.policy.yaml": _GROUPS + _rules_text(_SERVER_RULES),
        folder / "denied.txt": _DENY_LIST,
        folder / "omnigraph.yaml": config,
    }
    await trio.to_thread.run_sync(_write_new, texts)
    written = sorted(map(str, texts))
    return {"written": written, "actor_claim": actor_claim, "groups_claim": groups_claim}


def _config_text(graphs: tuple[str, ...], issuer: dict[str, str | None]) -> str:
    """A string in JSON is a string in YAML, whatever it holds."""

    def quoted(text: str) -> str:
        return json.dumps(text, ensure_ascii=not text.isprintable())

    return _CONFIG.format(
        graphs="\n".join(f"    {quoted(g)}: {{file: policy.yaml}}" for g in sorted(set(graphs))),
        issuer="\n".join(f"      {key}: {quoted(text)}" for key, text in issuer.items() if text),
    )


def _rules_text(rules: dict[str, list[str]]) -> str:
    """A rule's id begins with the name of its group."""
    lines = ["rules:"]
    for name, allowed in rules.items():
        actors = f"actors: {{group: {name.partition('-')[0]}}}"
        lines += [f"  - id: {name}", "    allow:", *(f"      {key}" for key in (actors, *allowed))]
    return "\n".join(lines) + "\n"


def _write_new(texts: dict[Path, str]) -> None:
    there = [str(path) for path in texts if os.path.lexists(path)]
    if there:
        message = f"nothing was written, since that would replace {listing(there)}"
        raise CredError("usage", message, "move that away, or name another folder with --dir")
    with contextlib.ExitStack() as stack:
        # They hold no secret, and the gate may run as another user.
        drafts = [
            stack.enter_context(files.Draft(path, text.encode(), 0o644))
            for path, text in texts.items()
        ]
        for draft in drafts:
            draft.commit()
