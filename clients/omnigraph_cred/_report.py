"""How every command warns, asks and fails. It is on the start-up path."""

from __future__ import annotations

import os
import sys

from omnigraph_cred._connection import Connection
from omnigraph_credd.conventions.text import printable
from omnigraph_credd.conventions.variables import is_on
from omnigraph_credd.wire import address, op
from omnigraph_credd.wire.errors import CredError, as_told

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from typing import BinaryIO, NoReturn

_INTERRUPTED, _BROKEN_PIPE = 130, 141
_TERMINAL = "/dev/tty"


class OutputMode:
    """One process runs one command, so how it reports is global."""

    agent = is_on(os.environ.get("OMNIGRAPH_AGENT_MODE"))
    json = agent
    held: list[str] = []  # noqa: RUF012
    """Under JSON, warnings wait for the end, so that a failure is one document on stderr."""


def can_prompt() -> bool:
    return not OutputMode.agent and os.isatty(2)


def can_ask() -> bool:
    """Whether a question can be both shown and answered."""
    if not can_prompt():
        return False
    try:
        with _open_keyboard() as keyboard:
            return not _is_in_background(keyboard.fileno())
    except OSError:
        return False


def _is_in_background(terminal: int) -> bool:
    """A job in the background is stopped if it reads the terminal."""
    try:
        return os.tcgetpgrp(terminal) != os.getpgrp()
    except OSError:
        return False  # It is not our controlling terminal, so it has no jobs.


def _open_keyboard() -> BinaryIO:
    """Standard input may be a request's body, and is then left alone."""
    return open(os.dup(0) if os.isatty(0) else _TERMINAL, "rb", buffering=0)


def confirm(question: str) -> bool:
    """Anything but a yes is a no."""
    try:
        with _open_keyboard() as terminal:
            print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
            return terminal.readline().strip().lower() in (b"y", b"yes")
    except OSError:
        return False


def unlock_at_terminal(daemon: Connection) -> None:
    from omnigraph_cred import _prompt

    with _open_keyboard() as keyboard:
        _prompt.unlock_vault(daemon, keyboard.fileno())


def run_at_terminal(wanted: op.WantedCommand, env: Mapping[str, str]) -> op.CommandResult:
    from omnigraph_cred import _at_terminal

    with _open_keyboard() as keyboard:
        return _at_terminal.run(wanted, env, keyboard.fileno())


def connection_for_person(env: Mapping[str, str] = os.environ) -> Connection:
    """Over it the daemon may open a dialog or ask a question, if someone is there."""
    is_there = can_ask()
    return Connection(
        warn,
        env=env,
        is_brief=True,
        interactive=can_prompt(),
        waiting=waiting,
        confirm=confirm if is_there else None,
        unlock=unlock_at_terminal if is_there else None,
        run_command=run_at_terminal if is_there else None,
    )


def waiting(reason: str) -> None:
    if OutputMode.json:
        import json

        reason = json.dumps({"waiting": reason})
    note(reason)


def note(message: str) -> None:
    if sys.stderr is not None:
        print(printable(message), file=sys.stderr, flush=True)


def remark(message: str) -> None:
    """A note for a person. Under JSON it is left out."""
    if not OutputMode.json:
        note(message)


def warn(message: str) -> None:
    if message not in OutputMode.held:
        OutputMode.held.append(message)
        remark(f"warning: {message}")


def _note_failure(error: CredError) -> None:
    """A server's text may draw a caret under a query. Indented, no line can pass for ours."""
    first, *rest = error.message.split("\n") if error.code == "remote_error" else [error.message]
    note(f"error: {first}")
    for line in rest if sys.stderr is not None else ():
        print(" ", printable(line.removesuffix("\r"), keep="\t"), file=sys.stderr, flush=True)


def finish(error: CredError | None) -> None:
    if not OutputMode.json:
        if error:
            _note_failure(error)
        if error and error.hint:
            note(f"hint: {error.hint}")
    elif error or OutputMode.held:
        import json

        document: dict[str, object] = {"error": error.as_dict()} if error else {}
        note(json.dumps(document | ({"warnings": OutputMode.held} if OutputMode.held else {})))
        OutputMode.held.clear()


def guarded(command: Callable[[], int | None]) -> int:
    """Run a command, and return its exit status. No traceback gets past."""
    if sys.stdout is None:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    try:
        address.supply_home()
        status = command() or 0
        sys.stdout.flush()
        finish(None)
        return status
    except CredError as error:
        failure = error
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _BROKEN_PIPE
    except OSError as error:
        _drop_output()
        what = f"cannot use {error.filename}" if error.filename else "input or output failed"
        hint = "check the path and the free disk space"
        failure = CredError("unavailable", f"{what}: {error.strerror}", hint)
    except Exception as error:
        failure = as_told(error, "the command")
    finish(failure)
    return failure.exit_code


def leave(status: int) -> NoReturn:
    """Exit at once. Taking the interpreter apart would be a tenth of a quick command's time."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, AttributeError):
            pass
    os._exit(status)


def _drop_output() -> None:
    """Or Python would try to flush it again at exit, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
