"""The certificate that the gate shows its callers.

Only the leader reads the files. It hands their text to its workers, so that all show the same one.
"""

from __future__ import annotations

import ssl

from omnigraph_credd.conventions import finished_files
from omnigraph_credd.conventions.network import load_certificate
from omnigraph_credd.wire.errors import CredError

Pems = list[str]
"""The certificate and the key. Empty if the gate serves plain HTTP."""


def read(cert: str | None, key: str | None) -> Pems:
    """Blocks."""
    if cert is None or key is None:
        return []
    try:
        pems = [finished_files.text_of(path) for path in (cert, key)]
        context_for(pems)
    except OSError as error:
        raise CredError(
            "bad_config",
            f"cannot load {cert} and {key}: {error.strerror}",
            "both must be PEM and belong together, and the key must not be encrypted",
        ) from None
    return pems


def context_for(pems: Pems) -> ssl.SSLContext | None:
    if not pems:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    load_certificate(context, *pems)
    return context
