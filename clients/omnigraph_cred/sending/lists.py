"""A server's list of its graphs, and a graph's list of its stored queries."""

from __future__ import annotations

from typing import TypeVar

import msgspec

from omnigraph_cred.omnigraph_api.catalog import Query
from omnigraph_cred.sending.failures import ServerError
from omnigraph_cred.sending.request_adapter import Outgoing, RequestAdapter
from omnigraph_cred.sending.send import send
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")

_MAX_ANSWER = 16 << 20


class ListedGraph(msgspec.Struct):
    graph_id: str
    uri: str | None = None


class _Graphs(msgspec.Struct):
    graphs: list[ListedGraph]


class _Queries(msgspec.Struct):
    queries: list[Query]


def graphs_at(adapter: RequestAdapter) -> list[ListedGraph]:
    """Someone who is signed in may discover graphs that they are not allowed to list."""
    try:
        return _get(f"{adapter.root}/graphs", adapter, _Graphs).graphs
    except ServerError as refusal:
        if refusal.status != 403:
            raise
        try:
            return _get(f"{adapter.root}/graphs/discovery", adapter, _Graphs).graphs
        except CredError:
            hint = "listing needs the action graph_list; ask the server's operator for a graph's id"
            raise CredError(refusal.code, refusal.message, hint) from None


def queries_at(adapter: RequestAdapter) -> list[Query]:
    url = f"{adapter.located['graph_url']}/queries"
    return _get(url, adapter, _Queries).queries


def _get(url: str, adapter: RequestAdapter, kind: type[T]) -> T:
    with send(Outgoing("GET", url), adapter) as answer:
        body = next(answer.iter_bytes(_MAX_ANSWER), b"")
    try:
        return msgspec.json.decode(body, type=kind)
    except (ValueError, RecursionError):
        raise CredError(
            "remote_error",
            "the server's answer is not the list that was asked for",
            "check that its URL is an OmniGraph server's",
        ) from None
