"""Questions for a person at a terminal. They go to standard error, which is not the result."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Sequence

import click

from omnigraph_cred import _report
from omnigraph_cred.console import base
from omnigraph_credd.conventions.text import printable


def can_ask() -> bool:
    """A command whose input is piped is a script's, even if that script runs at a terminal."""
    return base.has_terminal() and _report.can_ask()


def confirm(question: str, default: bool) -> bool:
    with contextlib.redirect_stdout(sys.stderr):
        return click.confirm(printable(question), default, err=True)


def ask(question: str, default: str = "") -> str:
    with contextlib.redirect_stdout(sys.stderr):
        answer: str = click.prompt(question, default, show_default=bool(default), err=True)
    return answer.strip()


def choose(question: str, choices: Sequence[str]) -> int:
    """The index of the choice."""
    for number, choice in enumerate(choices, 1):
        _report.note(f"{number}. {choice}")
    with contextlib.redirect_stdout(sys.stderr):
        chosen: int = click.prompt(question, type=click.IntRange(1, len(choices)), err=True)
    return chosen - 1


def choose_word(question: str, words: Sequence[str], default: str | None) -> str:
    """A word's first letter will do."""
    by_answer = {answer: word for word in words for answer in (word, word[0])}
    while True:
        answer = ask(f"{printable(question)} ({', '.join(words)})", default or "").lower()
        if answer in by_answer:
            return by_answer[answer]


def drop_typed_ahead() -> None:
    """Keys meant for another program, or that it had the terminal send, do not count."""
    import termios

    with contextlib.suppress(termios.error):
        termios.tcflush(sys.stdin, termios.TCIFLUSH)
