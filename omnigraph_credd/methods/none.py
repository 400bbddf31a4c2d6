"""`auth: {none: {}}`: the server takes no credential, on purpose."""

from __future__ import annotations

from omnigraph_credd.methods.base import Credential, Wanted


class NoMethod:
    async def credential(self, wanted: Wanted) -> Credential:
        return Credential("none", "none")
