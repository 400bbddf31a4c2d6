"""The TLS settings that a credential calls for."""

from __future__ import annotations

import os
import ssl

from omnigraph_cred import _resending
from omnigraph_cred._credential import Credential
from omnigraph_credd.conventions.network import NetworkSettings, show_certificate
from omnigraph_credd.core.endpoint import read_url


def identity(credential: Credential) -> tuple[object, ...]:
    """Requests may share a connection only if this is the same for them."""
    return credential.ca_file, credential.ca_only, credential.cert, credential.key


def context_for(url: str, credential: Credential) -> ssl.SSLContext:
    context = NetworkSettings(os.environ).tls_context(credential.ca_file, credential.ca_only)
    if credential.cert is not None and credential.key is not None:
        # A certificate is shown before any path is named, so it belongs to the whole origin.
        origin = str(read_url(credential.endpoint).origin)
        key = _resending.disclosed(credential.key, origin, url)
        show_certificate(context, credential.cert, key, credential.server)
    return context
