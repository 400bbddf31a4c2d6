"""A login records its endpoint, and is released to no other."""

from __future__ import annotations

import shlex

from omnigraph_credd.config.endpoint import BadUrl, parse_endpoint
from omnigraph_credd.config.servers import Server
from omnigraph_credd.oauth.grants import login_required
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError


def check_binding(name: str, entry: Entry, server: Server) -> None:
    """Raise unless the entry stored as `name` is unbound, or is bound to `server`."""
    if entry.endpoint is not None and entry.endpoint != str(server.endpoint):
        try:
            bound = parse_endpoint(entry.endpoint)
        except BadUrl:
            bound = None
        if bound != server.endpoint:
            raise CredError(
                "endpoint_mismatch",
                f"the token for '{name}' was issued for {bound or 'an unreadable endpoint'}, "
                f"but '{server.name}' now points to {server.endpoint}",
                f"if the server has moved, run: omnigraph-cred login {shlex.quote(name)}",
            )
    oauth = server.auth.oauth if server.auth else None
    wanted = (oauth.issuer, oauth.client_id) if oauth else (None, None)
    if (entry.issuer, entry.client_id) != wanted:
        raise login_required(
            name, f"the login for '{name}' was made for another issuer, client or method"
        )
