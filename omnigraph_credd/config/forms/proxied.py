"""A `config.yaml` in which a server's name, and every default, leads to a proxy.

`omnigraph` reads no variable for its server, so a config is the only way to send it there. The
user's other servers are left out: it would reach them past the proxy.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field

from omnigraph_credd.config.forms import targets
from omnigraph_credd.config.model import Alias, Settings

_UNNAMED = "proxy"


@dataclass(frozen=True, slots=True)
class Proxied:
    name: str | None
    """The real server's."""
    url: str
    token: str = field(repr=False)
    graph_path: str
    """`/graphs/<id>` if the user chose a graph, and empty if they chose the whole server."""
    default_graph: str | None


def config_text(proxied: Proxied, operator: Settings, *, newer_form: bool) -> str:
    """JSON is YAML too, and has none of the features that the newer releases refuse."""
    aliases = {
        name: alias
        for name, alias in operator.aliases.items()
        if proxied.name and alias.server == proxied.name and alias.query and not alias.branch
    }
    form = _newer if newer_form else _older
    return json.dumps(form(proxied, operator, aliases), indent=2, ensure_ascii=False) + "\n"


def _given(**values: object) -> dict[str, object]:
    return {key: value for key, value in values.items() if value}


def _older(proxied: Proxied, operator: Settings, aliases: dict[str, Alias]) -> dict[str, object]:
    """The token is not in it: these releases fall back to OMNIGRAPH_BEARER_TOKEN."""
    name, defaults = proxied.name or _UNNAMED, operator.defaults
    return _given(
        # With --server alone they take no default graph. With --graph, the proxy mends the path.
        servers={name: {"url": proxied.url + proxied.graph_path}},
        defaults=_given(
            server=name,
            default_graph=proxied.default_graph,
            output=defaults.output,
            table_max_column_width=defaults.table_max_column_width,
            table_cell_layout=defaults.table_cell_layout,
        ),
        operator=_given(actor=defaults.actor),
        profiles={
            key: _given(server=name, default_graph=profile.default_graph)
            for key, profile in operator.profiles.items()
            if proxied.name and profile.server == proxied.name
        },
        aliases={
            key: _given(server=name, graph=alias.graph, query=alias.query)
            | _given(args=alias.args, params=alias.params, format=alias.format)
            for key, alias in aliases.items()
        },
    )


def _newer(proxied: Proxied, operator: Settings, aliases: dict[str, Alias]) -> dict[str, object]:
    """These releases send no token over plain HTTP, so it goes in the URL."""
    name = proxied.name if proxied.name and targets.is_target_name(proxied.name) else _UNNAMED
    target = _given(
        kind="server",
        endpoint=f"{proxied.url}/{proxied.token}",
        auth={"provider": "anonymous"},
        default_graph=targets.is_graph_id(proxied.default_graph) and proxied.default_graph,
    )
    return _given(
        version=1,
        targets={name: target},
        defaults=_given(target=name, output=operator.defaults.output),
        aliases={
            key: _given(target=name, graph=alias.graph, query=alias.query, params=alias.params)
            for key, alias in aliases.items()
            if targets.is_target_name(key) and targets.is_graph_id(alias.graph)
        },
    )
