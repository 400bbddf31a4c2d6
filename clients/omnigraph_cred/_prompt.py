"""Hidden prompts at the terminal: for any secret, and for the vault's passphrase when needed."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sys
import termios
from collections.abc import Callable, Iterator
from typing import TypeVar

from omnigraph_cred._connection import Connection
from omnigraph_credd.wire import PASSPHRASE_TRIES, op
from omnigraph_credd.wire.errors import CredError, LockedError

_ERASE, _KILL_LINE, _END = b"\x7f\x08", b"\x15", b"\r\n\x04"

T = TypeVar("T")


def read_hidden(prompt: str, keyboard: int = 0) -> bytes:
    """`getpass` leaves line editing to the terminal driver, which silently cuts a pasted line at
    4,095 bytes (1,023 on macOS). Tokens can be longer.
    """
    before = termios.tcgetattr(keyboard)
    raw = termios.tcgetattr(keyboard)
    raw[3] &= ~(termios.ECHO | termios.ICANON)
    raw[6][termios.VMIN], raw[6][termios.VTIME] = 1, 0
    line = bytearray()
    termios.tcsetattr(keyboard, termios.TCSADRAIN, raw)
    try:
        print(prompt, end="", file=sys.stderr, flush=True)
        while (key := os.read(keyboard, 1)) not in _END:
            if key in _ERASE:
                while line and line.pop() & 0xC0 == 0x80:  # The whole of a UTF-8 character.
                    pass
            elif key == _KILL_LINE:
                line.clear()
            else:
                line += key
    finally:
        # Flushed, so that the rest of a paste with several lines does not reach the shell.
        termios.tcsetattr(keyboard, termios.TCSAFLUSH, before)
        print(file=sys.stderr)
    return bytes(line)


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
