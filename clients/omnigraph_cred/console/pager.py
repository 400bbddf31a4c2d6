"""Long text for a person. On a terminal it has colours, and a pager if it fills the screen."""

from __future__ import annotations

import itertools
import os
import shutil
from collections.abc import Iterable, Iterator
from typing import TextIO

import click

_CONTINUED = " " * 6
_NARROWEST = 20


def show(lines: Iterable[str], output: TextIO) -> bool:
    """The lines may have colours. Returns False if the reader left the pager before their end."""
    if not output.isatty():
        output.writelines(click.unstyle(line) + "\n" for line in lines)
        output.flush()
        return True
    columns, height = shutil.get_terminal_size()
    has_colours = not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    rest = _folded(lines, max(columns, _NARROWEST), has_colours)
    first_screen = list(itertools.islice(rest, height))
    if len(first_screen) < height:
        output.writelines(first_screen)
        output.flush()
        return True
    click.echo_via_pager(itertools.chain(first_screen, rest))
    return next(rest, None) is None


def _folded(lines: Iterable[str], columns: int, has_colours: bool) -> Iterator[str]:
    """What a terminal wraps by itself begins at the margin, and could pose as a line of its own."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    console = Console(force_terminal=True, color_system="standard" if has_colours else None)
    for line in lines:
        plain = click.unstyle(line)
        if cell_len(plain) <= columns:
            yield (line if has_colours else plain) + "\n"
            continue
        pieces = Text.from_ansi(line).wrap(console, columns - len(_CONTINUED), overflow="fold")
        for number, piece in enumerate(pieces):
            with console.capture() as captured:
                console.print(piece, soft_wrap=True)
            yield (_CONTINUED if number else "") + captured.get()
