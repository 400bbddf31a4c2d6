"""The token in a credential. It is on the start-up path."""

from __future__ import annotations

from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError


def token_of(credential: op.CredentialFields) -> str | None:
    """None for a server that takes no credential, on purpose."""
    if credential["method"] == "mtls":
        raise CredError(
            "no_credential",
            f"'{credential['server']}' uses a client certificate, and has no token",
            "use omnigraph-cred api, or omnigraph-cred exec --proxy",
        )
    return credential["token"]
