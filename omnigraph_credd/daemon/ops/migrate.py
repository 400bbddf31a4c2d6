"""`config migrate`: shows, and on request writes, a legacy file as `version: 1`."""

from __future__ import annotations

import difflib
import itertools
import os
from collections.abc import Callable
from pathlib import Path

import trio

from omnigraph_credd.config import declare, trust
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.edit import Editor
from omnigraph_credd.config.loader import parse_layer
from omnigraph_credd.config.merge import Config, Operator, merge
from omnigraph_credd.config.migrate import Migration
from omnigraph_credd.config.model import KEYED_PREFIXES, variable_suffix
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

    async with loader.editing:
        config = await loader.inspect(caller, request.config)
        config.report.raise_first()
        project = loader.project_path(caller, request.config)
        return await trio.to_thread.run_sync(
            _migrate, call, config, Path(project) if project else None, has_token, request.write
        )


def _migrate(
    call: Call, config: Config, project: Path | None, has_token: Callable[[str], bool], write: bool
) -> Message:
    loader = call.services.loader
    source, target = loader.operator_source(call.caller), loader.operator_path
    operator = declare.operator_editor(source, target)
    editors = {target: operator}
    layer = config.operator.layer
    if project:
        origin = Origin(trust.PROJECT, project)
        # A link could make the diff show, or the write change, a file from somewhere else.
        if project.is_symlink():
            trust.confine(project, origin, call.services.home)
        data = files.require(project, files.read(project))
        layer = parse_layer(trust.PROJECT, project, data)
        editors[project] = Editor(files.decode(project, data), origin)
    file = editors[project or target]
    active = call.caller.variable("OMNIGRAPH_SERVER") or config.operator.settings.defaults.server

    migration = (
        Migration(config, layer, file, operator, has_token, bool(active)) if file.original else None
    )
    changed = {path: editor.text() for path, editor in editors.items() if editor.changed}

    # Nothing is offered that would not load.
    result = Operator.of(
        parse_layer("operator", target, changed.get(target, operator.original).encode())
    )
    migrated = (
        parse_layer(trust.PROJECT, project, changed.get(project, file.original).encode())
        if project
        else None
    )
    merge(result, None, migrated).report.raise_first()

    backups = []
    if write and migration and changed:
        trust.check_migration(bool(project and operator.changed), call.caller.agent_mode)
        backups = _write(changed)
        if target in changed:
            declare.note_fallback(source, target, call.caller)
    return {
        "diff": "".join(
            _diff(path, editors[path].original, text) for path, text in changed.items()
        ),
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


def _write(changed: dict[Path, str]) -> list[str]:
    """The operator's file goes first, so the project never names a server that is not there."""
    backups, drafts = [], []
    try:
        for path, text in changed.items():
            drafts.append(files.Draft(path, text.encode(), files.mode_of(path)))
            if (old := files.read(path)) is not None:
                names = (f"{path}.bak{n or ''}" for n in itertools.count())
                backups.append(next(name for name in names if not os.path.lexists(name)))
                files.write(Path(backups[-1]), old, files.mode_of(path))
        for draft in drafts:
            draft.commit()
    finally:
        for draft in drafts:
            draft.discard()
    return backups
