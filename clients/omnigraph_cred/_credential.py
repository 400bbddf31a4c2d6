"""A credential, as the library and every sender of requests hold it."""

from __future__ import annotations

from dataclasses import dataclass, field

from omnigraph_credd.wire import op


@dataclass(frozen=True, slots=True, kw_only=True)
class Credential:
    """What a request to `endpoint`, or to a URL under it, should carry."""

    server: str | None
    endpoint: str
    method: str
    """`bearer`, `oauth`, `mtls` or `none`."""
    source: str
    token: str | None = field(default=None, repr=False)
    expires_at: int | None = None
    cert: str | None = field(default=None, repr=False)
    key: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    ca_only: bool = False
    """Whether `ca_file` replaces the system's roots."""


NO_CREDENTIAL = Credential(server=None, endpoint="", method="none", source="none")


def read_credential(fields: op.CredentialFields) -> Credential:
    return Credential(
        server=fields["server"],
        endpoint=fields["endpoint"],
        method=fields["method"],
        source=fields["source"],
        token=fields["token"],
        expires_at=fields.get("expires_at"),
        cert=fields.get("cert"),
        key=fields.get("key"),
        ca_file=fields.get("ca_file"),
        ca_only=fields.get("ca_only", False),
    )


def without_secret(located: op.Located) -> Credential:
    """For a server that has no credential. Its certificate is still checked as its config says."""
    return Credential(
        server=located["server"],
        endpoint=located["root"],
        method="none",
        source="none",
        ca_file=located["ca_file"],
        ca_only=located.get("ca_only", False),
    )
