"""A login records its endpoint, and is released to no other."""

from __future__ import annotations

import shlex

from omnigraph_credd.config.model import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.endpoint import BadUrl, parse_endpoint
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError


def login_required(name: str, cause: str) -> CredError:
    return CredError("login_required", cause, f"run: omnigraph-cred login {shlex.quote(name)}")


def stored_token(name: str, entry: Entry) -> Secret:
    what = f"the stored token for '{name}'"
    return clean_token(entry.token or "", what, "log in again", "damaged_store")


def is_bound_to(entry: Entry, server: Server) -> bool:
    return entry.endpoint == str(server.endpoint)


def check_binding(name: str, entry: Entry, server: Server) -> None:
    """Raise unless the entry stored as `name` is unbound, or is bound to `server`."""
    if entry.endpoint is not None and not is_bound_to(entry, server):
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
    if not is_for_client(entry, server.auth.oauth if server.auth else None):
        raise login_required(
            name, f"the login for '{name}' was made for another issuer, client or method"
        )


def is_for_client(entry: Entry, oauth: OAuth | None) -> bool:
    """Whether an entry was made for this issuer and client, or for none if there is none."""
    wanted = (oauth.issuer, oauth.client_id) if oauth else (None, None)
    # Release 0.1.0 stored a client id with the line break that a YAML block gave it.
    client_id = entry.client_id and entry.client_id.strip()
    return (entry.issuer, client_id) == wanted
