"""A `config.yaml` in which a server's name, and every default, leads to a proxy.

`omnigraph` reads no variable for its server, so a config is the only way to send it there. The
user's other servers are left out: it would reach them past the proxy. Graphs that it opens
directly stay.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field

from omnigraph_credd.config import newer_targets
from omnigraph_credd.config.merge import Operator
from omnigraph_credd.config.model import Alias
from omnigraph_credd.config.servers import Server

_UNNAMED = "proxy"


@dataclass(frozen=True, slots=True)
class Proxied:
    server: Server | None
    url: str
    token: str = field(repr=False)
    graph_path: str
    """`/graphs/<id>` if the user chose a graph, and empty if they chose the whole server."""
    default_graph: str | None

    @property
    def name(self) -> str:
        return self.server.name if self.server else _UNNAMED

    def is_meant_by(self, name_or_url: str | None) -> bool:
        return self.server is not None and name_or_url in (self.name, str(self.server.endpoint))


def config_text(proxied: Proxied, operator: Operator, *, newer_form: bool) -> str:
    """JSON is YAML too, and has none of the features that the newer releases refuse."""
    aliases = {
        name: alias
        for name, alias in operator.settings.aliases.items()
        if proxied.is_meant_by(alias.server) and alias.query and not alias.branch
    }
    form = _newer if newer_form else _older
    return json.dumps(form(proxied, operator, aliases), indent=2, ensure_ascii=False) + "\n"


def _given(**values: object) -> dict[str, object]:
    return {key: value for key, value in values.items() if value}


def _older(proxied: Proxied, operator: Operator, aliases: dict[str, Alias]) -> dict[str, object]:
    """The token is not in it: these releases fall back to OMNIGRAPH_BEARER_TOKEN."""
    name, settings, defaults = proxied.name, operator.settings, operator.settings.defaults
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
            key: _given(server=profile.server and name, default_graph=profile.default_graph)
            | _given(cluster=profile.cluster, store=profile.store)
            for key, profile in settings.profiles.items()
            if profile.server is None or proxied.is_meant_by(profile.server)
        },
        clusters={key: {"root": cluster.root} for key, cluster in settings.clusters.items()},
        aliases={
            key: _given(server=name, graph=alias.graph, query=alias.query)
            | _given(args=alias.args, params=alias.params, format=alias.format)
            for key, alias in aliases.items()
        },
    )


def _newer(proxied: Proxied, operator: Operator, aliases: dict[str, Alias]) -> dict[str, object]:
    """These releases send no token over plain HTTP, so it goes in the URL."""
    name = proxied.name if newer_targets.is_target_name(proxied.name) else _UNNAMED
    target = _given(
        kind="server",
        endpoint=f"{proxied.url}/{proxied.token}",
        auth={"provider": "anonymous"},
        default_graph=newer_targets.is_graph_id(proxied.default_graph) and proxied.default_graph,
    )
    return _given(
        version=1,
        targets={**operator.targets.direct, name: target},
        defaults=_given(target=name, output=operator.settings.defaults.output),
        aliases={
            key: _given(target=name, graph=alias.graph, query=alias.query, params=alias.params)
            for key, alias in aliases.items()
            if newer_targets.is_target_name(key) and newer_targets.is_graph_id(alias.graph)
        },
    )
