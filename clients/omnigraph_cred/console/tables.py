"""Tables: fitted to a terminal's width, and one uncut line a row for a pipe.

In a pipe, a very wide cell pushes the rest of its own row along, and widens no other row.

On a terminal, text wraps between words. A name or a URL is never broken to make room: if the
columns cannot fit without that, each row is shown as a block of `HEADER  value` lines.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest

from rich.cells import cell_len, chop_cells, set_cell_size

from omnigraph_credd.conventions.text import printable

_GAP = "  "
# Text that is wrapped to less than this is harder to read than a block.
_NARROWEST_WRAP = 16
_WIDEST_PIPED_COLUMN = 120

Row = list[list[str]]
"""Its cells, each as one or more lines."""


class TablePrinter:
    """Its rows may come a few at a time. A column grows if later rows need that."""

    def __init__(
        self, headers: Sequence[str], width: int | None = None, wrap: bool = False
    ) -> None:
        """A cell wider than `width` is cut short or, with `wrap`, continued on further lines."""
        self._head = [[printable(header)] for header in headers]
        self._width = width
        self._wrap = wrap
        self._widths = [0] * len(headers)
        self._has_head = False
        self.has_rows = False

    def show(self, rows: Sequence[Sequence[str]]) -> None:
        body = [[_cut(printable(cell), self._width, self._wrap) for cell in row] for row in rows]
        columns = [
            [line for cell in cells for line in cell]
            for cells in zip(self._head, *body, strict=True)
        ]
        if sys.stdout.isatty():
            self._show_fitted(body, columns)
        else:
            self._show_piped(body, columns)
        self.has_rows |= bool(body)

    def _show_piped(self, body: list[Row], columns: list[list[str]]) -> None:
        widest = max(_WIDEST_PIPED_COLUMN, self._width or 0)
        for number, column in enumerate(columns):
            usual = (width for width in map(cell_len, column) if width <= widest)
            self._widths[number] = max(self._widths[number], max(usual, default=0))
        self._show_rows(body, _padded)

    def _show_fitted(self, body: list[Row], columns: list[list[str]]) -> None:
        import shutil

        room = shutil.get_terminal_size().columns
        fitted = _fitted(columns, room, self._widths)
        if fitted:
            self._widths = fitted
            self._show_rows(body, _lines)
            return
        if self.has_rows:
            print()
        for line in _blocks(self._head, body, room):
            print(line)
        self._has_head = False

    def _show_rows(
        self, body: list[Row], lines_of: Callable[[Row, list[int]], Iterator[str]]
    ) -> None:
        if not self._has_head:
            self._has_head = True
            for line in lines_of(self._head, self._widths):
                print(_bold(line))
        for row in body:
            for line in lines_of(row, self._widths):
                print(line)


def _cut(cell: str, width: int | None, wrap: bool) -> list[str]:
    if not width or cell_len(cell) <= width:
        return [cell]
    return chop_cells(cell, max(width, 2)) if wrap else [set_cell_size(cell, width - 1) + "…"]


def _fitted(columns: list[list[str]], room: int, earlier: list[int]) -> list[int] | None:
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
    widths = [min(max(pair), room) for pair in zip(widths, earlier, strict=True)]
    while sum(widths) > room:
        can_shrink = [index for index, width in enumerate(widths) if width > least[index]]
        widths[max(can_shrink, key=widths.__getitem__)] -= 1
    return widths


def _padded(row: Row, widths: list[int]) -> Iterator[str]:
    for pieces in zip_longest(*row, fillvalue=""):
        sized = zip(pieces, widths, strict=True)
        yield _GAP.join(piece + " " * (width - cell_len(piece)) for piece, width in sized).rstrip()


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
