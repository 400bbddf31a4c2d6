"""What all commands share: options, the daemon, and printing that keeps text as text."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import click

from omnigraph_cred import _report
from omnigraph_cred._connection import Connection
from omnigraph_cred._report import OutputMode
from omnigraph_credd.conventions import text
from omnigraph_credd.conventions.variables import NO_UNLOCK
from omnigraph_credd.wire import VERSION, op
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import MAX_FRAME

F = TypeVar("F", bound=Callable[..., Any])

NO_SERVERS = "No servers yet. Run: omnigraph-cred login"
PATH = click.Path(readable=False)
"""Whoever opens it says why that failed, so click does not check that it can be read."""


def example(*commands: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {command}" for command in commands)


def invoke(group: click.Group, name: str) -> int | None:
    arguments, output = sys.argv[1:], sys.stdout
    # Seen before parsing, so that a usage error is JSON too.
    OutputMode.json |= "--json" in arguments[: (*arguments, "--").index("--")]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        status: int | None = group.main(
            arguments, name, standalone_mode=False, help_option_names=["-h", "--help"]
        )
    except click.Abort:
        raise KeyboardInterrupt from None
    except SystemExit:
        # At a closed pipe, click wraps the streams and exits 1, which here stands for a bug.
        if sys.stdout is not output:
            raise BrokenPipeError from None
        raise
    except click.UsageError as error:
        if isinstance(error, click.exceptions.NoArgsIsHelpError):
            if not OutputMode.json:
                error.show()
                return error.exit_code
            message = "a command is missing"
        else:
            message = error.format_message()
        if "unexpected extra argument" in message:
            message = "too many arguments"  # click would quote them, and one may be a token.
        raise CredError(
            "usage", message, f"see: {error.ctx.command_path if error.ctx else name} --help"
        ) from None
    return status


@functools.cache
def daemon() -> Connection:
    return _report.connection_for_person()


def stop_unlocking() -> None:
    """From now on a locked store is an error, and nobody is asked to unlock it."""
    os.environ[NO_UNLOCK] = "1"


def _set_json(_context: click.Context, _option: click.Parameter, value: bool) -> None:
    OutputMode.json |= value


json_option = click.option(
    "--json", is_flag=True, expose_value=False, callback=_set_json, help="Print JSON."
)
config_option = click.option(
    "--config",
    metavar="FILE",
    type=PATH,
    help="The project file or its folder, instead of ./omnigraph.yaml.",
)
version_option = click.version_option(VERSION, message="%(prog)s %(version)s")


def together(*options: Callable[[F], F]) -> Callable[[F], F]:
    """One decorator for several options, which the help lists in this order."""

    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def command(
    *examples: str, group: click.Group | None = None, **settings: Any
) -> Callable[[Callable[..., object]], click.Command]:
    """Like `click.command`, for a command that takes `--json` and whose help ends in examples."""

    def declare(function: Callable[..., object]) -> click.Command:
        declared: click.Command = click.command(epilog=example(*examples), **settings)(function)
        json_option(declared)
        if group:
            group.add_command(declared)
        return declared

    return declare


def completes(section: str) -> Callable[[click.Context, click.Parameter, str], list[str]]:
    """Completes the names in one section of the config."""

    def complete(_context: click.Context, _parameter: click.Parameter, typed: str) -> list[str]:
        try:
            names = Connection(lambda _: None).call(op.ConfigView)["config"].get(section)
        except CredError:
            return []
        return candidates(names, typed) if isinstance(names, dict) else []

    return complete


def candidates(names: Iterable[str], typed: str) -> list[str]:
    """A project or a server chooses some of these names, and the shell inserts them unquoted."""
    return [n for n in names if n.startswith(typed) and all(c.isalnum() or c in "._-/" for c in n)]


def one_of(first: str | None, second: str | None, what: str) -> str | None:
    if first is not None and second is not None and first != second:
        raise click.UsageError(f"{what} disagree")
    return second if first is None else first


def completion_command(program: str) -> click.Command:
    @click.command(epilog=example(f'eval "$({program} completion bash)"'))
    @click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
    @click.pass_context
    def completion(context: click.Context, shell: str) -> None:
        """Print the script that sets up tab completion."""
        from click.shell_completion import get_completion_class

        kind = get_completion_class(shell)
        variable = f"_{program.upper().replace('-', '_')}_COMPLETE"
        assert kind is not None
        print(kind(context.find_root().command, {}, program, variable).source())

    return completion


def say(line: str) -> None:
    print(text.printable(line))


def as_json(value: object, indent: int | None = None) -> str:
    import json

    # ASCII only, which also escapes the controls that a terminal would act on.
    return json.dumps(value, indent=indent).replace("\x7f", "\\u007f")


def print_json(value: object) -> None:
    print(as_json(value, 2 if sys.stdout.isatty() else None))


def report(result: Mapping[str, object], *lines: str) -> None:
    if OutputMode.json:
        print_json(result)
    else:
        for line in lines:
            say(line)


def report_table(
    result: Mapping[str, object],
    headers: Sequence[str],
    rows: Sequence[Sequence[object]],
    if_empty: str | None = None,
) -> None:
    if OutputMode.json:
        print_json(result)
    elif rows or if_empty is None:
        print_table(headers, rows)
    else:
        _report.note(if_empty)


def raise_first(failures: Sequence[CredError]) -> None:
    """For a command that went on after a failure. The others become warnings."""
    for failure in failures[1:]:
        _report.warn(str(failure))
    if failures:
        raise failures[0]


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from omnigraph_cred.console import tables

    tables.TablePrinter(headers).show(as_cells(rows))


def as_cells(rows: Iterable[Sequence[object]]) -> list[list[str]]:
    return [["-" if cell is None else str(cell) for cell in row] for row in rows]


def coloured(word: str, colour: str) -> str:
    has_colours = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    return click.style(word, fg=colour) if has_colours else word


def has_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def read_secret(prompt: str, *, confirm: bool = False) -> str:
    """A hidden prompt on a terminal, else one line of standard input."""
    if sys.stdin is None:
        return ""
    if not sys.stdin.isatty():
        line = _decode(sys.stdin.buffer.readline(MAX_FRAME // 2))
        return line.removesuffix("\n").removesuffix("\r")
    if OutputMode.agent:
        raise CredError(
            "usage", "agent mode never prompts", f"pipe the {prompt.lower()} to standard input"
        )
    from omnigraph_cred._prompt import read_hidden

    secret = _decode(read_hidden(f"{prompt}: "))
    if confirm and _decode(read_hidden(f"{prompt}, again: ")) != secret:
        raise CredError("usage", "the two entries differ", "try again; nothing was changed")
    return secret


def _decode(line: bytes) -> str:
    if line.startswith(b"\xff\xfe") and len(line) % 2:
        line += b"\0"  # In UTF-16, as PowerShell saves it, the line feed has a second byte.
    return decode(line, "standard input")


def decode(data: bytes, where: str) -> str:
    try:
        return text.decode(data)
    except text.NotText as problem:
        raise CredError("bad_request", f"{where}: {problem}", "send it as UTF-8") from None
