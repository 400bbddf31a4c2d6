"""`auth: {none: {}}`: the server takes no credential, on purpose."""

from __future__ import annotations

from omnigraph_credd.methods.base import CredentialRequest, FoundCredential


class NoMethod:
    async def credential(self, wanted: CredentialRequest) -> FoundCredential:
        return FoundCredential("none", "none")
