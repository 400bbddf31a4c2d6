"""`omnigraph-cred token [NAME]`, which scripts run for every request."""

from __future__ import annotations

from omnigraph_cred import _report
from omnigraph_cred._token import token_of
from omnigraph_credd.wire import op


def print_token(credential: op.CredentialFields) -> None:
    token = token_of(credential)
    if token:
        print(token)


def answer(server: str | None) -> None:
    print_token(_report.connection_for_person().call(op.Get, server=server)["credential"])
