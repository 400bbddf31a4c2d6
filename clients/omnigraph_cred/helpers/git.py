"""`git-credential-omnigraph`: git's helper protocol, as in git-credential(1).

Git runs it for every fetch, so it imports nothing slow. Whatever goes wrong, it says so in one
line and exits 0, which lets git go on to its next helper or a prompt.
"""

from __future__ import annotations

import os
import sys

from omnigraph_cred import _report
from omnigraph_cred._connection import Connection
from omnigraph_credd.wire import VERSION, op
from omnigraph_credd.wire.errors import CredError, as_told

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import BinaryIO

_NAME = "git-credential-omnigraph"
_MAX_LINE = 65535
# So many lines of that length still fit into one request.
_MAX_CHALLENGES = 10
_KNOWN = (
    b"protocol host path username password password_expiry_utc oauth_refresh_token "
    b"authtype credential ephemeral"
).split()
_USAGE = f"""\
Usage: {_NAME} [--timeout=N] get|store|erase|capability

  A git credential helper backed by omnigraph-credd. With --timeout, an entry
  is kept in memory only, for N seconds.

  Example: omnigraph-cred setup git
"""


def read_request(stream: BinaryIO) -> tuple[dict[str, bytes], list[str], list[bytes]]:
    """The attributes that we know, the capabilities of git, and the challenges of the server."""
    attributes: dict[str, bytes] = {}
    capabilities: list[str] = []
    challenges: list[bytes] = []
    while (line := stream.readline(_MAX_LINE + 1)) not in (b"", b"\n"):
        if len(line) > _MAX_LINE:
            raise CredError("too_large", "a line is over the limit of 65,535 bytes")
        key, equals, value = line.removesuffix(b"\n").partition(b"=")
        if not equals or b"\0" in line:
            raise CredError("bad_request", "a line of the request is not key=value")
        if key == b"capability[]" and value in (b"", b"authtype"):
            capabilities = ["authtype"] if value else []
        elif key == b"wwwauth[]":
            challenges = [*challenges, value][:_MAX_CHALLENGES] if value else []
        elif key == b"url":
            attributes = _split_url(value)
        elif key in _KNOWN:
            attributes[key.decode()] = value
    return attributes, capabilities, challenges


def _split_url(url: bytes) -> dict[str, bytes]:
    """Git splits a `url` line before it calls a helper, but a person or a script may not."""
    import re
    from urllib.parse import unquote_to_bytes

    parts = re.fullmatch(
        rb"(?P<protocol>[^:/]+)://(?:(?P<username>[^:@/?#]*)(?::(?P<password>[^@/?#]*))?@)?"
        rb"(?P<host>[^/?#]*)/*(?P<path>.*?[^/])??/*",
        url,
    )
    found = parts.groupdict() if parts else {}
    split = {key: unquote_to_bytes(value) for key, value in found.items() if value is not None}
    if not split or any(b"\n" in value or b"\0" in value for value in split.values()):
        raise CredError("bad_request", "the url attribute cannot be parsed")
    return split


def _say(message: str) -> None:
    _report.note(f"{_NAME}: {message}")


def _timeout_in(options: list[str]) -> int | None:
    if not options:
        return None
    name, _, seconds = "=".join(options).partition("=")
    if name != "--timeout" or not (seconds.isascii() and seconds.isdigit() and len(seconds) < 11):
        raise CredError("usage", "the only option is --timeout=SECONDS")
    return int(seconds)


def _act(action: str, options: list[str]) -> None:
    timeout = _timeout_in(options)
    attributes, capabilities, challenges = read_request(sys.stdin.buffer)
    may_prompt = _report.can_ask() and os.environ.get("GIT_TERMINAL_PROMPT") != "0"
    warnings: list[str] = []
    # Git stores again after every fetch, also what another helper gave. That is worth no question.
    is_needed = action == "get"
    unlock = _report.unlock_at_terminal if is_needed and may_prompt else None
    waiting = _say if is_needed else None
    daemon = Connection(
        warnings.append,
        is_brief=True,
        interactive=may_prompt,
        waiting=waiting,
        unlock=unlock,
        run_command=_report.run_at_terminal if is_needed and may_prompt else None,
        warn_of_release=_say,
    )
    announced = tuple(capabilities)
    if action == "get":
        reply = daemon.call(
            op.GitGet, attributes=attributes, capabilities=announced, wwwauth=tuple(challenges)
        )
        _print_answer(reply["attributes"])
    elif action == "store":
        daemon.call(op.GitStore, attributes=attributes, capabilities=announced, timeout=timeout)
        # Git asks for every fetch, so warnings are shown only here.
        for warning in warnings:
            _say(warning)
    else:
        daemon.call(op.GitErase, attributes=attributes, capabilities=announced)


def _print_answer(answer: dict[str, bytes]) -> None:
    lines = [b"capability[]=authtype\n"] if answer.keys() & {"authtype", "ephemeral"} else []
    lines += [b"%s=%s\n" % (key.encode(), value) for key, value in answer.items()]
    if any(len(line) > _MAX_LINE or line.count(b"\n") > 1 for line in lines):
        raise CredError("too_large", "the credential does not fit in one line of 65,535 bytes")
    sys.stdout.buffer.write(b"".join(lines))
    sys.stdout.buffer.flush()


def main() -> int:
    *options, action = sys.argv[1:] or [""]
    if action in ("", "-h", "--help"):
        print(_USAGE, end="", file=sys.stdout if action else sys.stderr)
        return 0 if action else 2
    try:
        if action == "--version":
            print(_NAME, VERSION)
        elif action == "capability":
            print("version 0\ncapability authtype")
        elif action in ("get", "store", "erase"):
            _act(action, options)
    except CredError as error:
        _say(str(error))
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        _say(str(as_told(error, "the helper")))
    return _report.leave(0)
