"""`config migrate`: shows, and on request writes, a legacy file as `version: 1`."""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path, PurePath

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.dialect import Layer
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.edit import Editor, Verbatim
from omnigraph_credd.config.loader import Loader, parse_layer
from omnigraph_credd.config.merge import Config, merge
from omnigraph_credd.config.model import GraphEntry, keyed_variables, variable_suffix
from omnigraph_credd.config.omnigraph_cli.installed import wants_newer_form
from omnigraph_credd.config.operator_files import OperatorFiles, write_with_backups
from omnigraph_credd.config.scalars import as_written
from omnigraph_credd.core.endpoint import Endpoint, is_segment
from omnigraph_credd.core.trust import BEARER_VARIABLE
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.messages import ConfigMigrate, ConfigMigrateReply


async def migrate(
    loader: Loader, request: ConfigMigrate, logins: Container[str], caller: Caller
) -> ConfigMigrateReply:
    """`logins` has the names under which a token is stored."""
    operator = (await loader.inspect(caller, request.config)).operator
    newer_form = await wants_newer_form(operator, caller)
    async with loader.editing(with_omnigraph=False):
        config = await loader.inspect(caller, request.config)
        config.report.raise_first()
        named = loader.project_path(caller, request.config)
        project = Path(named) if named else None
        migration = _FileMigration(loader, config, project, logins, newer_form, caller)
        return await trio.to_thread.run_sync(migration.run, request.write)


@dataclass(frozen=True, slots=True)
class _FileMigration:
    """All of this blocks."""

    loader: Loader
    config: Config
    project: Path | None
    logins: Container[str]
    newer_form: bool
    caller: Caller

    def run(self, write: bool) -> ConfigMigrateReply:
        config, project, caller = self.config, self.project, self.caller
        home_files = OperatorFiles(self.loader, caller)
        layer, file, operator = self._open(home_files)
        active = caller.variable("OMNIGRAPH_SERVER") or config.operator.settings.defaults.server
        migration = None
        if file.original:
            migration = _Migration(config, layer, file, operator, self._has_token, bool(active))

        # The operator's file goes first, so the project never names a server that is not there.
        changed = home_files.changes()
        originals = {
            home_files.shared_path: home_files.shared.original,
            home_files.own_path: home_files.own.original,
        }
        if project and file.changed:
            changed[project] = file.text()
            originals[project] = file.original

        # Nothing is offered that would not load.
        migrated = parse_layer(checkout.PROJECT, project, file.text().encode()) if project else None
        merge(home_files.operator_after(), None, migrated).report.raise_first()

        backups = []
        if write and changed:
            checkout.check_migration(bool(project and operator.changed), caller.agent_mode)
            backups = write_with_backups(changed, {})
            home_files.note_fallback()
        return {
            "diff": "".join(_diff(path, originals[path], text) for path, text in changed.items()),
            "trusts": migration.trusted if migration else [],
            "not_carried_over": migration.left if migration else [],
            "written": [str(path) for path in changed] if write else [],
            "backups": backups,
        }

    def _open(self, home_files: OperatorFiles) -> tuple[Layer, Editor, Editor]:
        """The legacy file, read and opened for editing, and the file that takes its servers."""
        # What a migration adds to the operator config are keys that the newer form refuses.
        operator = home_files.own if self.newer_form else home_files.shared
        project = self.project
        if project:
            origin = Origin(checkout.PROJECT, project)
            # A link could make the diff show, or the write change, a file from somewhere else.
            if project.is_symlink():
                checkout.confine(project, origin, self.loader.home)
            data = files.require(project, files.read(project))
            file = Editor(files.decode(project, data), origin)
            return parse_layer(checkout.PROJECT, project, data), file, operator
        layer, own = self.config.operator.layer, home_files.own
        if own.original and (layer.is_blank or layer.targets or not layer.legacy):
            # `config.yaml` has nothing to migrate, but `setup omnigraph` may have moved older keys.
            return parse_layer("operator", home_files.own_path, own.original.encode()), own, own
        return layer, home_files.shared, operator

    def _has_token(self, name: str) -> bool:
        return name in self.logins or any(map(self.caller.variable, keyed_variables(name)))


def _diff(path: Path, before: str, after: str) -> str:
    lines = difflib.unified_diff(
        before.splitlines(), after.splitlines(), str(path), str(path), lineterm=""
    )
    return "".join(line + "\n" for line in lines)


class _Migration:
    """The edits, with no I/O.

    `file` is the legacy file and `operator` the operator's; they may be one editor.

    `has_token` tells whether a name has a stored token or a variable. A new server never takes
    such a name, since `omnigraph` would send that token to it.
    """

    def __init__(
        self,
        config: Config,
        layer: Layer,
        file: Editor,
        operator: Editor,
        has_token: Callable[[str], bool],
        has_active_server: bool,
    ) -> None:
        self._config = config
        self._file = file
        self._operator = operator
        self._has_token = has_token
        self._has_active_server = has_active_server
        self._made: dict[tuple[Endpoint, str], str] = {}
        self.left: list[str] = []
        """What could not be carried over."""
        self.trusted: list[str] = []
        """What the operator's file newly trusts."""
        if layer.legacy and layer.targets is None:
            self._run(layer)

    def _run(self, layer: Layer) -> None:
        for key in layer.report.unknown:
            self._drop(key, "it is not a known key")
        self._drop(("project",), "nothing reads it")
        self._drop(("auth",), "log in, or export the variable, instead of using a dotenv file")
        self._defaults()
        self._serve()
        if self._file is not self._operator:
            self._untrusted()
        for name in self._file.keys("graphs"):
            self._graph(name)
        self._top_level()
        self._aliases()
        self._file.set(("version",), Verbatim("1"))

    def _drop(self, key: tuple[str, ...], why: str) -> None:
        if self._file.get(*key):
            self.left.append(f"{'.'.join(key)}: {why}")
        self._file.remove(*key)

    def _fold(self, old: str, new: str) -> None:
        file = self._file
        if not file.get(new) and file.get(old):
            file.remove(new)
            file.rename((old,), new)
        for key, value in (file.get(old) or {}).items():
            file.set((new, key), value)
        file.remove(old)

    def _defaults(self) -> None:
        file, operator = self._file, self._operator
        actor = file.get("cli", "actor")
        file.remove("cli", "actor")
        if file is not operator:
            for section in ("operator", "defaults"):
                self._drop((section, "actor"), "a project file cannot set the actor")
        if actor:
            section = "defaults" if operator.get("defaults", "actor") else "operator"
            if file is not operator and operator.get(section, "actor") not in (None, actor):
                self.left.append("cli.actor: the operator config already names another actor")
            else:
                operator.set((section, "actor"), actor)
        # `cli` wins over `defaults` however either spells a key.
        for spellings in (("output", "output_format"), ("graph", "default_graph")):
            if any(file.get("cli", key) for key in spellings):
                for key in spellings:
                    file.remove("defaults", key)
        self._fold("cli", "defaults")

    def _serve(self) -> None:
        graph = self._file.get("server", "graph")
        if graph:
            self._file.set(("server", "graphs"), [graph])
        self._file.remove("server", "graph")
        self._fold("server", "serve")

    def _untrusted(self) -> None:
        self._drop(("credentials",), "only the operator config chooses a store")
        self._drop(("presets",), "that belongs in the operator config")
        for name in self._file.keys("servers"):
            if name in self._config.operator.servers.by_name:
                self._drop(("servers", name), "the operator config declares this server")
            for key in ("auth", "ca_file", "ca_only"):
                self._drop(("servers", name, key), "that belongs in the operator config")

    def _graph(self, name: str) -> None:
        file, key = self._file, ("graphs", name)
        graph = self._config.settings.graphs[name]
        if graph.uri is None:
            self._drop((*key, "bearer_token_env"), "only a graph with a URL uses it")
            if file.has(*key, "storage"):
                file.remove(*key, "uri")
            file.rename((*key, "uri"), "storage")
        else:
            endpoint, graph_id = graph.uri.split_graph()
            if graph_id is None:
                self.left.append(
                    f"graphs.{name}: its URL names no graph, so requests now go to /graphs/{name}; "
                    "set graph_id if the server calls it otherwise"
                )
            file.rename((*key, "uri"), "server")
            file.set((*key, "server"), self._server(name, graph, endpoint))
            file.set((*key, "graph_id"), graph_id or name)
            file.remove(*key, "bearer_token_env")
        self._write_out(key, but=("uri", "bearer_token_env"))

    def _write_out(self, key: tuple[str, str], but: tuple[str, ...]) -> None:
        """Version 1 replaces an entry whole, so it has to say what it used to inherit."""
        merged = self._config.tree.find(*key)
        for field, node in merged.entries.items() if merged else ():
            inherits = len({part.origin.layer for part in node.walk()}) > 1
            if field not in but and (inherits or not self._file.has(*key, field)):
                self._file.set((*key, field), node.data(as_written))

    def _server(self, name: str, graph: GraphEntry, endpoint: Endpoint) -> str:
        variable = graph.variable
        operator = self._config.operator
        assert graph.uri is not None
        covering = operator.servers.match(graph.uri)
        same = [server for server in covering if server.endpoint == endpoint]
        if same:
            its_variables = [source.env for source in same[0].sources]
            if graph.bearer_token_env and variable not in its_variables:
                self.left.append(
                    f"graphs.{name}.bearer_token_env: the server '{same[0].name}' has this URL, "
                    "and its own credential is used"
                )
            return same[0].name
        if (endpoint, variable) in self._made:
            return self._made[endpoint, variable]
        server = self._made[endpoint, variable] = self._free_name(name)
        foreign = not checkout.is_trusted(graph.origin) and checkout.owner_of(
            variable, operator.variables
        )
        # The shared variable is the active server's, and a checkout cannot claim it by migrating.
        claimed = variable == BEARER_VARIABLE and self._has_active_server
        if covering or foreign or claimed:
            self._file.set(("servers", server), {"url": str(endpoint)})
            self.left.append(
                f"graphs.{name}: its credential belongs to another server; if you trust this one, "
                f"run: omnigraph-cred login {server} --url {endpoint}"
            )
        else:
            auth = {"bearer": {"token": {"env": variable}}}
            self._operator.set(("servers", server), {"url": str(endpoint), "auth": auth})
            self.trusted.append(
                f"{endpoint} gets the token in {variable}, and no project may name that"
            )
        return server

    def _free_name(self, graph: str) -> str:
        base = variable_suffix(graph).lower()[:120]
        taken = {*self._config.operator.servers.by_suffix, *self._config.project_servers.by_suffix}
        taken |= set(map(variable_suffix, self._made.values()))
        names = itertools.chain([base], (f"{base}_{n}" for n in itertools.count(2)))
        return next(n for n in names if variable_suffix(n) not in taken and not self._has_token(n))

    def _top_level(self) -> None:
        graphs = self._config.settings.graphs
        embedded = [name for name in self._file.keys("graphs") if graphs[name].storage]
        for key in ("policy", "queries"):
            value = self._file.get(key)
            if value and len(embedded) == 1 and not self._file.get("graphs", embedded[0], key):
                self._file.set(("graphs", embedded[0], key), value)
                self._file.remove(key)
            self._drop((key,), f"put it under the graph that it is for, as graphs.<name>.{key}")

    def _aliases(self) -> None:
        sources = set()
        for name in self._file.keys("aliases"):
            alias, key = self._config.settings.aliases[name], ("aliases", name)
            stored = alias.query or alias.name or PurePath(alias.file or "").stem
            if not is_segment(stored):
                self._drop(key, "its query's name is not one URL segment")
                continue
            self._file.set((*key, "query"), stored)
            self._write_out(key, but=("file",))
            if alias.file:
                sources.add(alias.file)
                self._file.remove(*key, "name")
        if sources:
            self.left.append(
                f"the queries in {', '.join(sorted(sources))}: aliases now call them by name, so "
                "they must be stored on the server"
            )
