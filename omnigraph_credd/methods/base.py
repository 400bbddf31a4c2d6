"""What an auth method is, and what it gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from omnigraph_credd.config.merge import Operator
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.secret import BoundSecret, Secret
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.wire.messages import MethodName


@dataclass(slots=True)
class FoundCredential:
    method: MethodName
    source: str
    token: BoundSecret | None = None
    variable: str | None = None
    """The variable that it came from, if any."""
    expires_at: int | None = None
    cert: BoundSecret | None = None
    key: BoundSecret | None = None


@dataclass(slots=True)
class CredentialRequest:
    """Whose credential is wanted, and by whom."""

    server: Server
    operator: Operator
    caller: Caller
    rejected: Secret | None = None
    """A token that the server has just answered with 401."""
    dry_run: bool = False
    """Whether only its source is wanted. Then no command runs, and nothing is refreshed."""


class Method(Protocol):
    async def credential(self, wanted: CredentialRequest) -> FoundCredential | None:
        """None only for a server that has no `auth:` block, no variable and no login."""


def method_of(server: Server | None) -> MethodName:
    auth = server.auth if server else None
    if auth is None or auth.bearer:
        return "bearer"
    if auth.oauth:
        return "oauth"
    return "mtls" if auth.mtls else "none"
