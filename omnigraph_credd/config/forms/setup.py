"""`setup omnigraph` and its `--remove`: edits, checks, and writes the two files. Blocks."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from omnigraph_credd.config.forms import installed
from omnigraph_credd.config.forms.convert import Conversion
from omnigraph_credd.config.forms.revert import revert
from omnigraph_credd.config.loader import parse_layer
from omnigraph_credd.config.operator_files import OperatorFiles, write_with_backups
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError


@dataclass(slots=True)
class Outcome:
    is_newer_form: bool
    written: list[str]
    backups: list[str]
    helped: list[str] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)


def convert(home: Path, source: Path, caller: Caller) -> Outcome:
    files = OperatorFiles(home, source)
    conversion = Conversion(files, installed.helper_path())
    _check_own_file_takes_them(files)
    outcome = _write(files, caller)
    outcome.helped, outcome.left = conversion.helped, conversion.left
    return outcome


def undo(release: installed.Release | None, home: Path, source: Path, caller: Caller) -> Outcome:
    files = OperatorFiles(home, source)
    revert(files, has_older_release=release is not None and not release.reads_targets)
    return _write(files, caller)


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


def _write(files: OperatorFiles, caller: Caller) -> Outcome:
    changed = files.changes()
    files.check_meaning_is_kept()
    is_newer_form = files.operator_after().layer.targets is not None
    if is_newer_form:
        # The file that gains keys goes first, so that a crash in between loses none.
        changed = dict(reversed(changed.items()))
    backups = write_with_backups(changed, {files.stock_path: files.source})
    files.note_fallback(caller)
    return Outcome(is_newer_form, list(map(str, changed)), backups)
