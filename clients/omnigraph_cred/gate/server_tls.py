"""The certificate that the gate shows its callers."""

from __future__ import annotations

import ssl

from omnigraph_credd.wire.errors import CredError


def load(cert: str | None, key: str | None) -> ssl.SSLContext | None:
    if cert is None or key is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise CredError(
            "bad_config",
            f"cannot load {cert} and {key}: {error.strerror}",
            "both must be PEM and belong together, and the key must not be encrypted",
        ) from None
    return context
