"""`omnigraph-cred token [NAME]`, which scripts run for every request."""

from __future__ import annotations

from omnigraph_cred import _report
from omnigraph_cred._token import token_of
from omnigraph_credd.wire import op

TYPE_CHECKING = False
if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import CredentialFields


def print_token(credential: CredentialFields) -> None:
    token = token_of(credential)
    if token:
        print(token)


def answer(server: str | None) -> None:
    print_token(_report.connection_for_person().call(op.Get, server=server)["credential"])
