"""What a running gate, lease or proxy goes on with, while a file is broken or half written."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")


def stays_in_force(error: CredError) -> str:
    return f"{error.message}; the last good version stays in force"


class LastGood(Generic[T]):
    """It comes only from a finished version, and a command is never given it."""

    def __init__(self, slip_in: Callable[[T, T], CredError | None] = lambda *_: None) -> None:
        """`slip_in` is given a new version that loads, and the last good one.

        It finds a typo that is no error to a command, and yet would take a credential away.
        """
        self.value: T | None = None
        self._slip_in = slip_in
        self._times_set = 0

    def set(self, value: T | None) -> None:
        """No reading that is under way undoes this."""
        self.value = value
        self._times_set += 1

    async def unless_loaded(self, load: Callable[[], Awaitable[T]], caller: Caller) -> T:
        """What `load` gives. If it fails, a caller who asked for that gets the last good value."""
        if caller.file_use is None:
            return await load()
        times_set = self._times_set
        try:
            loaded = await load()
        except CredError as error:
            if caller.file_use != "last_good" or self.value is None:
                raise
            caller.warn(stays_in_force(error))
            return self.value
        good = self.value
        slip = None if good is None or good is loaded else self._slip_in(loaded, good)
        if slip is None and times_set == self._times_set:
            self.value = loaded
        if slip and good is not None and caller.file_use == "last_good":
            caller.warn(stays_in_force(slip))
            return good
        return loaded
