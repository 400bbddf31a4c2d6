"""The notes of `config check`: what loads, but would fail when it is used, or in `omnigraph`.

All of this blocks. None of it is an error: a file may be missing only on this machine.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from omnigraph_credd.config import checkout
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.forms import checkup
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Alias
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core.trust import BEARER_VARIABLE
from omnigraph_credd.gate.policy.from_config import read_policy
from omnigraph_credd.host import files
from omnigraph_credd.resolve import queries
from omnigraph_credd.wire.errors import CredError

_NOT_CODE = re.compile(r'//[^\n]*|/\*.*?(?:\*/|$)|"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_DECLARATION = re.compile(r"\bquery\s*(\w{1,128})\s*\(")


def notes(config: Config, shared_file: Path, home: Path) -> Iterator[str]:
    for profile in config.settings.profiles.values():
        if profile.problem:
            yield profile.problem.message
    # A file that cannot be read at all has its error in the report.
    with contextlib.suppress(CredError):
        yield from checkup.notes(shared_file)
    yield from _about_policies(config, home)
    yield from _missing_files(config, home)
    yield from _about_served_graphs(config)
    yield from _about_stored_queries(config, home)
    for alias in config.settings.aliases.values():
        yield from _about_alias(alias, config, home)
    yield from _about_env_files(config)


def _about_policies(config: Config, home: Path) -> Iterator[str]:
    settings = config.settings
    named = [settings.policy, settings.serve.policy, *(g.policy for g in settings.graphs.values())]
    for policy in named:
        if policy and policy.file:
            with contextlib.suppress(CredError):
                checkout.confine(policy.file, policy.origin, home)
                yield from read_policy(policy.file, for_server=True).remarks


def _missing_files(config: Config, home: Path) -> Iterator[str]:
    """Any key whose value is a path: a policy, a query, a certificate, a token's file."""
    for tree in (config.operator.layer.tree, config.tree):
        for node in tree.walk():
            if isinstance(node.value, Path) and _may_be_looked_at(node.value, node.origin, home):
                if not os.path.exists(node.value):
                    yield node.origin.say(f"{node.value} does not exist")


def _may_be_looked_at(path: Path, named_by: Origin, home: Path) -> bool:
    try:
        checkout.confine(path, named_by, home)
    except CredError:
        return False
    return True


def _about_served_graphs(config: Config) -> Iterator[str]:
    graphs, node = config.settings.graphs, config.tree.find("serve", "graphs")
    for name in config.settings.serve.graphs:
        assert node is not None
        if name not in graphs:
            yield node.origin.say(f"there is no graph '{name}' (graphs: {listing(graphs)})")
        elif not graphs[name].storage:
            yield node.origin.say(f"'{name}' is a remote graph, which a gate cannot serve")


def _about_stored_queries(config: Config, home: Path) -> Iterator[str]:
    registries = [config.tree.entries_at("queries")]
    registries += [config.tree.entries_at("graphs", g, "queries") for g in config.settings.graphs]
    for registry in registries:
        for name, entry in registry.items():
            file = entry.find("file")
            if file is None or not isinstance(file.value, Path):
                continue
            # A file that is missing has a note of its own.
            with contextlib.suppress(CredError):
                checkout.confine(file.value, file.origin, home)
                yield from _unless_declared(name, files.read_text(file.value), file.origin)


def _about_alias(alias: Alias, config: Config, home: Path) -> Iterator[str]:
    if alias.file:
        try:
            source = queries.read_source(config, alias.file, alias.path, alias.origin, home)
        except CredError as error:
            if error.code != "untrusted":  # That is among the errors.
                yield alias.origin.say(error.message)
            return
        yield from _unless_declared(alias.name, source, alias.origin)
        return
    # Which queries a remote graph has, only its server knows.
    name = None if alias.server else alias.graph or config.settings.defaults.graph
    graph = config.settings.graphs.get(name or "")
    if graph and graph.storage:
        stored = graph.queries or config.settings.queries
        if alias.query not in stored:
            yield alias.origin.say(
                f"the graph '{name}' has no stored query '{alias.query}' "
                f"(it has: {listing(stored)})"
            )


def _unless_declared(name: str | None, source: str, origin: Origin) -> Iterator[str]:
    declared = set(_DECLARATION.findall(_NOT_CODE.sub(" ", source)))
    if name is not None and name not in declared:
        yield origin.say(f"its file has no query '{name}' (it has: {listing(declared)})")
    elif not declared:
        yield origin.say("its file has no query")


def _about_env_files(config: Config) -> Iterator[str]:
    for auth in (config.operator.settings.auth, config.settings.auth):
        if auth.env_file is None:
            continue
        variables = {
            graph.bearer_token_env or BEARER_VARIABLE
            for graph in config.settings.graphs.values()
            if graph.uri and config.env_file_of(graph) == auth
        }
        use = f"it is read only for {listing(variables)}" if variables else "no graph here reads it"
        yield auth.origin.say(
            f"env_file is deprecated, as it keeps tokens in plain text, and {use}; "
            "store them with: omnigraph-cred login URL"
        )
