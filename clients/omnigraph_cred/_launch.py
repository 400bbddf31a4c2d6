"""`omnigraph-cred`. `token` and `helper` run very often, so they are answered without click."""

from __future__ import annotations

import sys

from omnigraph_cred import _report
from omnigraph_cred._connection import Connection
from omnigraph_credd.wire.errors import CredError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from omnigraph_credd.wire.frames import Message


def token_of(credential: Message) -> str | None:
    """None for a server that takes no credential, on purpose."""
    if credential["method"] == "mtls":
        raise CredError(
            "no_credential",
            f"'{credential['server']}' uses a client certificate, and has no token",
            "use omnigraph-cred api, or omnigraph-cred exec --proxy",
        )
    token: str | None = credential["token"]
    return token


def print_token(credential: Message) -> None:
    if token := token_of(credential):
        print(token)


def _plain_token(target: str | None) -> None:
    daemon = Connection(_report.warn, interactive=_report.can_prompt())
    print_token(daemon.call("get", server=target)["credential"])


def _any_command() -> int | None:
    from omnigraph_cred.cli import main

    return main()


def _helper(server: str | None) -> None:
    from omnigraph_cred.helpers import omnigraph

    omnigraph.answer(server)


def main() -> int:
    command, *rest = sys.argv[1:] or [""]
    is_plain = len(rest) < 2 and not any(word[:1] in ("-", "") for word in rest)
    name = rest[0] if rest else None
    if command == "token" and is_plain and not _report.Mode.agent:
        _report.leave(_report.guarded(lambda: _plain_token(name)))
    if command == "helper" and is_plain:
        _report.leave(_report.guarded(lambda: _helper(name)))
    return _report.guarded(_any_command)
