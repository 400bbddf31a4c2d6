"""`config migrate`: shows, and on request writes, a legacy file as `version: 1`."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from pathlib import Path

import trio

from omnigraph_credd.config import trust
from omnigraph_credd.config.declare import wants_newer_form
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.edit import Editor
from omnigraph_credd.config.loader import parse_layer
from omnigraph_credd.config.merge import Config, merge
from omnigraph_credd.config.migrate import Migration
from omnigraph_credd.config.model import KEYED_PREFIXES, variable_suffix
from omnigraph_credd.config.operator_files import OperatorFiles, write_with_backups
from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.host import files
from omnigraph_credd.wire.frames import Message


class Migrate(Request):
    write: bool = False


@operation(Migrate)
async def config_migrate(call: Call, request: Migrate) -> Message:
    loader, caller = call.services.loader, call.caller
    stored = await call.services.shelf.places()

    def has_token(name: str) -> bool:
        variables = (prefix + variable_suffix(name) for prefix in KEYED_PREFIXES)
        return name in stored or any(map(caller.variable, variables))

    operator = (await loader.inspect(caller, request.config)).operator
    newer_form = await wants_newer_form(operator, caller)
    async with loader.editing(with_stock=False):
        config = await loader.inspect(caller, request.config)
        config.report.raise_first()
        named = loader.project_path(caller, request.config)
        project = Path(named) if named else None
        return await trio.to_thread.run_sync(
            _migrate, call, config, project, has_token, request.write, newer_form
        )


def _migrate(
    call: Call,
    config: Config,
    project: Path | None,
    has_token: Callable[[str], bool],
    write: bool,
    newer_form: bool,
) -> Message:
    loader = call.services.loader
    home_files = OperatorFiles(loader.home, loader.operator_source(call.caller))
    # What a migration adds to the operator config are keys that the newer form refuses.
    operator = home_files.own if newer_form else home_files.stock
    file, layer = home_files.stock, config.operator.layer
    if (
        not project
        and home_files.own.original
        and (layer.is_blank or layer.targets or not layer.legacy)
    ):
        # `config.yaml` has nothing to migrate, but `setup omnigraph` may have moved older keys.
        file = operator = home_files.own
        layer = parse_layer("operator", home_files.own_path, file.original.encode())
    if project:
        origin = Origin(trust.PROJECT, project)
        # A link could make the diff show, or the write change, a file from somewhere else.
        if project.is_symlink():
            trust.confine(project, origin, call.services.home)
        data = files.require(project, files.read(project))
        layer = parse_layer(trust.PROJECT, project, data)
        file = Editor(files.decode(project, data), origin)
    active = call.caller.variable("OMNIGRAPH_SERVER") or config.operator.settings.defaults.server

    migration = (
        Migration(config, layer, file, operator, has_token, bool(active)) if file.original else None
    )
    # The operator's file goes first, so the project never names a server that is not there.
    changed = home_files.changes()
    originals = {
        home_files.stock_path: home_files.stock.original,
        home_files.own_path: home_files.own.original,
    }
    if project and file.changed:
        changed[project], originals[project] = file.text(), file.original

    # Nothing is offered that would not load.
    migrated = parse_layer(trust.PROJECT, project, file.text().encode()) if project else None
    merge(home_files.operator_after(), None, migrated).report.raise_first()

    backups = []
    if write and changed:
        trust.check_migration(bool(project and operator.changed), call.caller.agent_mode)
        backups = write_with_backups(changed, {})
        home_files.note_fallback(call.caller)
    return {
        "diff": "".join(_diff(path, originals[path], text) for path, text in changed.items()),
        "trusts": migration.trusted if migration else [],
        "not_carried_over": migration.left if migration else [],
        "written": [str(path) for path in changed] if write else [],
        "backups": backups,
    }


def _diff(path: Path, before: str, after: str) -> str:
    lines = difflib.unified_diff(
        before.splitlines(), after.splitlines(), str(path), str(path), lineterm=""
    )
    return "".join(line + "\n" for line in lines)
