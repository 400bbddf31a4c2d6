"""A command on a real pseudo-terminal."""

import contextlib
import fcntl
import os
import select
import struct
import termios

from tests.support.forked import ON_TERMINAL
from tests.support.home import state_of, wait_for


class Terminal:
    def __init__(self, home, *command, env=None, columns=160):
        self._master, slave = os.openpty()
        self.resize(50, columns)
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), slave)
        self.child = home.spawn(
            *ON_TERMINAL, *command, env={"TERM": "xterm"} | (env or {}), **streams
        )
        os.close(slave)
        self.screen = ""
        self._answered_up_to = 0

    def resize(self, rows, columns):
        fcntl.ioctl(self._master, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    def _read(self):
        assert select.select([self._master], [], [], 40)[0], self.screen
        data = b""
        with contextlib.suppress(OSError):
            data = os.read(self._master, 65536)
        self.screen += data.decode(errors="replace")
        return data

    def expect(self, text):
        while text not in self.screen:
            assert self._read(), self.screen

    def answer(self, prompt, keys):
        self.expect(prompt)
        if "\x03" in keys:
            # Python misses a signal that comes in the microsecond before it begins to read.
            wait_for(lambda: state_of(self.child.pid) in "SZ")
        rest = keys.encode()
        while rest:
            rest = rest[os.write(self._master, rest) :]

    def answer_next(self, prompt, keys):
        """For a prompt that may have been shown before."""
        while prompt not in self.screen[self._answered_up_to :]:
            assert self._read(), self.screen
        self._answered_up_to = self.screen.index(prompt, self._answered_up_to) + len(prompt)
        self.answer(prompt, keys)

    def finish(self):
        while self._read():
            pass
        os.close(self._master)
        return self.child.wait()


def converse(home, *arguments, answers=(), columns=160, **options):
    """Runs `omnigraph-cred`, and types each answer after its prompt. Returns status and screen."""
    terminal = Terminal(home, "omnigraph-cred", *arguments, columns=columns, **options)
    for prompt, keys in answers:
        terminal.answer_next(prompt, keys)
    status = terminal.finish()
    assert "Traceback" not in terminal.screen
    return status, terminal.screen.replace("\r\n", "\n")
