"""Asks for the vault's passphrase at the terminal, in the middle of whatever needs it."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sys
from collections.abc import Callable, Iterator
from typing import TypeVar

from omnigraph_cred._connection import Connection
from omnigraph_cred._prompt import read_hidden
from omnigraph_credd.wire import PASSPHRASE_TRIES, op
from omnigraph_credd.wire.errors import CredError, LockedError

T = TypeVar("T")


def unlock_vault(daemon: Connection, keyboard: int) -> None:
    def ask() -> str:
        return read_hidden("Passphrase: ", keyboard).decode(errors="surrogateescape")

    with _one_at_a_time():
        # A command beside this one may have asked in the meantime.
        if daemon.call(op.Info)["vault"] == "locked":
            print("The OmniGraph vault is locked.", file=sys.stderr)
            with_tries(ask, lambda typed: daemon.call(op.Unlock, passphrase=typed, vault_only=True))


def with_tries(ask: Callable[[], str], unlock: Callable[[str], T]) -> T:
    """An empty answer gives up at once."""
    tries_left = PASSPHRASE_TRIES
    while True:
        passphrase = ask()
        if not passphrase:
            raise CredError("locked", "the vault is locked", "run: omnigraph-cred unlock")
        try:
            return unlock(passphrase)
        except LockedError:
            tries_left -= 1
            if not tries_left:
                raise
        print("That passphrase is wrong. Try again.", file=sys.stderr)


@contextlib.contextmanager
def _one_at_a_time() -> Iterator[None]:
    """Two commands of one pipeline would each get some of the keys that are typed."""
    with contextlib.ExitStack() as stack:
        # After `su`, the terminal's device is another user's, and the prompt goes ahead anyway.
        with contextlib.suppress(OSError):
            terminal = os.open(os.ttyname(2), os.O_WRONLY | os.O_NOCTTY)
            stack.callback(os.close, terminal)
            fcntl.flock(terminal, fcntl.LOCK_EX)
        yield
