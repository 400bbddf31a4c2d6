"""A change to the user's config that takes effect together with a change to the stores."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, replace

import trio

from omnigraph_credd.config.loader import Loader
from omnigraph_credd.config.operator_files import OperatorFiles
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller


@dataclass(frozen=True, slots=True)
class ConfigChange:
    loader: Loader
    caller: Caller
    edit: Callable[[OperatorFiles], None]
    """Runs in a thread, and more than once."""
    with_omnigraph: bool
    """Whether `omnigraph`'s own lock on the file is taken too."""

    async def check(self) -> None:
        """Raises if the change could not be made."""
        async with self.loader.editing(with_omnigraph=self.with_omnigraph):
            await trio.to_thread.run_sync(self._check_files)

    @contextlib.asynccontextmanager
    async def committed_afterwards(self) -> AsyncIterator[None]:
        """The new text is on the disk before the body runs, and takes effect only after it."""
        drafts: list[files.Draft] = []

        def discard_drafts() -> None:
            while drafts:
                drafts.pop().discard()

        def make_drafts() -> OperatorFiles:
            discard_drafts()
            edited = self._edited(self.caller)
            for path, text in edited.changes().items():
                drafts.append(files.Draft(path, text.encode(), files.mode_of(path)))
            return edited

        async with self.loader.editing(with_omnigraph=self.with_omnigraph):
            try:
                await trio.to_thread.run_sync(self._check_files)
                seen = self._stamps()
                edited = await trio.to_thread.run_sync(make_drafts)
                yield
                if self._stamps() != seen:
                    # Someone edited a file while a keychain dialog was open.
                    edited = await trio.to_thread.run_sync(make_drafts)
                await trio.to_thread.run_sync(_commit_together, drafts)
                edited.note_fallback()
            finally:
                discard_drafts()

    def _stamps(self) -> tuple[files.Stamp, ...]:
        shared_file = self.loader.operator_source(self.caller)
        return files.stamp(shared_file), files.stamp(self.loader.own_path)

    def _check_files(self) -> None:
        for path in self._edited(replace(self.caller, warnings=[])).changes():
            files.check_can_write(path)

    def _edited(self, caller: Caller) -> OperatorFiles:
        edited = OperatorFiles(self.loader, caller)
        self.edit(edited)
        return edited


def _commit_together(drafts: list[files.Draft]) -> None:
    """The drafts are of `config.yaml`, of `credd.yaml`, or of both in that order."""
    if len(drafts) == 2:
        drafts[1].mark_as_due()
    for draft in drafts:
        draft.commit()


def recover(loader: Loader) -> None:
    """Finish or drop the change that a killed daemon was making. Blocks."""
    files.finish_pair(loader.operator_path, loader.own_path)
    # The second of the pair goes first. Left alone, it would be taken as due.
    for path in (loader.own_path, loader.operator_path, loader.state_path):
        files.sweep(path)
