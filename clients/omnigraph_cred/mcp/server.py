"""The MCP server, from its start to its end. It starts even if the graph cannot be used yet."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Any, cast

import anyio
import msgspec
import trio
from mcp import types
from mcp.server import NotificationOptions, Server, ServerRequestContext
from mcp.server.session import ServerSession
from mcp.server.stdio import stdio_server
from mcp.server.subscriptions import InMemorySubscriptionBus, ListenHandler, ToolsListChanged
from mcp.types.version import MODERN_PROTOCOL_VERSIONS

from omnigraph_cred import _report
from omnigraph_cred.child.process import catching_signals, fill_closed_streams
from omnigraph_cred.lease import finding
from omnigraph_cred.lease.held import LeaseRequest, without_groups
from omnigraph_cred.mcp import guide, results, tools
from omnigraph_cred.mcp.graph import GraphRequest
from omnigraph_cred.mcp.leases import OwnLease, SurroundingLease
from omnigraph_cred.mcp.results import ToolError
from omnigraph_cred.mcp.stdio import Stdio
from omnigraph_cred.mcp.tools import ListedQuery, Tool
from omnigraph_cred.relay import limits
from omnigraph_credd.conventions.system import forbid_tracing
from omnigraph_credd.conventions.text import listing
from omnigraph_credd.wire import VERSION
from omnigraph_credd.wire.errors import (
    CredError,
    LockedError,
    NotFoundError,
    UnavailableError,
    as_told,
)

# A client gives up on a server that is slow to start or to list its tools.
_PATIENCE_SECONDS = 5
_FIRST_PAUSE, _LONGEST_PAUSE = 1, 15


class _Catalog(msgspec.Struct):
    queries: list[ListedQuery]


def run(request: LeaseRequest) -> None:
    fill_closed_streams()
    forbid_tracing()
    limits.allow_many_files()
    # The SDK would log a traceback, and a client's own text.
    logging.getLogger("mcp").addHandler(logging.NullHandler())
    with without_groups():
        trio.run(_run, request)


async def _run(request: LeaseRequest) -> None:
    variables = finding.surrounding_lease()
    with catching_signals() as signals, contextlib.closing(Stdio()) as stdio:
        async with trio.open_nursery() as holding:
            lease = (
                SurroundingLease(request, variables) if variables else OwnLease(request, holding)
            )
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_cancel_at_signal, signals, nursery.cancel_scope)
                await ToolServer(lease, stdio, nursery).serve()
                nursery.cancel_scope.cancel()
            lease.end()


async def _cancel_at_signal(signals: AsyncIterator[int], scope: trio.CancelScope) -> None:
    await anext(signals)
    scope.cancel()


class ToolServer:
    def __init__(
        self, lease: OwnLease | SurroundingLease, stdio: Stdio, nursery: trio.Nursery
    ) -> None:
        self._stdio = stdio
        self._turns = limits.OwnTurns()
        self._lease = lease
        self._nursery = nursery
        self._tools: dict[str, Tool] = {}
        self._is_waiting_for_tools = False
        self._listeners = InMemorySubscriptionBus()
        self._session: ServerSession | None = None
        """Under the older protocol, it is what tells the client that the tools have changed."""

    async def serve(self) -> None:
        """Returns when the client has gone."""
        obstacle = await self._try_to_begin()
        server: Server[Any] = Server(
            "omnigraph",
            version=VERSION,
            instructions="\n\n".join([*obstacle, guide.instructions(self._lease.scope)]),
            on_list_tools=self._list_tools,
            on_call_tool=self._call_tool,
            on_subscriptions_listen=ListenHandler(self._listeners),
        )
        options = server.create_initialization_options(NotificationOptions(tools_changed=True))
        file = cast(anyio.AsyncFile[str], self._stdio)
        try:
            while not self._stdio.is_closed:
                async with stdio_server(file, file) as (reading, writing):
                    await server.run(reading, writing, options)
        except* trio.BrokenResourceError:
            pass

    async def _try_to_begin(self) -> list[str]:
        """What keeps the graph from being used. Only what a login cannot mend is raised."""
        try:
            with trio.move_on_after(_PATIENCE_SECONDS):
                await self._lease.graph()
        except (LockedError, NotFoundError, UnavailableError) as error:
            _report.warn(str(error))
            return [f"At the start, this was true: {results.for_person(error)}"]
        except ToolError as error:
            _report.warn(str(error))
            return [str(error)]
        return []

    async def _list_tools(
        self, context: ServerRequestContext[Any], _: types.PaginatedRequestParams | None
    ) -> types.ListToolsResult:
        if context.protocol_version not in MODERN_PROTOCOL_VERSIONS:
            self._session = context.session
        if not await self._try_to_find_tools(_PATIENCE_SECONDS):
            self._tools = self._tools or self._offered([])
            if not self._is_waiting_for_tools:
                self._is_waiting_for_tools = True
                self._nursery.start_soon(self._announce_tools_once_found)
        return types.ListToolsResult(tools=list(map(_described, self._tools.values())))

    async def _announce_tools_once_found(self) -> None:
        pause = _FIRST_PAUSE
        await trio.sleep(pause)
        while not await self._try_to_find_tools(float("inf")):
            pause = min(2 * pause, _LONGEST_PAUSE)
            await trio.sleep(pause)
        self._is_waiting_for_tools = False
        await self._listeners.publish(ToolsListChanged())
        if self._session:
            await self._session.send_tool_list_changed()

    async def _try_to_find_tools(self, seconds: float) -> bool:
        with trio.move_on_after(seconds), contextlib.suppress(CredError, ToolError):
            await self._find_tools()
            return True
        return False

    async def _find_tools(self) -> None:
        """A server that has no stored queries, or will not list them, still has the other tools."""
        graph = await self._lease.graph()
        status, body = await graph.ask(GraphRequest("/queries"))
        if status not in (200, 403, 404, 405):
            raise results.failure(status, body, is_write=False, server=self._lease.scope["server"])
        try:
            queries = msgspec.json.decode(body, type=_Catalog).queries if status == 200 else []
        except (ValueError, RecursionError):
            queries = []
            _report.warn("the server's list of stored queries cannot be read, so none is a tool")
        for name in set(self._lease.scope["queries"]) - {query.name for query in queries}:
            _report.warn(f"the server lists no stored query '{name}', so it is no tool")
        self._tools = self._offered(queries)

    def _offered(self, queries: list[ListedQuery]) -> dict[str, Tool]:
        scope = self._lease.scope
        only_stored = guide.is_only_stored(scope)
        offered = tools.offered(queries, may_write=bool(scope["write"]), only_stored=only_stored)
        return {tool.name: tool for tool in offered}

    async def _call_tool(
        self, _: ServerRequestContext[Any], call: types.CallToolRequestParams
    ) -> types.CallToolResult:
        arguments = call.arguments or {}
        try:
            with contextlib.ExitStack() as turn:
                size = len(msgspec.json.encode(arguments))
                if size > limits.FREE_BODY:
                    async with self._stdio.paused:
                        turn.callback(await self._turns.take(None, limits.size_class(size)))
                result = await self._result_of(call.name, arguments)
        except ToolError as error:
            return _answer({"error": str(error)}, str(error), is_error=True)
        except Exception as error:
            text = str(results.for_person(as_told(error, "the tool")))
            return _answer({"error": text}, text, is_error=True)
        return _answer(result, msgspec.json.encode(result).decode(), is_error=False)

    async def _result_of(self, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        if name not in self._tools:
            await self._find_tools()
        if name not in self._tools:
            others = listing(self._tools) or "none"
            raise ToolError(f"There is no tool {name[:64]!r} under this lease. It has: {others}.")
        request = self._tools[name].request_for(arguments)
        graph = await self._lease.graph(to_write=request.is_write)
        status, body = await graph.ask(request)
        if not 200 <= status < 300:
            server = self._lease.scope["server"]
            raise results.failure(status, body, is_write=request.is_write, server=server)
        return results.fitted(body)


def _described(tool: Tool) -> types.Tool:
    hints = types.ToolAnnotations(read_only_hint=not tool.is_write, open_world_hint=False)
    return types.Tool(
        name=tool.name,
        description=tool.description,
        input_schema=tool.input_schema,
        annotations=hints,
    )


def _answer(structure: dict[str, Any], text: str, *, is_error: bool) -> types.CallToolResult:
    """Some clients show a model only the structure, and others only the text."""
    content: list[types.ContentBlock] = [types.TextContent(type="text", text=text)]
    return types.CallToolResult(content=content, structured_content=structure, is_error=is_error)
