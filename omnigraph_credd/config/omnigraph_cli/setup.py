"""`setup omnigraph` takes a home to the newer form, and `--remove` takes it back.

`convert` has the edits of the way there. The way back is here, and keeps whatever was added since.
"""

from __future__ import annotations

import contextlib
import itertools

import trio

from omnigraph_credd.config import document, newer, newer_targets
from omnigraph_credd.config.dialect import URL_SPELLINGS
from omnigraph_credd.config.edit import Editor, Verbatim
from omnigraph_credd.config.loader import Loader, parse_layer
from omnigraph_credd.config.omnigraph_cli import installed
from omnigraph_credd.config.omnigraph_cli.convert import Conversion
from omnigraph_credd.config.operator_files import (
    OperatorFiles,
    backups_of,
    move,
    write_with_backups,
)
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import SetupOmnigraph, SetupOmnigraphReply

# What releases before 0.14 read from the file.
_OLDER_SECTIONS = ("profiles", "clusters", "operator")
_OLDER_DEFAULTS = (
    "server",
    "store",
    "default_graph",
    "table_max_column_width",
    "table_cell_layout",
)
_OLDER_ALIAS_KEYS = ("server", "graph", "query", "args", "params", "format")


async def run(loader: Loader, request: SetupOmnigraph, caller: Caller) -> SetupOmnigraphReply:
    remove = request.remove
    if remove and request.only_if_set_up:
        if not await trio.to_thread.run_sync(_is_set_up, loader, caller):
            return {"targets": [], "left": {}, "written": [], "backups": []}
    release = await installed.installed_release(caller)

    def edit() -> tuple[SetupOmnigraphReply, bool]:
        """Blocks. Returns the reply, and whether `config.yaml` now has the newer form."""
        files = OperatorFiles(loader, caller)
        conversion = None
        if remove:
            _revert(files, has_older_release=release is not None and not release.reads_targets)
        else:
            conversion = Conversion(files, installed.helper_path())
            _check_own_file_takes_them(files)
        return _write(files, conversion)

    async with loader.editing(with_omnigraph=True):
        reply, is_newer_form = await trio.to_thread.run_sync(edit)
    if release and reply["written"] and release.reads_targets != is_newer_form:
        undo = "" if remove else " --remove"
        caller.warn(
            f"the installed omnigraph is {release}, which cannot read this form of config.yaml; "
            f"to go back, run: omnigraph-cred setup omnigraph{undo}"
        )
    return reply


def _is_set_up(loader: Loader, caller: Caller) -> bool:
    """Whether the newer form is our doing. If no server could be a target, only a backup tells."""
    files = OperatorFiles(loader, caller)
    if any(_helper_of(files.shared, name) for name in files.shared.keys("targets")):
        return True
    return bool(_backups_in_older_form(files))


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


def _write(files: OperatorFiles, conversion: Conversion | None) -> tuple[SetupOmnigraphReply, bool]:
    changed = files.changes()
    files.check_meaning_is_kept()
    is_newer_form = files.operator_after().layer.targets is not None
    if is_newer_form:
        # The file that gains keys goes first, so that a crash in between loses none.
        changed = dict(reversed(changed.items()))
    backups = write_with_backups(changed, {files.shared_path: files.source})
    files.note_fallback()
    reply: SetupOmnigraphReply = {
        "targets": conversion.helped if conversion else [],
        "left": conversion.left if conversion else {},
        "written": list(map(str, changed)),
        "backups": backups,
    }
    return reply, is_newer_form


def _revert(files: OperatorFiles, *, has_older_release: bool) -> None:
    """Blocks, to read the backups."""
    shared = files.shared
    if not shared.has("targets"):
        return
    older_texts = _backups_in_older_form(files)
    if _restore(files, older_texts):
        return
    ours = [name for name in shared.keys("targets") if _helper_of(shared, name)]
    others = [name for name in shared.keys("targets") if name not in ours]
    # A file that `omnigraph` 0.14 wrote to, or started with, has to stay one that it can read.
    goes_back = (
        (bool(older_texts) or has_older_release)
        and not shared.get("profiles")
        and all(
            newer_targets.provider_of(shared.get("targets", name)) == "anonymous" for name in others
        )
    )
    _take_targets(files, ours + others if goes_back else ours)
    if goes_back:
        _write_older_form(shared, files.own)


def _helper_of(shared: Editor, name: str) -> str | None:
    return newer_targets.our_helper_in(shared.get("targets", name))


def _backups_in_older_form(files: OperatorFiles) -> list[str]:
    texts = []
    for text in backups_of(files.shared_path):
        with contextlib.suppress(CredError):
            if not newer.is_newer_form(document.parse(text, files.shared.origin)):
                texts.append(text)
    return texts


def _restore(files: OperatorFiles, older_texts: list[str]) -> bool:
    """If converting a backup gives the files as they are, nothing has changed since."""
    shared, own = files.shared, files.own
    helper = next(filter(None, (_helper_of(shared, name) for name in shared.keys("targets"))), "")
    own_texts = ["", own.original, *backups_of(files.own_path)]
    for shared_text, own_text in itertools.product(older_texts, own_texts):
        with contextlib.suppress(CredError):
            converted = files.with_texts(shared_text, own_text)
            Conversion(converted, helper)
            if converted.texts() == (shared.original, own.original):
                shared.replace_text(shared_text)
                own.replace_text(own_text)
                return True
    return False


def _take_targets(files: OperatorFiles, names: list[str]) -> None:
    """Moves these targets to `credd.yaml`, as servers, with all that refers to them."""
    shared, own = files.shared, files.own
    for name in names:
        target, server = ("targets", name), ("servers", name)
        authority = (*target, "transport", "tls", "ca")
        if not own.has(*server, "endpoint"):
            move(shared, own, (*target, "endpoint"), (*server, "url"))
        move(shared, own, (*target, "default_graph"), (*server, "default_graph"))
        move(shared, own, (*authority, "file"), (*server, "ca_file"))
        if shared.get(*authority, "mode") == "replace" and not own.has(*server, "ca_only"):
            own.set((*server, "ca_only"), Verbatim("true"))
        is_anonymous = newer_targets.provider_of(shared.get(*target)) == "anonymous"
        if is_anonymous and not own.has(*server, "auth"):
            own.set((*server, "auth"), {"none": {}})
        shared.remove(*target)
    if shared.get("defaults", "target") in names:
        move(shared, own, ("defaults", "target"), ("defaults", "server"))
    for alias in shared.keys("aliases"):
        entry = ("aliases", alias)
        if shared.get(*entry, "target") in names:
            move(shared, own, (*entry, "target"), (*entry, "server"))
            move(shared, own, entry)
    for section in ("defaults", "aliases"):
        if not shared.get(section):
            shared.remove(section)


def _write_older_form(shared: Editor, own: Editor) -> None:
    shared.remove("targets")
    shared.remove("version")  # The older releases would warn of it on every command.
    for name in own.keys("servers"):
        for spelling in URL_SPELLINGS:
            move(own, shared, ("servers", name, spelling), ("servers", name, "url"))
    for key in _OLDER_DEFAULTS:
        move(own, shared, ("defaults", key))
    for section in _OLDER_SECTIONS:
        move(own, shared, (section,))
    for name in own.keys("aliases"):
        entry = ("aliases", name)
        if own.has(*entry, "server") and set(own.keys(*entry)) <= set(_OLDER_ALIAS_KEYS):
            move(own, shared, entry)
    for name in own.keys("servers"):
        if not own.get("servers", name):
            own.remove("servers", name)
    for section in own.keys():  # noqa: SIM118
        if not own.get(section):
            own.remove(section)
    if own.keys() == ["version"] and "#" not in own.original:
        own.replace_text("")
