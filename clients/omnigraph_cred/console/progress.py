"""A bar on standard error, which appears only once the work has turned out to be long."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from omnigraph_cred._report import OutputMode

_AFTER_SECONDS = 1.0


@contextlib.contextmanager
def progress(
    label: str, total: int | None = None, *, unit: str = "bytes", shown: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yields the function to call with each amount that is done."""
    if not shown or OutputMode.json or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TransferSpeedColumn

    in_bytes = (DownloadColumn(), TransferSpeedColumn())
    amounts = in_bytes if unit == "bytes" else (f"{{task.completed:,.0f}} {unit}",)
    console = Console(stderr=True)
    bar = Progress(
        label, BarColumn(), *amounts, console=console, transient=True, redirect_stdout=False
    )
    task, timer = bar.add_task(label, total=total), threading.Timer(_AFTER_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda amount: bar.advance(task, amount)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
