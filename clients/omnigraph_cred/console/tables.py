"""Tables: fitted to a terminal by rich, and one uncut line a row for a pipe."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from rich.cells import cell_len, chop_cells, set_cell_size

from omnigraph_credd.wire.text import printable

# Laying out more rows than this would take rich longer than anyone waits.
_MAX_FITTED = 2000


def show(
    headers: Sequence[str],
    rows: Sequence[Sequence[str]],
    width: int | None = None,
    wrap: bool = False,
) -> None:
    """A cell wider than `width` is cut short or, with `wrap`, continued on further lines."""
    lines = [[printable(header) for header in headers]]
    for row in rows:
        cells = [_fit(printable(cell), width, wrap) for cell in row]
        for depth in range(max(map(len, cells), default=0)):
            lines.append([cell[depth] if depth < len(cell) else "" for cell in cells])
    if sys.stdout.isatty() and len(lines) <= _MAX_FITTED:
        _show_fitted(lines)
        return
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(
                c + " " * (w - cell_len(c)) for c, w in zip(line, widths, strict=True)
            ).rstrip()
        )


def _fit(cell: str, width: int | None, wrap: bool) -> list[str]:
    if not width or cell_len(cell) <= width:
        return [cell]
    return chop_cells(cell, max(width, 2)) if wrap else [set_cell_size(cell, width - 1) + "…"]


def _show_fitted(lines: list[list[str]]) -> None:
    import os

    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(
        box=None, pad_edge=False, header_style="" if os.environ.get("NO_COLOR") else "bold"
    )
    for header in lines[0]:
        table.add_column(Text(header), overflow="fold")
    for line in lines[1:]:
        table.add_row(*map(Text, line))
    Console().print(table)
