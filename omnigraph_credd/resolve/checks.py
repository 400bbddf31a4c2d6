"""The one check on a finished place: may requests go there, and which secrets may go with them?

- A trusted server gets its own credential, and OMNIGRAPH_BEARER_TOKEN if it is the active server.
- A server that a project added gets nothing.
- A legacy graph gets its own variable, unless that is someone else's.
- A checkout's URL does not collect what the user meant for a graph or an alias of their own.
- A checkout does not change what the user meant to lend to an agent.

What a project file may contain at all is settled as it is read, in `config.checkout`.
"""

from __future__ import annotations

import shlex
from dataclasses import replace

from omnigraph_credd.config import checkout
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import BEARER_VARIABLE, AuthBlock, GraphEntry
from omnigraph_credd.core.endpoint import Endpoint, is_url, read_url
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import unchecked
from omnigraph_credd.resolve.model import (
    AllowedSecrets,
    ChosenBy,
    Embedded,
    Target,
    TargetFlags,
    TokenVariable,
    UncheckedTarget,
)
from omnigraph_credd.wire.errors import CredError

_SHARED = TokenVariable(BEARER_VARIABLE, ChosenBy.OPERATOR)


def check(
    place: UncheckedTarget,
    config: Config,
    caller: Caller,
    flags: TargetFlags | None = None,
    alias: str | None = None,
) -> Target:
    """Raises if no request may go to `place`.

    `choice` is what led to it, if that was not its URL. `alias` is the alias that is to run
    there, unless the user has named the graph themselves.
    """
    if place.url_by is ChosenBy.CHECKOUT:
        caller.noted["url"] = str(place.url.origin)
        if alias is not None and place.own_server is None:
            _check_alias(alias, place, config)
        if place.legacy:
            _check_displacement(place, flags or TargetFlags(), config, caller)
    return Target(
        url=place.url,
        url_by=place.url_by,
        server=place.server,
        legacy=place.legacy,
        graph_id=place.graph_id,
        branch=place.branch,
        snapshot=place.snapshot,
        pin_by=place.pin_by,
        allowance=_allowance(place, config, caller),
    )


# Where requests may go. Both rules are about a URL that the checkout chose.


def _check_alias(name: str, place: UncheckedTarget, config: Config) -> None:
    """Rule: it cannot redirect an alias of the user's, with its query and its parameters.

    An alias that says nothing of where it runs follows the default graph, as any query does.
    """
    own = config.operator.settings.aliases.get(name)
    if own is None:
        return
    merged = config.settings.aliases[name]
    if own.graph or own.server or merged.graph or merged.server:
        origin = place.legacy.origin if place.legacy else merged.origin
        raise origin.error(
            f"would send your alias '{name}' to {place.url.host}, in place of the graph it names",
            "to run it there, add --graph",
            "untrusted",
        )


def _check_displacement(
    place: UncheckedTarget, flags: TargetFlags, config: Config, caller: Caller
) -> None:
    """Rule: if the same command would go elsewhere outside this checkout, the user is told.

    Nobody reads an agent's warnings. So it is refused, if it names a graph of the user's and
    would leave the user's servers.
    """
    graph = place.legacy
    assert graph is not None and graph.uri is not None
    elsewhere = _without_checkout(flags, config, caller)
    if elsewhere is None or (isinstance(elsewhere, UncheckedTarget) and elsewhere.url == graph.uri):
        return
    own = elsewhere.storage.uri if isinstance(elsewhere, Embedded) else elsewhere.url
    theirs = graph.uri if place.own_server else graph.uri.host
    problem = f"sends requests to {theirs}, where your own config has {own}"
    is_unseen = caller.agent_mode and place.own_server is None
    if is_unseen and _names_own_graph(flags, config):
        hint = f"to use the project's graph, give its URL: --server {shlex.quote(str(graph.uri))}"
        raise graph.origin.error(problem, hint, "untrusted")
    caller.warn(graph.origin.say(problem))


def _without_checkout(
    flags: TargetFlags, config: Config, caller: Caller
) -> UncheckedTarget | Embedded | None:
    """Having only one server is no choice of the user's, so a checkout cannot overrule it."""
    chosen = replace(flags, or_only_server=False)
    try:
        return unchecked.graph_for(config.without_project or config, chosen, caller)
    except CredError:
        return None


def _names_own_graph(flags: TargetFlags, config: Config) -> bool:
    """With a default server any word is the id of a graph there. That does not make it one."""
    if flags.graph is None:
        return True  # It was meant for the user's default, whatever that is.
    own = (config.without_project or config).settings
    mentioned = {
        *own.graphs,
        own.defaults.graph,
        *(server.default_graph for server in config.operator.servers.by_name.values()),
        *(profile.default_graph for profile in own.profiles.values()),
        *(alias.graph for alias in own.aliases.values()),
    }
    return flags.graph in mentioned


def check_lent(place: UncheckedTarget, own: Config, flags: TargetFlags, caller: Caller) -> None:
    """Rule: for a lease it fills in what the user's config leaves open, and overrules nothing.

    An agent can write a project file, and would otherwise choose the scope of its next lease.
    """
    meant = _without_checkout(flags, own, caller)
    if not isinstance(meant, UncheckedTarget):
        return
    names_a_graph = meant.url.split_graph()[1] or meant.legacy
    is_same_graph = place.url == meant.url if names_a_graph else place.root == meant.root
    is_same_login = _login_of(place) == _login_of(meant)
    is_unpinned = not (meant.branch or meant.snapshot)
    is_same_pin = (place.branch, place.snapshot) == (meant.branch, meant.snapshot)
    if is_same_graph and is_same_login and (is_unpinned or is_same_pin):
        return
    raise CredError(
        "untrusted",
        f"the project file would lend {_describe(place)}, "
        f"where your own config has {_describe(meant)}",
        "an agent may have written that file; read it, and to obey it add: --config omnigraph.yaml",
    )


def _login_of(place: UncheckedTarget) -> str | None:
    """The name of the server, else of the variable, that its token comes from."""
    if place.server:
        return place.server.name
    return (place.legacy.bearer_token_env or BEARER_VARIABLE) if place.legacy else None


def _describe(place: UncheckedTarget) -> str:
    text = str(place.url)
    if _login_of(place):
        text += f" as '{_login_of(place)}'"
    if place.branch:
        text += f" on branch '{place.branch}'"
    if place.snapshot:
        text += f" at snapshot '{place.snapshot}'"
    return text


# Which secrets may go with them.


def _allowance(place: UncheckedTarget, config: Config, caller: Caller) -> AllowedSecrets:
    server = place.own_server
    assert server is None or server.endpoint.covers(place.url)
    if server and server.auth:
        try:
            _check_shared_variable(server.auth, place, config, caller)
        except CredError as refusal:
            return AllowedSecrets(refusal=refusal.copy())
        return AllowedSecrets(server)
    try:
        return AllowedSecrets(server, _variables(place, config, caller))
    except CredError as refusal:
        return AllowedSecrets(server, refusal=refusal.copy())


def _active_server(config: Config, caller: Caller) -> str | Endpoint | None:
    """Its name or URL. Only the caller and the operator have a say in it."""
    chosen = caller.variable("OMNIGRAPH_SERVER") or config.operator.settings.defaults.server
    if chosen is None:
        return None
    return read_url(chosen, "OMNIGRAPH_SERVER") if is_url(chosen) else chosen.strip()


def _is_active(active: str | Endpoint | None, place: UncheckedTarget) -> bool:
    server = place.own_server
    if not isinstance(active, Endpoint):
        return server is not None and server.name == active
    # A server declared further down the active URL's path is another server.
    return active.covers(place.url) and (server is None or server.endpoint.covers(active))


def _check_shared_variable(
    auth: AuthBlock, place: UncheckedTarget, config: Config, caller: Caller
) -> None:
    """It is the active server's alone, even if an `auth:` block names it, as migrated ones do."""
    for source in auth.sources:
        if source.env == BEARER_VARIABLE:
            active = _active_server(config, caller)
            if active and not _is_active(active, place):
                problem = f"cannot have {BEARER_VARIABLE}, which belongs to the active server"
                raise source.origin.error(problem, "name a variable of its own", "untrusted")


def _variables(place: UncheckedTarget, config: Config, caller: Caller) -> tuple[TokenVariable, ...]:
    active = _active_server(config, caller)
    is_active = _is_active(active, place)
    server, graph = place.server, place.legacy
    if server and not server.trusted and not is_active:
        raise refuse_project_server(place)
    variables = []
    if graph and (graph.bearer_token_env or not is_active):
        another_is_active = active is not None and not is_active
        variables.append(graph_variable(graph, config, caller, another_is_active))
    is_typed_stranger = place.url_by is ChosenBy.USER and not (server or graph)
    if is_active or (is_typed_stranger and active is None):
        variables.append(_SHARED)
    return tuple(variables)


def refuse_project_server(place: UncheckedTarget) -> CredError:
    """Rule: a server that it adds gets no token, even where one has its name."""
    assert place.server is not None
    name, endpoint = place.server.name, str(place.server.endpoint)
    return CredError(
        "untrusted",
        f"'{name}' ({endpoint}) is declared only by the project file, so it gets no credential",
        f"if you trust it, run: omnigraph-cred login {shlex.quote(name)} "
        f"--url {shlex.quote(endpoint)}",
    )


def graph_variable(
    graph: GraphEntry, config: Config, caller: Caller, another_is_active: bool
) -> TokenVariable:
    """Rule: a legacy graph reads its variable, unless that belongs to someone else."""
    name = graph.bearer_token_env or BEARER_VARIABLE
    is_own = checkout.is_trusted(graph.origin)
    if name == BEARER_VARIABLE and another_is_active:
        raise _someone_elses(name, "the active server", graph)
    owner = None if is_own else checkout.owner_of(name, config.operator.variables)
    if owner:
        raise _someone_elses(name, owner, graph)
    if is_own:
        return TokenVariable(name, ChosenBy.OPERATOR, env_file=config.env_file_of(graph))
    # Nobody reads an agent's warnings, so for one it reads the checkout's `env_file` alone.
    return TokenVariable(name, ChosenBy.CHECKOUT, not caller.agent_mode, config.env_file_of(graph))


def _someone_elses(variable: str, owner: str, graph: GraphEntry) -> CredError:
    return graph.origin.error(
        f"cannot have {variable}, which belongs to {owner}",
        f"if you trust it, run: omnigraph-cred login NAME --url {graph.uri}",
        "untrusted",
    )


def check_export(variable: str, target: Target, config: Config) -> None:
    """Rule: it does not choose a variable of a child process, such as LD_PRELOAD.

    Nor may it name the one that we set: `omnigraph` would obey it, and send the token to its URL.
    """
    owner = target.server.endpoint if target.server else target.url
    chosen = None if target.server else target.legacy
    for graph in config.settings.graphs.values():
        if graph.uri and not checkout.is_trusted(graph.origin):
            names_it = (graph.bearer_token_env or BEARER_VARIABLE) == variable
            if graph is chosen or (names_it and not owner.covers(graph.uri)):
                raise graph.origin.error(
                    f"decides where {variable} goes, so no token is put there",
                    "use --proxy, or run the command in another folder",
                    "untrusted",
                )
