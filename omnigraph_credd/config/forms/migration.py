"""`config migrate`: shows, and on request writes, a legacy file as `version: 1`."""

from __future__ import annotations

import difflib
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.dialect import Layer
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.edit import Editor
from omnigraph_credd.config.forms.installed import wants_newer_form
from omnigraph_credd.config.loader import Loader, parse_layer
from omnigraph_credd.config.merge import Config, merge
from omnigraph_credd.config.migrate import Migration
from omnigraph_credd.config.model import KEYED_PREFIXES, variable_suffix
from omnigraph_credd.config.operator_files import OperatorFiles, write_with_backups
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
        job = _Job(loader, config, Path(named) if named else None, logins, newer_form, caller)
        return await trio.to_thread.run_sync(job.run, request.write)


@dataclass(frozen=True, slots=True)
class _Job:
    """All of this blocks."""

    loader: Loader
    config: Config
    project: Path | None
    logins: Container[str]
    newer_form: bool
    caller: Caller

    def run(self, write: bool) -> ConfigMigrateReply:
        config, project, caller = self.config, self.project, self.caller
        home_files = OperatorFiles(self.loader.home, self.loader.operator_source(caller))
        layer, file, operator = self._open(home_files)
        active = caller.variable("OMNIGRAPH_SERVER") or config.operator.settings.defaults.server
        migration = None
        if file.original:
            migration = Migration(config, layer, file, operator, self._has_token, bool(active))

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
            home_files.note_fallback(caller)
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
        variables = (prefix + variable_suffix(name) for prefix in KEYED_PREFIXES)
        return name in self.logins or any(map(self.caller.variable, variables))


def _diff(path: Path, before: str, after: str) -> str:
    lines = difflib.unified_diff(
        before.splitlines(), after.splitlines(), str(path), str(path), lineterm=""
    )
    return "".join(line + "\n" for line in lines)
