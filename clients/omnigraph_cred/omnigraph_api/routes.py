"""The routes of each release. A later release is written as its changes to the one before."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

from omnigraph_cred.omnigraph_api import needs
from omnigraph_cred.omnigraph_api.needs import Needs, always, on_branch
from omnigraph_credd.conventions.releases import MAIN

MAX_BODY = 1 << 20
MAX_LOAD = 32 << 20
_MAX_DEPLOYMENT = (16 << 20) + 1024

CONDITIONAL = "/if-graph-commit"
"""Added to a mutation's path, it runs only if the branch is at the commit in this header."""
IF_COMMIT_HEADER = "omnigraph-if-graph-commit"
IF_ACTOR_HEADER = "omnigraph-if-actor"

LIST_PARAMETERS = ("kind", "type", "op", "set")
"""On a route that pages through changes, these may be repeated."""
ROOT_SEGMENTS = ("graphs", "cluster", "healthz", "readyz", "mcp", "openapi.json", ".well-known")
"""In any release, a path that starts with one of these is the server's own, and under no graph."""

TEXT_FIELDS = ("query", "query_source")
NAME_FIELDS = ("name", "query_name")

Kind = Literal[
    "plain",
    "health",  # Needs no token, whatever the contract.
    "public",  # Needs no token.
    "listing",  # A gate answers these three itself: the upstream's answer is about the gate.
    "discovery",
    "access",
    "gq",  # The body has GQ text, which is judged too.
    "stored",  # The upstream's catalog says whether it reads or changes.
    "load",  # May create its branch.
    "deployment",
]


class Route(NamedTuple):
    method: str
    path: str
    needs: Needs
    reads: Literal["path", "query", "body"] = "query"
    """Where the upstream finds the fields that `needs` looks at."""
    takes: tuple[str, ...] = ()
    """The names of all its query parameters or, if it reads the body, its body fields."""
    writes: bool = False
    kind: Kind = "plain"
    successor: str | None = None

    @property
    def max_body(self) -> int:
        if self.kind == "load" or self.method == "PUT":
            return MAX_LOAD
        if self.kind == "deployment":
            return _MAX_DEPLOYMENT
        return MAX_BODY if self.method == "POST" else 0

    @property
    def repeats(self) -> tuple[str, ...]:
        return LIST_PARAMETERS if "kind" in self.takes else ()


def _get(path: str, needed: Needs, takes: str = "", kind: Kind = "plain") -> Route:
    return Route("GET", path, needed, "query", tuple(takes.split()), kind=kind)


def _post(path: str, needed: Needs, takes: str = "", kind: Kind = "plain") -> Route:
    return Route("POST", path, needed, "body", tuple(takes.split()), kind=kind)


def _write(path: str, needed: Needs, takes: str = "", kind: Kind = "plain") -> Route:
    return _post(path, needed, takes, kind)._replace(writes=True)


def _head(route: Route) -> Route:
    return route._replace(method="HEAD")


def _revise(
    before: Iterable[Route], *changed: Route, removed: tuple[str, ...] = ()
) -> tuple[Route, ...]:
    """`changed` replace the routes that have their method and path, or are added."""
    by_address = {(route.method, route.path): route for route in (*before, *changed)}
    return tuple(route for route in by_address.values() if route.path not in removed)


_FEED = "page_token limit kind type op"
_CELL = "entity type id property branch"
_SOURCE = "query name params branch"
_OLD_SOURCE = "query_source query_name params branch"
_EITHER_SOURCE = f"{_SOURCE} query_source query_name"
_STORED = "params branch snapshot expect_mutation"
_LOAD = "branch from mode"
_MERGE = "source target delete_branch"

_HEALTH = (
    _get("/healthz", needs.nothing, kind="health"),
    _get("/readyz", needs.nothing, kind="health"),
)
_BLOB = _get("/blob", needs.read, f"{_CELL} snapshot")
_INVOKE = always("invoke_query")

# 0.6 to 0.11

ROOT_ROUTES = (
    *_HEALTH,
    *map(_head, _HEALTH),
    _get("/openapi.json", needs.nothing, kind="public"),
    _get("/graphs", always("graph_list"), kind="listing"),
)
GRAPH_ROUTES = (
    _get("/snapshot", on_branch("read"), "branch"),
    _get("/commits", on_branch("read"), "branch"),
    _get("/changes", on_branch("read"), f"branch cursor start {_FEED}"),
    _BLOB,
    _head(_BLOB),
    _post("/query", needs.read, f"{_SOURCE} snapshot", "gq"),
    _post("/read", needs.read, f"{_OLD_SOURCE} snapshot", "gq")._replace(successor="/query"),
    _get("/queries", always("read", MAIN)),
    _get("/schema", needs.read_any),
    _get("/branches", needs.read_any),
    _get("/commits/{id}", needs.read_any),
    _get("/commits/{id}/changes", needs.read_any, _FEED),
    _post("/export", on_branch("export"), "branch type_names"),
    _post("/changes/baseline", on_branch("export"), "branch kind type op"),
    _write("/mutate", needs.change, _EITHER_SOURCE, "gq"),
    _write("/change", needs.change, _EITHER_SOURCE, "gq")._replace(successor="/mutate"),
    _write(f"/mutate{CONDITIONAL}", needs.change, _EITHER_SOURCE, "gq"),
    _post("/queries/{name}", _INVOKE, _STORED, "stored"),
    _post(f"/queries/{{name}}{CONDITIONAL}", _INVOKE, _STORED, "stored"),
    _write("/ingest", needs.change, f"{_LOAD} data", "load"),
    _write("/load", needs.change, f"{_LOAD} data", "load"),
    _write("/load/ndjson", needs.change, _LOAD, "load")._replace(reads="query"),
    _write("/schema/apply", always("schema_apply", None, MAIN), "schema_source allow_data_loss"),
    _write("/branches", needs.create, "name from"),
    _write("/branches/merge", needs.merge, _MERGE),
    Route("DELETE", "/branches/{branch}", needs.delete, "path", writes=True),
)

# 0.12

_MANAGE = always("config_manage")

ROOT_ROUTES_0_12 = _revise(
    ROOT_ROUTES,
    _get("/graphs/discovery", needs.nothing, kind="discovery"),
    _get("/cluster/deployments", _MANAGE),
    _get("/cluster/deployments/{id}", _MANAGE),
    _write("/cluster/deployments", _MANAGE, "deployment deployment_id", "deployment"),
)
GRAPH_ROUTES_0_12 = _revise(
    GRAPH_ROUTES,
    _post("/query", needs.read, f"{_SOURCE} snapshot settings", "gq"),
    _write("/mutate", needs.change, f"{_EITHER_SOURCE} settings", "gq"),
    _write(f"/mutate{CONDITIONAL}", needs.change, f"{_EITHER_SOURCE} settings", "gq"),
    _write("/branches/merge", needs.merge, f"{_MERGE} settings"),
    _get("/changes", on_branch("read"), f"branch cursor start {_FEED} set"),
    _get("/commits/{id}/changes", needs.read_any, f"{_FEED} set"),
)

# 0.13

ROOT_ROUTES_0_13 = _revise(
    ROOT_ROUTES_0_12, _write("/cluster/plan", _MANAGE, "deployment", "deployment")
)
GRAPH_ROUTES_0_13 = _revise(
    GRAPH_ROUTES_0_12,
    _write("/mutate", needs.change, f"{_SOURCE} settings", "gq"),
    _write(f"/mutate{CONDITIONAL}", needs.change, f"{_SOURCE} settings", "gq"),
    removed=("/read", "/change", "/ingest", "/schema/apply"),
)

# 0.14 to 0.17

_MAINTAIN = always("maintain", MAIN)

GRAPH_ROUTES_0_14 = _revise(
    GRAPH_ROUTES_0_13,
    _get("/access", needs.nothing, "branch target_branch", "access"),
    Route("PUT", "/blob", needs.change, "query", tuple(_CELL.split()), writes=True),
    Route("DELETE", "/blob", needs.change, "query", tuple(_CELL.split()), writes=True),
    _get("/branches", needs.read_any, "detailed"),
    _write("/branches", needs.create_from_branch_or_commit, "name from from_commit"),
    _write("/branches/merge", needs.merge_or_dry_run, f"{_MERGE} settings as_commit dry_run"),
    _get("/branches/diff", needs.diff_branches, f"source target {_FEED}"),
    _get("/branches/merge-base", needs.read_both, "source target"),
    _get("/diff", needs.diff_points, f"from to {_FEED}"),
    _get("/commits", needs.paged(on_branch("read")), "branch listing limit page_token"),
    _write("/commits/{id}/publish", needs.publish_commit),
    Route("DELETE", "/commits/{id}", needs.drop_commit, "path", writes=True),
    # The sources disagree on whether the list is called `datasets` or `tables`.
    _write("/operations/optimize", _MAINTAIN, "operation_id datasets tables max_gate_hold_ms"),
    _write("/operations/{id}/cancel", _MAINTAIN),
    _get("/operations/{id}", _MAINTAIN),
)
CATALOG_ROUTES_0_14 = (
    _post("/query", needs.read_any, "query name params settings", "gq"),
    _get("/schema", needs.read_any),
)
