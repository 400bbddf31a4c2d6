"""The TLS settings that a credential calls for."""

from __future__ import annotations

import os
import ssl

from omnigraph_cred._credential import Credential
from omnigraph_credd.conventions.network import NetworkSettings, show_certificate


def identity(credential: Credential) -> tuple[object, ...]:
    """Requests may share a connection only if this is the same for them."""
    return credential.ca_file, credential.ca_only, credential.cert, credential.key


def context_for(credential: Credential) -> ssl.SSLContext:
    context = NetworkSettings(os.environ).tls_context(credential.ca_file, credential.ca_only)
    if credential.cert is not None and credential.key is not None:
        show_certificate(context, credential.cert, credential.key, credential.server)
    return context
