"""A hidden prompt for long secrets.

`getpass` leaves line editing to the terminal driver, which silently cuts a pasted line at 4,095
bytes (1,023 on macOS). Tokens can be longer.
"""

from __future__ import annotations

import os
import sys
import termios

_ERASE, _KILL_LINE, _END = b"\x7f\x08", b"\x15", b"\r\n\x04"


def read_hidden(prompt: str, keyboard: int = 0) -> bytes:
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
