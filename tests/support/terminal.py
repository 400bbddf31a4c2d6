"""A command on a real pseudo-terminal."""

import contextlib
import fcntl
import os
import select
import struct
import termios


class Terminal:
    def __init__(self, home, *command, env=None):
        self._master, slave = os.openpty()
        self.resize(50, 160)
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), slave)
        self.child = home.spawn(
            "setsid", "--ctty", *command, env={"TERM": "xterm"} | (env or {}), **streams
        )
        os.close(slave)
        self.screen = ""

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
        rest = keys.encode()
        while rest:
            rest = rest[os.write(self._master, rest) :]

    def finish(self):
        while self._read():
            pass
        os.close(self._master)
        return self.child.wait()
