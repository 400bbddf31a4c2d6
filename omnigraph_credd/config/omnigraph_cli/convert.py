"""Takes a home to the newer form, as edits to its two files. No I/O.

What we ourselves make of the home must stay the same, and `OperatorFiles` checks that.
"""

from __future__ import annotations

from omnigraph_credd.config import newer, newer_targets
from omnigraph_credd.config.dialect import URL_SPELLINGS
from omnigraph_credd.config.edit import Editor, Verbatim
from omnigraph_credd.config.omnigraph_cli import refusals
from omnigraph_credd.config.operator_files import OperatorFiles, move
from omnigraph_credd.config.servers import Server


class Conversion:
    def __init__(self, files: OperatorFiles, helper: str) -> None:
        self._shared, self._own = files.shared, files.own
        self._home = files.home
        self._helper = helper
        operator = files.operator_before()
        self._settings = operator.settings
        self._was_newer = operator.layer.targets is not None
        self._new: dict[str, Server] = {}
        self.left: dict[str, str] = {}
        """The servers that `omnigraph` cannot reach, each with the reason."""
        for name, server in operator.servers.by_name.items():
            if self._shared.has("targets", name):
                if not newer_targets.has_endpoint(
                    self._shared.get("targets", name), server.endpoint
                ):
                    self.left[name] = "its target has another URL than credd.yaml gives it"
            elif reason := newer_targets.why_not_a_target(server):
                self.left[name] = reason
            else:
                self._new[name] = server

        # These releases take `version` only as a bare number.
        has_quoted_version = not isinstance(self._shared.get("version"), Verbatim | None)
        self._shared.set(("version",), Verbatim("1"))
        self._servers()
        self._share_with_omnigraph()
        self._defaults()
        self._aliases()
        self._other_sections()
        if has_quoted_version or refusals.uses_anchors(self._shared.original):
            self._shared.write_afresh()
        text = self._shared.text()
        quoted = refusals.with_names_quoted(text)
        if quoted != text:
            self._shared.replace_text(quoted)
        self.helped = [
            name
            for name, target in self._shared.get("targets").items()
            if newer_targets.our_helper_in(target) and name not in self.left
        ]
        """The targets that now use our helper."""

    def _servers(self) -> None:
        shared = self._shared
        for name in shared.keys("servers"):
            self._move_server(name)
        if shared.has("targets"):
            shared.remove("servers")
        else:
            shared.rename(("servers",), "targets")
        shared.set(("targets",), shared.get("targets") or {})
        for name, target in shared.get("targets").items():
            # Our command may have been installed somewhere else since.
            if newer_targets.our_helper_in(target):
                command = [self._helper, *target["auth"]["command"][1:]]
                shared.set(("targets", name, "auth", "command"), command)
        for name, server in self._new.items():
            shared.rename(("targets", name, "url"), "endpoint")
            for key, value in newer_targets.target_for(server, self._helper, self._home).items():
                shared.set(("targets", name, key), value)

    def _move_server(self, name: str) -> None:
        """Leaves a future target its URL, with the comments around it, and nothing else."""
        entry, server = ("servers", name), self._new.get(name)
        target = newer_targets.target_for(server, self._helper, self._home) if server else {}
        carried = {
            "auth": newer_targets.provider_of(target) == "anonymous",
            "ca_file": "transport" in target,
            "ca_only": "transport" in target,
            "default_graph": "default_graph" in target,
        }
        has_own_url = any(self._own.has(*entry, key) for key in URL_SPELLINGS)
        for key in self._shared.keys(*entry):
            if key in URL_SPELLINGS and server:
                continue
            if carried.get(key) or (key in URL_SPELLINGS and has_own_url):
                self._shared.remove(*entry, key)
            else:
                move(self._shared, self._own, (*entry, key))
        if server is None:
            self._shared.remove(*entry)
        elif self._own.has(*entry, "auth") and not has_own_url:
            # Or the secret would follow the name, if `omnigraph` gave that to another target.
            self._own.set((*entry, "url"), str(server.endpoint))

    def _share_with_omnigraph(self) -> None:
        """The default and the aliases of a server that was ours alone, and is now a target."""
        shared, own = self._shared, self._own
        has_default = shared.has("defaults", "server") or shared.has("defaults", "target")
        if own.get("defaults", "server") in self._new and not has_default:
            move(own, shared, ("defaults", "server"))
        for name in own.keys("aliases"):
            entry = ("aliases", name)
            is_ours_alone = own.get(*entry, "server") in self._new and not shared.has(*entry)
            if is_ours_alone and self._suits_omnigraph(own, name):
                move(own, shared, entry)

    def _is_target(self, name: object) -> bool:
        return isinstance(name, str) and self._shared.get("targets", name, "kind") == "server"

    def _is_plain_graph(self, graph: object) -> bool:
        """Whether both programs take it for the same graph: to us an entry's name comes first."""
        return newer_targets.is_graph_id(graph) and graph not in self._settings.graphs

    def _defaults(self) -> None:
        shared, defaults = self._shared, self._settings.defaults
        if defaults.server in self._new and self._is_plain_graph(defaults.graph):
            shared.set(("targets", str(defaults.server), "default_graph"), defaults.graph)
        if shared.has("defaults", "target"):
            shared.remove("defaults", "server")
        elif self._is_target(shared.get("defaults", "server")):
            shared.rename(("defaults", "server"), "target")
        for key in shared.keys("defaults"):
            is_shared = key in ("target", "output") and shared.get("defaults", key) is not None
            if key in newer.OUR_DEFAULTS or not (self._was_newer or is_shared):
                move(shared, self._own, ("defaults", key))

    def _aliases(self) -> None:
        shared = self._shared
        for name in shared.keys("aliases"):
            entry = ("aliases", name)
            was_omnigraphs = shared.has(*entry, "target")
            if not was_omnigraphs and not self._suits_omnigraph(shared, name):
                move(shared, self._own, entry)
                continue
            if was_omnigraphs:
                shared.remove(*entry, "server")
            shared.rename((*entry, "server"), "target")
            for key in shared.keys(*entry):
                is_shared = key in ("target", "graph", "query", "params")
                is_empty = shared.get(*entry, key) is None
                if key in newer.OUR_ALIAS_KEYS or is_empty or not (was_omnigraphs or is_shared):
                    move(shared, self._own, (*entry, key))

    def _suits_omnigraph(self, file: Editor, name: str) -> bool:
        """An alias with a branch does not, since `omnigraph` would run it on main."""
        alias, entry = self._settings.aliases.get(name), ("aliases", name)
        return (
            alias is not None
            and newer_targets.is_target_name(name)
            and self._is_target(file.get(*entry, "server"))
            and self._is_plain_graph(file.get(*entry, "graph"))
            and file.has(*entry, "query")
            and not (alias.file or alias.branch)
            and None not in alias.params.values()
        )

    def _other_sections(self) -> None:
        shared = self._shared
        for name in shared.keys("profiles"):
            if not shared.has("profiles", name, "api"):
                move(shared, self._own, ("profiles", name))
        for section in shared.keys():  # noqa: SIM118
            is_omnigraphs = self._was_newer or section in ("version", "targets")
            if section in ("defaults", "aliases", "profiles"):
                if not shared.get(section):
                    shared.remove(section)
            elif section in newer.ALL_OUR_SECTIONS or not is_omnigraphs:
                move(shared, self._own, (section,))
