"""The operator's two files, opened for editing. All of this blocks."""

from __future__ import annotations

import contextlib
import copy
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from omnigraph_credd.config.document import Key, Origin
from omnigraph_credd.config.edit import Editor, Verbatim
from omnigraph_credd.config.loader import OWN_FILE, PLAIN_FILE, Loader, parse_layer
from omnigraph_credd.config.merge import Operator
from omnigraph_credd.config.scalars import as_written
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

_BACKUPS_READ = 5


class OperatorFiles:
    """`shared` edits `config.yaml`, which `omnigraph` reads too, and `own` edits `credd.yaml`."""

    def __init__(self, loader: Loader, caller: Caller) -> None:
        self.caller = caller
        self.home = loader.home
        self.source = loader.operator_source(caller)
        """Where `config.yaml` is read from, which may be the fallback file."""
        self.shared_path = loader.operator_path
        self.own_path = loader.own_path
        self.shared = _editor(self.source)
        self.own = _editor(self.own_path)

    def with_texts(self, shared_text: str, own_text: str) -> OperatorFiles:
        other = copy.copy(self)
        other.shared = Editor(shared_text, self.shared.origin)
        other.own = Editor(own_text, self.own.origin)
        return other

    def texts(self) -> tuple[str, str]:
        """Of `config.yaml` and `credd.yaml`, with the changes made. Empty stands for no file."""
        return self.shared.text(), self._own_text()

    def _own_text(self) -> str:
        if self.own.original or not self.own.changed:
            return self.own.text()
        versioned = Editor(self.own.text(), self.own.origin)
        versioned.set(("version",), Verbatim("1"))
        # Keys that came from a file with no version may be ones that version 1 refuses.
        is_valid = not parse_layer(
            "operator", self.own_path, versioned.text().encode()
        ).report.errors
        return versioned.text() if is_valid else self.own.text()

    def changes(self) -> dict[Path, str]:
        """The new text of each file that has changed, `config.yaml` first."""
        shared_text, own_text = self.texts()
        changed = {}
        if shared_text != self.shared.original:
            self._check_fallback_can_be_copied()
            changed[self.shared_path] = shared_text
        if own_text != self.own.original:
            changed[self.own_path] = own_text
        return changed

    def operator_before(self) -> Operator:
        return self._operator(self.source, self.shared.original, self.own.original)

    def operator_after(self) -> Operator:
        return self._operator(
            self.shared_path if self.shared.changed else self.source, *self.texts()
        )

    def _operator(self, shared_path: Path, shared_text: str, own_text: str) -> Operator:
        operator = Operator.of(
            parse_layer("operator", shared_path, shared_text.encode()),
            parse_layer("operator", self.own_path, own_text.encode()),
        )
        operator.layer.report.raise_first()
        return operator

    def check_meaning_is_kept(self) -> None:
        """For an edit that only moves keys between the files: every token must go as it did."""
        before, after = _meaning(self.operator_before()), _meaning(self.operator_after())
        for key in sorted(before | after):
            if before.get(key) != after.get(key):
                raise CredError(
                    "bad_config",
                    f"this would change what {'.'.join(key)} means, so nothing was written",
                    f"keep that entry in only one of {PLAIN_FILE} and {OWN_FILE}, and try again",
                )

    def _check_fallback_can_be_copied(self) -> None:
        """The fallback file is never written, and a new `config.yaml` would hide it."""
        if self.source == self.shared_path:
            return
        text = self.shared.original
        there, here = (self._operator(path, text, "") for path in (self.source, self.shared_path))
        has_commands = any(source.command for source in there.servers.sources)
        if there.layer.tree.data() != here.layer.tree.data() or has_commands:
            raise CredError(
                "bad_config",
                f"{self.source} is never written, and its paths or commands depend on its folder",
                f"make the change there by hand, or move the file to {self.shared_path}",
            )

    def note_fallback(self) -> None:
        if self.source != self.shared_path and self.shared.changed:
            self.caller.warn(
                f"{self.source} was copied to {self.shared_path}, which is read instead from now on"
            )


def _editor(path: Path) -> Editor:
    return Editor(files.text_or_empty(path), Origin("operator", path))


def _meaning(operator: Operator) -> dict[Key, object]:
    """Each setting by its key. A target may gain a default graph, which moves no token."""
    meaning: dict[Key, object] = {}
    for section, node in operator.layer.tree.entries.items():
        for name, entry in node.entries.items():
            meaning[section, name] = value = entry.data(as_written)
            if section == "servers":
                value.pop("default_graph", None)
                value.setdefault("ca_only", False)
    return meaning


def move(source: Editor, to: Editor, key: Key, new_key: Key | None = None) -> None:
    """Takes a key out of one file and adds it to the other, where what is already there wins."""
    _add(to, new_key or key, source.get(*key))
    source.remove(*key)


def _add(editor: Editor, key: Key, value: object) -> None:
    present = editor.get(*key)
    if present is None and value is not None:
        editor.set(key, value)
    elif isinstance(present, dict) and isinstance(value, dict) and key[-1] != "auth":
        for name, child in value.items():
            _add(editor, (*key, name), child)


def _backup_names(path: Path) -> Iterator[str]:
    return (f"{path}.bak{number or ''}" for number in itertools.count())


def backups_of(path: Path) -> list[str]:
    """The texts of its last few backups, newest first."""
    names = list(itertools.takewhile(os.path.lexists, _backup_names(path)))
    texts = []
    for name in reversed(names[-_BACKUPS_READ:]):
        with contextlib.suppress(CredError):
            texts.append(files.read_text(Path(name)))
    return texts


def write_with_backups(changed: dict[Path, str], read_from: dict[Path, Path]) -> list[str]:
    """Writes the files in their order, and returns the backups' paths. An empty one is removed.

    `read_from` has the place of a file's present content, where that is somewhere else.
    """
    backups = []
    with contextlib.ExitStack() as stack:
        drafts = {}
        for path, text in changed.items():
            files.check_can_write(path)  # So that one file does not change without the other.
            if text or path.is_symlink():
                draft = files.Draft(path, text.encode(), files.mode_of(path))
                drafts[path] = stack.enter_context(draft)
            old = files.read(read_from.get(path, path))
            if old is not None:
                backup = next(name for name in _backup_names(path) if not os.path.lexists(name))
                files.write(Path(backup), old, files.mode_of(path))
                backups.append(backup)
        for path in changed:
            if path in drafts:
                drafts[path].commit()
            else:
                files.remove(path)
    return backups
