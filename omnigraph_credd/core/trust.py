"""Which secrets may go to a URL.

- One of the user's own servers gets its own credential, at its endpoint and below it.
- A login goes only to the endpoint that it was made for.
- A server that only the project file declares gets nothing.
- A legacy graph gets the variable that it names, unless that is someone else's.
- OMNIGRAPH_BEARER_TOKEN goes to the active server. If there is none, it may go to a legacy graph,
  or to a URL that the user typed.
"""

from __future__ import annotations

import enum
import shlex
from collections.abc import Callable, Iterable
from typing import NamedTuple

from omnigraph_credd.core.endpoint import BadUrl, Endpoint, is_url, parse_endpoint, read_url
from omnigraph_credd.core.secret import wrong_endpoint
from omnigraph_credd.wire.errors import CredError

BEARER_VARIABLE = "OMNIGRAPH_BEARER_TOKEN"

Blame = Callable[[str, str, str], CredError]
"""Makes an error that names a line of a config file, from a problem, a hint and a code."""


class ChosenBy(enum.Enum):
    USER = enum.auto()
    """In person, with a flag or a profile of their own."""
    OPERATOR = enum.auto()
    """The user's own config or variables."""
    PROGRAM = enum.auto()
    """Git, `omnigraph`, a library's caller or a redirect, any of which may be told by others."""
    CHECKOUT = enum.auto()
    """The project file."""


class DeclaredServer(NamedTuple):
    name: str
    endpoint: Endpoint
    is_users_own: bool
    has_auth_block: bool
    names_bearer_variable: Blame | None
    """Set if that block takes a secret from OMNIGRAPH_BEARER_TOKEN, as migrated ones do."""


class LegacyGraph(NamedTuple):
    url: Endpoint
    is_users_own: bool
    variable: str | None
    variables_owner: str | None
    """Who is known to keep a secret in that variable, such as another service."""
    blame: Blame


class Destination(NamedTuple):
    """A URL, who chose it, and what the config declares there."""

    url: Endpoint
    chosen_by: ChosenBy
    server: DeclaredServer | None
    graph: LegacyGraph | None

    @property
    def own_server(self) -> DeclaredServer | None:
        """Its server, unless only the project file declares that."""
        return self.server if self.server and self.server.is_users_own else None


class AllowedSecrets(NamedTuple):
    """They are tried in the order of these fields."""

    servers_own: bool
    """Whether the server's own credential is among them."""
    graphs_variable: bool = False
    bearer_variable: bool = False
    refusal: CredError | None = None
    """Why it may have no variable. This is the answer if the server has no credential either."""


def allowed_secrets(to: Destination, active: str | None) -> AllowedSecrets:
    """`active` is the name or URL of the active server, in which a checkout has no say."""
    server = to.own_server
    if server and not server.endpoint.covers(to.url):
        raise wrong_endpoint(server.endpoint, to.url)
    try:
        if server and server.has_auth_block:
            return _from_auth_block(server, to, active)
        return _from_login_or_variable(to, active)
    except CredError as refusal:
        has_login = server is not None and not server.has_auth_block
        return AllowedSecrets(servers_own=has_login, refusal=refusal.copy())


def _from_auth_block(server: DeclaredServer, to: Destination, active: str | None) -> AllowedSecrets:
    if server.names_bearer_variable and active and not _is_active(to, active):
        problem = f"cannot have {BEARER_VARIABLE}, which belongs to the active server"
        raise server.names_bearer_variable(problem, "name a variable of its own", "untrusted")
    return AllowedSecrets(servers_own=True)


def _from_login_or_variable(to: Destination, active: str | None) -> AllowedSecrets:
    is_own = to.own_server is not None
    is_active = active is not None and _is_active(to, active)
    if to.server and not is_own and not is_active:
        raise refuse_project_server(to.server.name, to.server.endpoint)
    reads_graphs = False
    if to.graph and (to.graph.variable or not is_active):
        check_graphs_variable(to.graph, another_is_active=active is not None and not is_active)
        reads_graphs = True
    is_typed_stranger = to.chosen_by is ChosenBy.USER and not (to.server or to.graph)
    reads_bearer = is_active or (is_typed_stranger and active is None)
    return AllowedSecrets(is_own, reads_graphs, reads_bearer)


def _is_active(to: Destination, active: str) -> bool:
    server = to.own_server
    if not is_url(active):
        return server is not None and server.name == active.strip()
    url = read_url(active, "OMNIGRAPH_SERVER")
    # A server declared further down the active URL's path is another server.
    return url.covers(to.url) and (server is None or server.endpoint.covers(url))


def refuse_project_server(name: str, endpoint: Endpoint) -> CredError:
    return CredError(
        "untrusted",
        f"'{name}' ({endpoint}) is declared only by the project file, so it gets no credential",
        f"if you trust it, run: omnigraph-cred login {shlex.quote(name)} "
        f"--url {shlex.quote(str(endpoint))}",
    )


def check_graphs_variable(graph: LegacyGraph, *, another_is_active: bool) -> None:
    name = graph.variable or BEARER_VARIABLE
    owner = None if graph.is_users_own else graph.variables_owner
    if name == BEARER_VARIABLE and another_is_active:
        owner = "the active server"
    if owner:
        hint = f"if you trust it, run: omnigraph-cred login NAME --url {graph.url}"
        raise graph.blame(f"cannot have {name}, which belongs to {owner}", hint, "untrusted")


def check_login(name: str, made_for: str | None, server: str, endpoint: Endpoint) -> None:
    """Raises unless the login stored as `name` was made for `endpoint`, or records none."""
    if made_for is None:
        return
    try:
        recorded = parse_endpoint(made_for)
    except BadUrl:
        recorded = None
    if recorded != endpoint:
        raise CredError(
            "endpoint_mismatch",
            f"the token for '{name}' was issued for {recorded or 'an unreadable endpoint'}, "
            f"but '{server}' now points to {endpoint}",
            f"if the server has moved, run: omnigraph-cred login {shlex.quote(name)}",
        )


def check_export(variable: str, to: Destination, graphs: Iterable[LegacyGraph]) -> None:
    """Raises unless a command may be given the token for `to` in `variable`.

    A project file may not choose that variable, which could be LD_PRELOAD. Nor may it name the
    variable for another URL, since `omnigraph` would obey it and send the token there.
    """
    owner = to.server.endpoint if to.server else to.url
    for graph in graphs:
        chose_it = to.server is None and graph == to.graph
        names_it = (graph.variable or BEARER_VARIABLE) == variable
        sends_it_elsewhere = names_it and not owner.covers(graph.url)
        if not graph.is_users_own and (chose_it or sends_it_elsewhere):
            raise graph.blame(
                f"decides where {variable} goes, so no token is put there",
                "use --proxy, or run the command in another folder",
                "untrusted",
            )
