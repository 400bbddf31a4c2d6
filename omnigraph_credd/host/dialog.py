"""Asks for a passphrase in a window: with the caller's SSH_ASKPASS if it is set, else pinentry.

The answer comes through a pipe from that program to the daemon. No client sees it.
"""

from __future__ import annotations

import contextlib
import functools
import subprocess
from collections.abc import Awaitable, Callable
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

import trio

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host import process
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.errors import CredError

# The system's choice comes first. It is often GNOME's, which has no window without a session bus.
_PINENTRIES = ("pinentry-mac", "pinentry", "pinentry-qt", "pinentry-gtk-2", "pinentry-x11")
_MAX_ANSWER = 1 << 16
# The low 16 bits of one of GnuPG's error numbers: "cancelled", and "fully cancelled".
_CANCELLED = (99, 198)
_TIMED_OUT = 62
_ELSE = "or run this at a terminal: omnigraph-cred unlock"


Dialog = Callable[[str, str | None], Awaitable[Secret | None]]
"""Shows a text, and any complaint about the last answer. Gives None if the person cancels."""


def for_caller(caller: Caller) -> Dialog:
    """It gets all of the caller's variables: an IDE's own askpass finds its window by them."""
    env = caller.environment()
    askpass = caller.variable("SSH_ASKPASS")
    if askpass:
        program = process.find_program(askpass, env)
        if program is None:
            raise _cannot_ask("SSH_ASKPASS names no program that can be run", "correct it")
        return functools.partial(_ask_with_askpass, program, env)
    programs = [found for name in _PINENTRIES if (found := process.find_program(name, env))]
    if programs:
        return functools.partial(_ask_with_pinentry, programs, env)
    raise _cannot_ask("there is no pinentry", "install pinentry-gnome3 or pinentry-qt")


def _cannot_ask(cause: str, fix: str) -> CredError:
    message = f"the vault is locked, and no dialog can ask for its passphrase: {cause}"
    return CredError("locked", message, f"{fix}, {_ELSE}")


async def _ask_with_askpass(
    program: str, env: dict[str, str], text: str, complaint: str | None
) -> Secret | None:
    prompt = f"{complaint} {text}" if complaint else text
    # With this set, ssh's askpass programs show a yes and a no in place of a field.
    env = {name: value for name, value in env.items() if name != "SSH_ASKPASS_PROMPT"}
    status, output = await _run([program, prompt], env, b"")
    return _secret(output.split(b"\n")[0].removesuffix(b"\r")) if status == 0 else None


async def _ask_with_pinentry(
    programs: list[str], env: dict[str, str], text: str, complaint: str | None
) -> Secret | None:
    """The programs are tried in turn, until one opens a window.

    They speak Assuan: a command a line, each answered by any `D` lines and `OK` or `ERR`.
    """
    texts = {"TITLE": "OmniGraph", "DESC": text, "PROMPT": "Passphrase:", "ERROR": complaint}
    commands = [f"SET{key} {quote(value, ' ')}\n" for key, value in texts.items() if value]
    script = "".join(commands) + "GETPIN\nBYE\n"
    for program in programs:
        _, output = await _run([program], env, script.encode())
        with contextlib.suppress(NoWindowError):
            return read_pinentry(output, len(commands))
    fix = "install pinentry-qt or pinentry-gtk2, which need only a display, or set SSH_ASKPASS"
    raise _cannot_ask(f"{programs[0]} could not open a window", fix)


class NoWindowError(Exception):
    """A pinentry did not get as far as asking."""


def read_pinentry(output: bytes, texts: int) -> Secret | None:
    """The answer to a GETPIN that came after `texts` other commands. None if it was cancelled."""
    lines = output.split(b"\n")
    # The first of these is the greeting.
    verdicts = [line.split() for line in lines if line.startswith((b"OK", b"ERR "))]
    match verdicts[texts + 1 :]:
        case [[b"OK", *_], *_]:
            data = b"".join(line[2:] for line in lines if line.startswith(b"D "))
            return _secret(unquote_to_bytes(data))
        case [[_, number, *_], *_] if number.isdigit():
            code = int(number[:20]) & 0xFFFF
            if code in _CANCELLED:
                return None
            if code == _TIMED_OUT:
                message = "the vault is locked: its dialog closed before it was answered"
                raise CredError("locked", message, f"try again, {_ELSE}")
    raise NoWindowError


def _secret(answer: bytes) -> Secret | None:
    return Secret(answer.decode(errors="surrogateescape")) if answer else None


async def _run(argv: list[str], env: dict[str, str], script: bytes) -> tuple[int, bytes]:
    """Its exit status and output. If the wait is cancelled, its window closes."""
    try:
        child = await process.start_group(argv, Path("/"), env, subprocess.PIPE)
    except (OSError, ValueError):
        raise _cannot_ask(f"{argv[0]} cannot be run", "check that program") from None
    assert child.stdin is not None and child.stdout is not None
    output = b""
    try:
        with contextlib.suppress(trio.BrokenResourceError):
            await child.stdin.send_all(script)
        await child.stdin.aclose()
        async for data in child.stdout:
            output += data
            if len(output) > _MAX_ANSWER:
                raise _cannot_ask(f"{argv[0]} printed too much", "check that program")
        return await child.wait(), output
    finally:
        await process.end_group(child)
