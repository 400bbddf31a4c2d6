"""The token in a credential. It is on the start-up path."""

from __future__ import annotations

from omnigraph_credd.wire.errors import CredError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import CredentialFields


def token_of(credential: CredentialFields) -> str | None:
    """None for a server that takes no credential, on purpose."""
    if credential["method"] == "mtls":
        raise CredError(
            "no_credential",
            f"'{credential['server']}' uses a client certificate, and has no token",
            "use omnigraph-cred api, or omnigraph-cred exec --proxy",
        )
    return credential["token"]
