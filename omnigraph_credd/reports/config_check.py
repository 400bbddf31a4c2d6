"""`config check`: every problem of every layer, also those that would show only on use."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.document import Key, Origin
from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import Alias
from omnigraph_credd.config.omnigraph_cli import refusals
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.core import trust
from omnigraph_credd.core.endpoint import is_url
from omnigraph_credd.gate.policy.from_config import read_policy
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import checks, from_flags, queries
from omnigraph_credd.resolve.model import TargetFlags
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import ConfigCheckReply

_NOT_CODE = re.compile(r'//[^\n]*|/\*.*?(?:\*/|$)|"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_DECLARATION = re.compile(r"\bquery\s*(\w{1,128})\s*\(")


async def check(loader: Loader, named_file: str | None, caller: Caller) -> ConfigCheckReply:
    config = await loader.inspect(caller, named_file)
    shared_file = loader.operator_source(caller)
    paths = (
        shared_file,
        loader.own_path,
        loader.state_path,
        loader.project_path(caller, named_file),
    )

    def look() -> ConfigCheckReply:
        errors = (
            *config.report.errors,
            *_undeclared_servers(config),
            *_unknown_graphs(config),
            *_forbidden_files(config, loader.home),
            *_forbidden_variables(config),
        )
        notes = (*config.report.warnings, *_notes(config, shared_file, loader.home))
        return {
            "files": [str(path) for path in paths if path and files.stamp(path)],
            "errors": [error.as_dict() for error in errors],
            "notes": list(dict.fromkeys(notes)),
        }

    return await trio.to_thread.run_sync(look)


def _undeclared_servers(config: Config) -> Iterator[CredError]:
    settings = config.settings
    holders: list[Key] = [
        ("defaults",),
        *(("graphs", name) for name in settings.graphs),
        *(("aliases", name) for name in settings.aliases),
        *(("profiles", name) for name in settings.profiles),
    ]
    for key in holders:
        node = config.tree.find(*key, "server")
        if node is None or not isinstance(node.value, str):
            continue
        name = node.value
        if not (is_url(name) or config.server(name) or name in config.operator.targets.foreign):
            hint = "declare it with: omnigraph-cred login NAME --url URL"
            yield node.origin.error("this server is not declared", hint)


def _unknown_graphs(config: Config) -> Iterator[CredError]:
    aliases = config.settings.aliases
    holders: list[Key] = [("defaults",)]
    holders += [("aliases", name) for name, alias in aliases.items() if not alias.server]
    for key in holders:
        node = config.tree.find(*key, "graph")
        if node is None or not isinstance(node.value, str):
            continue
        try:
            from_flags.graph_for(config, TargetFlags(graph=node.value), Caller())
        except CredError as error:
            # An entry that is there but invalid has an error of its own.
            if error.code == "unknown_graph" and not config.tree.find("graphs", node.value):
                yield node.origin.error("there is no such graph", error.hint)


def _forbidden_files(config: Config, home: Path) -> Iterator[CredError]:
    settings = config.settings
    named = [(root, settings.query.origin) for root in settings.query.roots]
    named += [(alias.path, alias.origin) for alias in settings.aliases.values() if alias.file]
    if settings.auth.env_file:
        named.append((settings.auth.env_file, settings.auth.origin))
    for path, origin in named:
        try:
            checkout.confine(path, origin, home)
        except CredError as error:
            yield error


def _forbidden_variables(config: Config) -> Iterator[CredError]:
    for graph in config.settings.graphs.values():
        if graph.uri and graph.bearer_token_env and not config.operator.servers.match(graph.uri):
            try:
                trust.check_graphs_variable(
                    checks.legacy_graph(graph, config), another_is_active=False
                )
            except CredError as error:
                yield error


def _notes(config: Config, shared_file: Path, home: Path) -> Iterator[str]:
    """What loads, but would fail when it is used, or in `omnigraph`.

    None of it is an error: a file may be missing only on this machine.
    """
    for profile in config.settings.profiles.values():
        if profile.problem:
            yield profile.problem.message
    # A file that cannot be read at all has its error in the report.
    with contextlib.suppress(CredError):
        yield from refusals.notes(shared_file)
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
            if isinstance(node.value, Path):
                with contextlib.suppress(CredError):
                    checkout.confine(node.value, node.origin, home)
                    if not os.path.exists(node.value):
                        yield node.origin.say(f"{node.value} does not exist")


def _about_served_graphs(config: Config) -> Iterator[str]:
    graphs, node = config.settings.graphs, config.tree.find("serve", "graphs")
    serve = config.settings.serve
    for name in serve.graphs:
        assert node is not None
        if name in serve.policies:
            continue
        if name not in graphs and config.settings.describes_graphs:
            yield node.origin.say(f"there is no graph '{name}' (graphs: {listing(graphs)})")
        elif name in graphs and not graphs[name].storage:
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
            graph.variable
            for graph in config.settings.graphs.values()
            if graph.uri and config.env_file_of(graph) == auth
        }
        use = f"it is read only for {listing(variables)}" if variables else "no graph here reads it"
        yield auth.origin.say(
            f"env_file is deprecated, as it keeps tokens in plain text, and {use}; "
            "store them with: omnigraph-cred login URL"
        )
