"""`auth: {mtls: …}`: a client certificate and its key, each from a source."""

from __future__ import annotations

from omnigraph_credd.methods.base import CredentialRequest, FoundCredential
from omnigraph_credd.methods.sources import Sources


class MtlsMethod:
    def __init__(self, sources: Sources) -> None:
        self._sources = sources

    async def credential(self, wanted: CredentialRequest) -> FoundCredential:
        server, caller = wanted.server, wanted.caller
        assert server.auth and server.auth.mtls
        cert, key = server.auth.mtls.cert, server.auth.mtls.key
        credential = FoundCredential("mtls", key.kind, variable=key.env)
        if wanted.dry_run and (cert.command or key.command):
            return credential
        # Asking for a variable starts the request over, which would run the first command twice.
        self._sources.ask_for_variables((cert, key), caller)
        credential.cert = (await self._sources.read(cert, server, caller)).bound_to(server.endpoint)
        credential.key = (await self._sources.read(key, server, caller)).bound_to(server.endpoint)
        return credential
