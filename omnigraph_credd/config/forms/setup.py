"""`setup omnigraph` and its `--remove`: edits, checks, and writes the two files."""

from __future__ import annotations

import trio

from omnigraph_credd.config.forms import installed
from omnigraph_credd.config.forms.convert import Conversion
from omnigraph_credd.config.forms.revert import revert, was_converted
from omnigraph_credd.config.loader import Loader, parse_layer
from omnigraph_credd.config.operator_files import OperatorFiles, write_with_backups
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import SetupOmnigraph, SetupOmnigraphReply


async def run(loader: Loader, request: SetupOmnigraph, caller: Caller) -> SetupOmnigraphReply:
    remove = request.remove
    if remove and request.only_if_set_up:
        if not await trio.to_thread.run_sync(_is_set_up, loader, caller):
            return {"targets": [], "left": {}, "written": [], "backups": []}
    release = await installed.installed_release(caller)

    def edit() -> tuple[SetupOmnigraphReply, bool]:
        """Blocks. Returns the reply, and whether `config.yaml` now has the newer form."""
        files = OperatorFiles(loader.home, loader.operator_source(caller))
        conversion = None
        if remove:
            revert(files, has_older_release=release is not None and not release.reads_targets)
        else:
            conversion = Conversion(files, installed.helper_path())
            _check_own_file_takes_them(files)
        return _write(files, conversion, caller)

    async with loader.editing(with_stock=True):
        reply, is_newer_form = await trio.to_thread.run_sync(edit)
    if release and reply["written"] and release.reads_targets != is_newer_form:
        undo = "" if remove else " --remove"
        caller.warn(
            f"the installed omnigraph is {release}, which cannot read this form of config.yaml; "
            f"to go back, run: omnigraph-cred setup omnigraph{undo}"
        )
    return reply


def _is_set_up(loader: Loader, caller: Caller) -> bool:
    return was_converted(OperatorFiles(loader.home, loader.operator_source(caller)))


def _check_own_file_takes_them(files: OperatorFiles) -> None:
    """A `credd.yaml` of version 1 refuses some keys that a `config.yaml` with no version allows."""
    moved = parse_layer("operator", files.own_path, files.texts()[1].encode())
    for error in moved.report.errors:
        # The error's line is one of a text that will not be written.
        problem = error.message.removeprefix(str(files.own_path)).partition(": ")[2]
        raise CredError(
            "bad_config",
            f"a key of {files.source} cannot move to {files.own_path}: {problem}",
            "remove that key, or run: omnigraph-cred config migrate --write",
        )


def _write(
    files: OperatorFiles, conversion: Conversion | None, caller: Caller
) -> tuple[SetupOmnigraphReply, bool]:
    changed = files.changes()
    files.check_meaning_is_kept()
    is_newer_form = files.operator_after().layer.targets is not None
    if is_newer_form:
        # The file that gains keys goes first, so that a crash in between loses none.
        changed = dict(reversed(changed.items()))
    backups = write_with_backups(changed, {files.stock_path: files.source})
    files.note_fallback(caller)
    reply: SetupOmnigraphReply = {
        "targets": conversion.helped if conversion else [],
        "left": conversion.left if conversion else {},
        "written": list(map(str, changed)),
        "backups": backups,
    }
    return reply, is_newer_form
