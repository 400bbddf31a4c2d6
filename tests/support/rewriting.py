"""A program that rewrites a file in place, and so leaves half of it there for a moment."""

import contextlib
import threading
import time

from omnigraph_credd.conventions.finished_files import STILL_SECONDS

_PAUSE = 0.02


def rewrite_in_halves(path, first, second):
    """Whether it was quick enough. No reader can tell a writer that stalls from a finished one."""
    began = time.monotonic()
    with path.open("w") as file:
        file.write(first)
        file.flush()
        time.sleep(_PAUSE)
        file.write(second)
    return time.monotonic() - began < STILL_SECONDS - 5 * _PAUSE


class Stalled(Exception):
    """The machine was so busy that the writer stalled. What was seen meanwhile proves nothing."""


@contextlib.contextmanager
def rewriting(path, first, second):
    stop, stalled = threading.Event(), threading.Event()

    def keep_rewriting():
        while not stop.wait(_PAUSE / 10):
            if not rewrite_in_halves(path, first, second):
                stalled.set()

    writer = threading.Thread(target=keep_rewriting)
    writer.start()
    try:
        yield
    finally:
        stop.set()
        writer.join()
    if stalled.is_set():
        raise Stalled


def seen_while_rewriting(path, first, second, look, seconds=2.5):
    """The set of all that `look` gave meanwhile."""
    for _ in range(5):
        with contextlib.suppress(Stalled):
            seen, until = set(), time.monotonic() + seconds
            with rewriting(path, first, second):
                while time.monotonic() < until:
                    seen.add(look())
            return seen
        time.sleep(6 * STILL_SECONDS)  # For the whole file to take effect again.
    raise Stalled
