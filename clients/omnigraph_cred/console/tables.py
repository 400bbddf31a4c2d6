"""Tables: fitted to a terminal's width, and one uncut line a row for a pipe.

On a terminal, text wraps between words. A name or a URL is never broken to make room: if the
columns cannot fit without that, each row is shown as a block of `HEADER  value` lines.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from rich.cells import cell_len, chop_cells, set_cell_size

from omnigraph_credd.conventions.text import printable

_GAP = "  "
# Text that is wrapped to less than this is harder to read than a block.
_NARROWEST_WRAP = 16

Row = list[list[str]]
"""Its cells, each as one or more lines."""


def show(
    headers: Sequence[str],
    rows: Sequence[Sequence[str]],
    width: int | None = None,
    wrap: bool = False,
) -> None:
    """A cell wider than `width` is cut short or, with `wrap`, continued on further lines."""
    head = [[printable(header)] for header in headers]
    body = [[_cut(printable(cell), width, wrap) for cell in row] for row in rows]
    columns = [[line for cell in cells for line in cell] for cells in zip(head, *body, strict=True)]
    widths = [max(map(cell_len, column)) for column in columns]
    if sys.stdout.isatty():
        import shutil

        room = shutil.get_terminal_size().columns
        fitted = _fitted(columns, room)
        if fitted is None:
            for line in _blocks(head, body, room):
                print(line)
            return
        widths = fitted
    for line in _lines(head, widths):
        print(_bold(line))
    for row in body:
        for line in _lines(row, widths):
            print(line)


def _cut(cell: str, width: int | None, wrap: bool) -> list[str]:
    if not width or cell_len(cell) <= width:
        return [cell]
    return chop_cells(cell, max(width, 2)) if wrap else [set_cell_size(cell, width - 1) + "…"]


def _fitted(columns: list[list[str]], room: int) -> list[int] | None:
    """The widest column that can wrap gives way first. None if that is not enough."""
    widths = [max(map(cell_len, column)) for column in columns]
    longest_words = [max(map(cell_len, " ".join(column).split(" "))) for column in columns]
    least = [
        min(width, max(word, _NARROWEST_WRAP))
        for width, word in zip(widths, longest_words, strict=True)
    ]
    room -= len(_GAP) * (len(columns) - 1)
    if sum(least) > room:
        return None
    widths = [min(width, room) for width in widths]
    while sum(widths) > room:
        can_shrink = [index for index, width in enumerate(widths) if width > least[index]]
        widths[max(can_shrink, key=widths.__getitem__)] -= 1
    return widths


def _lines(row: Row, widths: list[int]) -> Iterator[str]:
    cells = [
        [piece for line in cell for piece in _wrapped(line, width)]
        for cell, width in zip(row, widths, strict=True)
    ]
    for pieces in zip_longest(*cells, fillvalue=""):
        yield _GAP.join(map(set_cell_size, pieces, widths)).rstrip()


def _blocks(head: Row, body: list[Row], room: int) -> Iterator[str]:
    labels = min(max(cell_len(header[0]) for header in head), room // 3)
    widths = [max(labels, 2), max(room - labels - len(_GAP), 2)]
    for number, row in enumerate(body):
        if number:
            yield ""
        for header, cell in zip(head, row, strict=True):
            yield from _lines([header, cell], widths)


def _wrapped(text: str, width: int) -> list[str]:
    if cell_len(text) <= width:
        return [text]
    lines: list[str] = []
    for word in text.split(" "):
        if lines and cell_len(lines[-1]) + 1 + cell_len(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines += chop_cells(word, width) or [""]
    return lines


def _bold(line: str) -> str:
    is_plain = (
        not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    )
    return line if is_plain else f"\x1b[1m{line}\x1b[0m"
