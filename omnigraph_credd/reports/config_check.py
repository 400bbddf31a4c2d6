"""`config check`: every problem of every layer, also those that would show only on use."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.document import Key
from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.merge import Config
from omnigraph_credd.core import trust
from omnigraph_credd.core.endpoint import is_url
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.reports import config_notes
from omnigraph_credd.resolve import checks, from_flags
from omnigraph_credd.resolve.model import TargetFlags
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import ConfigCheckReply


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
        notes = (*config.report.warnings, *config_notes.notes(config, shared_file, loader.home))
        return {
            "files": [str(path) for path in paths if path and files.stamp(path)],
            "errors": [error.as_dict() for error in errors],
            "notes": list(dict.fromkeys(notes)),
        }

    return await trio.to_thread.run_sync(look)


def _undeclared_servers(config: Config) -> Iterator[CredError]:
    settings, form = config.settings, config.operator.layer.targets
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
        if not (is_url(name) or config.server(name) or (form and name in form.foreign)):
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
