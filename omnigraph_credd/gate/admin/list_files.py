"""The files that say who may come in, opened for editing. All of this blocks.

A gate or a server may read one at any moment, as another user. So each is replaced whole, and keeps
its owner, its group and its mode.
"""

from __future__ import annotations

import abc
import contextlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.gate.identity import token_list
from omnigraph_credd.gate.identity.actor_list import ActorList, actor_on
from omnigraph_credd.gate.identity.token_list import Overlap
from omnigraph_credd.host import files


class EditedList(abc.ABC):
    def __init__(self, path: Path) -> None:
        files.wait_for_writer(path)
        self.path = path
        self.has_changed = False

    @abc.abstractmethod
    def text(self) -> str: ...


class TokenFile(EditedList):
    def __init__(self, path: Path, *, may_be_missing: bool = False) -> None:
        super().__init__(path)
        is_new = may_be_missing and files.stamp(path) is None
        self.entries = {} if is_new else token_list.parse(files.read_text(path), str(path))

    @property
    def actors(self) -> list[str]:
        return [name for name in self.entries if Overlap.named(name) is None]

    @property
    def overlaps(self) -> list[Overlap]:
        return list(filter(None, map(Overlap.named, self.entries)))

    def put(self, actor: str, token: Secret, *, overlap_until: int | None = None) -> None:
        """Without `overlap_until`, every earlier token of the actor's ends now."""
        if overlap_until is None:
            self.drop_overlaps(lambda overlap: overlap.actor == actor)
        else:
            while str(Overlap(actor, overlap_until)) in self.entries:
                overlap_until += 1
            self.entries[str(Overlap(actor, overlap_until))] = self.entries[actor]
        self.entries[actor] = token
        self.has_changed = True

    def remove(self, actor: str) -> None:
        del self.entries[actor]
        self.drop_overlaps(lambda overlap: overlap.actor == actor)
        self.has_changed = True

    def drop_overlaps(self, is_over: Callable[[Overlap], bool]) -> None:
        for overlap in filter(is_over, self.overlaps):
            del self.entries[str(overlap)]

    def text(self) -> str:
        tokens = {name: token.reveal() for name, token in self.entries.items()}
        return json.dumps(tokens, indent=2, ensure_ascii=False) + "\n"


class NameFile(EditedList):
    """Its comments and its order are kept."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._text = files.read_text(path)

    @property
    def listed(self) -> ActorList:
        return ActorList.parse(self._text)

    def add(self, actor: str) -> None:
        line_end = "\r\n" if "\r\n" in self._text else "\n"
        is_mid_line = self._text and not self._text.endswith("\n")
        self._text += f"{line_end if is_mid_line else ''}{actor}{line_end}"
        self.has_changed = True

    def remove(self, actor: str) -> None:
        lines = self._text.splitlines(keepends=True)
        self._text = "".join(line for line in lines if actor_on(line) != actor)
        self.has_changed = True

    def text(self) -> str:
        return self._text


def save(lists: Iterable[EditedList]) -> None:
    """In their order. None is replaced until the new text of each is on the disk."""
    with contextlib.ExitStack() as stack:
        drafts = []
        for edited in dict.fromkeys(each for each in lists if each.has_changed):
            path, data = edited.path, edited.text().encode()
            draft = files.Draft(path, data, files.mode_of(path), files.owner_of(path))
            drafts.append(stack.enter_context(draft))
        for draft in drafts:
            draft.commit()
