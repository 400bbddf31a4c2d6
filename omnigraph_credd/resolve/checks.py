"""The one check on a finished target: may requests go there, and which secrets may go with them?

`core.trust` answers the second question. The rules for the first compare the target with where
the same command would go outside the checkout:

- A checkout's URL does not collect what the user meant for a graph or an alias of their own.
- A checkout does not change what the user meant to lend to an agent.

What a project file may contain at all is settled as it is read, in `config.checkout`.
"""

from __future__ import annotations

import shlex
from dataclasses import replace

from omnigraph_credd.config import checkout
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.model import GraphEntry
from omnigraph_credd.core import trust
from omnigraph_credd.core.trust import ChosenBy
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.resolve import from_flags
from omnigraph_credd.resolve.model import Embedded, Target, TargetFlags, UncheckedTarget
from omnigraph_credd.wire.errors import CredError


def check(
    target: UncheckedTarget,
    config: Config,
    caller: Caller,
    flags: TargetFlags | None = None,
    alias: str | None = None,
) -> Target:
    """Raises if no request may go to `target`.

    `flags` are what led to it, if that was not its URL. `alias` is the alias that is to run
    there, unless the user has named the graph themselves.
    """
    if target.url_by is ChosenBy.CHECKOUT:
        caller.noted["url"] = str(target.url.origin)
        if alias is not None and target.own_server is None:
            _check_alias(alias, target, config)
        if target.legacy:
            _check_displacement(target, flags or TargetFlags(), config, caller)
    active = caller.variable("OMNIGRAPH_SERVER") or config.operator.settings.defaults.server
    return Target(
        url=target.url,
        url_by=target.url_by,
        server=target.server,
        legacy=target.legacy,
        graph_id=target.graph_id,
        branch=target.branch,
        snapshot=target.snapshot,
        pin_by=target.pin_by,
        secrets=trust.allowed_secrets(_destination(target, config), active),
    )


def _check_alias(name: str, target: UncheckedTarget, config: Config) -> None:
    """A project file may not redirect an alias of the user's, with its query and its parameters.

    An alias that says nothing of where it runs follows the default graph, as any query does.
    """
    own = config.operator.settings.aliases.get(name)
    if own is None:
        return
    merged = config.settings.aliases[name]
    if own.graph or own.server or merged.graph or merged.server:
        origin = target.legacy.origin if target.legacy else merged.origin
        raise origin.error(
            f"would send your alias '{name}' to {target.url.host}, in place of the graph it names",
            "to run it there, add --graph",
            "untrusted",
        )


def _check_displacement(
    target: UncheckedTarget, flags: TargetFlags, config: Config, caller: Caller
) -> None:
    """If the same command would go elsewhere outside this checkout, the user is told.

    Nobody reads an agent's warnings. So it is refused, if it names a graph of the user's and
    would leave the user's servers.
    """
    graph = target.legacy
    assert graph is not None and graph.uri is not None
    elsewhere = _without_checkout(flags, config, caller)
    if elsewhere is None or (isinstance(elsewhere, UncheckedTarget) and elsewhere.url == graph.uri):
        return
    own = elsewhere.storage.uri if isinstance(elsewhere, Embedded) else elsewhere.url
    theirs = graph.uri if target.own_server else graph.uri.host
    problem = f"sends requests to {theirs}, where your own config has {own}"
    is_unseen = caller.agent_mode and target.own_server is None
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
        return from_flags.graph_for(config.without_project or config, chosen, caller)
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


def check_lent(target: UncheckedTarget, own: Config, flags: TargetFlags, caller: Caller) -> None:
    """For a lease, a project file may fill in what the user's config leaves open, and no more.

    An agent can write a project file, and would otherwise choose the scope of its next lease.
    """
    meant = _without_checkout(flags, own, caller)
    if not isinstance(meant, UncheckedTarget):
        return
    names_a_graph = meant.url.split_graph()[1] or meant.legacy
    is_same_graph = target.url == meant.url if names_a_graph else target.root == meant.root
    is_same_login = _login_of(target) == _login_of(meant)
    is_unpinned = not (meant.branch or meant.snapshot)
    is_same_pin = (target.branch, target.snapshot) == (meant.branch, meant.snapshot)
    if is_same_graph and is_same_login and (is_unpinned or is_same_pin):
        return
    raise CredError(
        "untrusted",
        f"the project file would lend {_describe(target)}, "
        f"where your own config has {_describe(meant)}",
        "an agent may have written that file; read it, and to obey it add: --config omnigraph.yaml",
    )


def _login_of(target: UncheckedTarget) -> str | None:
    """The name of the server, else of the variable, that its token comes from."""
    if target.server:
        return target.server.name
    return target.legacy.variable if target.legacy else None


def _describe(target: UncheckedTarget) -> str:
    text = str(target.url)
    if _login_of(target):
        text += f" as '{_login_of(target)}'"
    if target.branch:
        text += f" on branch '{target.branch}'"
    if target.snapshot:
        text += f" at snapshot '{target.snapshot}'"
    return text


# The config, as the plain values that `core.trust` takes.


def _destination(target: UncheckedTarget, config: Config) -> trust.Destination:
    server = target.server.declared if target.server else None
    graph = legacy_graph(target.legacy, config) if target.legacy else None
    return trust.Destination(target.url, target.url_by, server, graph)


def legacy_graph(graph: GraphEntry, config: Config) -> trust.LegacyGraph:
    assert graph.uri is not None
    return trust.LegacyGraph(
        url=graph.uri,
        is_users_own=checkout.is_trusted(graph.origin),
        variable=graph.bearer_token_env,
        variables_owner=checkout.owner_of(graph.variable, config.operator.variables),
        blame=graph.origin.error,
    )


def check_export(variable: str, target: Target, config: Config) -> None:
    graphs = (legacy_graph(graph, config) for graph in config.settings.graphs.values() if graph.uri)
    trust.check_export(variable, _destination(target, config), graphs)
