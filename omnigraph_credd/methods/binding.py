"""A stored login records its endpoint and its issuer, and its secrets are bound to those."""

from __future__ import annotations

import shlex

from omnigraph_credd.config.auth import OAuth
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core import trust
from omnigraph_credd.core.endpoint import read_endpoint, read_url
from omnigraph_credd.core.secret import BoundSecret, Secret, clean_token
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire.errors import CredError


def login_required(name: str, cause: str, advice: str = "") -> CredError:
    """`advice` goes before the command in the hint, and so ends with what joins the two."""
    hint = f"{advice}run: omnigraph-cred login {shlex.quote(name)}"
    return CredError("login_required", cause, hint)


def stored_token(server: Server, entry: Entry) -> BoundSecret:
    """A login that `omnigraph` stored has no endpoint, and belongs to the server of its name."""
    what = f"the stored token for '{server.name}'"
    token = clean_token(entry.token or "", what, "log in again", "damaged_store")
    if entry.endpoint is None or is_bound_to(entry, server):
        return token.bound_to(server.endpoint)
    return token.bound_to(read_endpoint(entry.endpoint, what))


def for_its_issuer(secret: Secret, entry: Entry) -> BoundSecret:
    """For a login's secret that goes back to the identity provider, such as its refresh token."""
    return secret.bound_to(read_url(entry.issuer or "", "the login's issuer"))


def is_bound_to(entry: Entry, server: Server) -> bool:
    return entry.endpoint == str(server.endpoint)


def check_binding(name: str, entry: Entry, server: Server) -> None:
    """Raise unless the entry stored as `name` is unbound, or is bound to `server`."""
    if not is_bound_to(entry, server):
        trust.check_login(name, entry.endpoint, server.name, server.endpoint)
    if not is_for_client(entry, server.oauth):
        raise login_required(
            name, f"the login for '{name}' was made for another issuer, client or method"
        )


def is_for_client(entry: Entry, oauth: OAuth | None) -> bool:
    """Whether an entry was made for this issuer and client, or for none if there is none."""
    wanted = (oauth.issuer, oauth.client_id) if oauth else (None, None)
    # Release 0.1.0 stored a client id with the line break that a YAML block gave it.
    client_id = entry.client_id and entry.client_id.strip()
    return (entry.issuer, client_id) == wanted
