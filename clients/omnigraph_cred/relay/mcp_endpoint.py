"""`POST /mcp`, for a relay that judges.

A tool call goes through the router again, as a request to the tool's route. If that is allowed,
the call is written anew from what was judged, and only that is sent to the upstream.
"""

from __future__ import annotations

import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import unquote

import msgspec

from omnigraph_cred.omnigraph_api import requests, tools
from omnigraph_cred.omnigraph_api.contracts import Contract, contract_for
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.pins import Pin
from omnigraph_cred.omnigraph_api.reading import ParsedRequest
from omnigraph_cred.omnigraph_api.requests import Match, RequestPath
from omnigraph_cred.omnigraph_api.routes import MAX_BODY
from omnigraph_cred.omnigraph_api.tools import ServerTool
from omnigraph_cred.relay.exchange import Exchange, InnerExchange
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.conventions.needs import Need

PATH = ("mcp",)
_JSON = "application/json"
_PASSED_ON = ("initialize", "server/discover", "ping", "tools/list")
# The endpoint has no session, so these have nothing to act on.
_NOTIFICATIONS = ("notifications/initialized", "notifications/cancelled")
_INVALID_REQUEST, _NO_SUCH_METHOD, _INVALID_PARAMS = -32600, -32601, -32602
_NO_PARAMS = msgspec.Raw(b"{}")


class _Message(msgspec.Struct, forbid_unknown_fields=True):
    jsonrpc: Literal["2.0"]
    method: str
    id: int | str | msgspec.UnsetType = msgspec.UNSET
    params: msgspec.Raw = _NO_PARAMS


class _CallParams(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    name: str
    arguments: dict[str, msgspec.Raw] | None = None
    meta: dict[str, msgspec.Raw] | None = msgspec.field(name="_meta", default=None)


class ToolCall(InnerExchange):
    """A call, as the request to its route."""

    def __init__(
        self, outer: Exchange, tool: ServerTool, message: _Message, params: _CallParams
    ) -> None:
        given = params.arguments or {}
        self._arguments = {name: value for name, value in given.items() if bytes(value) != b"null"}
        super().__init__(outer, *tools.as_request(tool, self._arguments))
        self._message = message
        self._params = params
        self.was_forwarded = False

    def as_judged(self, request: ParsedRequest, base: str, root: str) -> bytes:
        """The message to send. `base` is the graph's URL, whatever the caller named it."""
        graph = base.removeprefix(f"{root}/graphs/")
        if graph == base:
            raise Refusal(502, "the upstream has no id for this graph, which its tools need")
        judged: dict[str, object] = {"graph": unquote(graph)}
        if request.match.route.reads != "path" and not request.read.names_own_branches:
            fields = request.read.fields
            judged |= {name: fields[name] for name in ("branch", "snapshot") if name in fields}
        params = msgspec.structs.replace(self._params, arguments=self._arguments | judged)
        self.was_forwarded = True
        return msgspec.json.encode(msgspec.structs.replace(self._message, params=params))


@dataclass(frozen=True, slots=True, kw_only=True)
class McpEndpoint:
    """It serves one request, whose caller is known."""

    upstream: Upstream
    exchange: Exchange
    caller: Permit
    places: Sequence[Pin]
    """A tool is listed if it could be called on one of these."""
    would_allow: Callable[[Match, list[Need], Pin], Awaitable[bool]]
    route: Callable[[Exchange, RequestPath], Awaitable[None]]
    before_other: Callable[[], Awaitable[None]] | None = None
    """It is called for each message that is not a call, and may refuse it."""

    async def answer(self) -> None:
        exchange = self.exchange
        contract = contract_for(None, await self.upstream.contract.current())
        if not contract.has_mcp:
            raise Refusal(404, "before 0.14 a server has no /mcp; use `omnigraph-cred mcp`")
        if exchange.method != "POST":
            raise Refusal(405, "method not allowed", ("allow", "POST"))
        message = self._read(await exchange.body(MAX_BODY))
        is_notification = message.id is msgspec.UNSET
        if message.method == "tools/call" and not is_notification:
            return await self._call(message)
        if message.method not in (_NOTIFICATIONS if is_notification else _PASSED_ON):
            raise self._error(message, _NO_SUCH_METHOD, f"no method {message.method[:64]!r} here")
        if self.before_other:
            await self.before_other()
        if is_notification:
            return await exchange.reply(202, b"", _JSON)
        return await self._pass_on(message, contract)

    @property
    def _tools(self) -> Mapping[str, ServerTool]:
        return tools.TOOLS_FOR_STATIC_TOKEN if self.caller.kind == "static" else tools.TOOLS

    def _read(self, body: bytes) -> _Message:
        try:
            message = msgspec.json.decode(body, type=_Message)
        except (ValueError, RecursionError):
            words = "send one JSON-RPC message at a time, and no batch"
            raise self._error(None, _INVALID_REQUEST, words) from None
        self._check_header(message, b"mcp-method", message.method)
        return message

    def _check_header(self, message: _Message, name: bytes, value: str) -> None:
        """A server may go by these headers, which repeat the message."""
        if self.exchange.values(name) not in ([], [value.encode()]):
            words = f"the header {name.decode()} does not agree with the message"
            raise self._error(message, _INVALID_REQUEST, words)

    def _error(self, message: _Message | None, code: int, words: str) -> Refusal:
        """A refusal that is sent as an error of the protocol."""
        request_id = None if message is None or message.id is msgspec.UNSET else message.id
        error = {"jsonrpc": "2.0", "id": request_id, "error": {"code": code, "message": words}}
        self.exchange.reword = lambda status, _: (status if request_id is None else 200, error)
        return Refusal(400, words)

    async def _pass_on(self, message: _Message, contract: Contract) -> None:
        headers = self.exchange.headers_to_forward() + self.caller.headers
        sent = msgspec.json.encode(message)
        request = Outbound("POST", self.upstream.root, "/mcp", headers, sent, caller=self.caller)
        status, body = await self.upstream.fetch(request)
        if status != 200:
            return await self.exchange.reply(status, body, _JSON)
        answer = _object_in(body)
        result = answer.get("result")
        if isinstance(result, dict):
            await self._narrow(result, contract)
        return await self.exchange.reply_json(200, answer)

    async def _narrow(self, result: dict[str, Any], contract: Contract) -> None:
        """Leaves in it only what this caller can use."""
        if isinstance(result.get("capabilities"), dict):
            result["capabilities"] = {"tools": {}}
        if isinstance(result.get("tools"), list):
            usable = [name for name in self._tools if await self._can_call(name, contract)]
            listed = [tool for tool in result["tools"] if isinstance(tool, dict)]
            result["tools"] = [tool for tool in listed if tool.get("name") in usable]
        if "cacheScope" in result:
            result["cacheScope"] = "private"

    async def _can_call(self, name: str, contract: Contract) -> bool:
        for place in self.places:
            for match, needs in tools.sample_uses(self._tools[name], contract, place):
                if await self.would_allow(match, needs, place):
                    return True
        return False

    async def _call(self, message: _Message) -> None:
        try:
            params = msgspec.json.decode(message.params, type=_CallParams)
        except (ValueError, RecursionError):
            words = "a call has a `name` and an object of `arguments`, and nothing else"
            raise self._error(message, _INVALID_PARAMS, words) from None
        self._check_header(message, b"mcp-name", params.name)
        if params.name not in self._tools:
            raise self._error(message, _INVALID_PARAMS, f"no tool {params.name[:64]!r} here")

        def as_result(status: int, body: dict[str, object]) -> tuple[int, object]:
            # A client signs in again only if the status of the whole answer tells it to.
            return (status, body) if status == 401 else (200, _result(message, status, body))

        self.exchange.reword = as_result
        call = ToolCall(self.exchange, self._tools[params.name], message, params)
        await self.route(call, requests.split(call.target))
        if call.was_forwarded:
            await self.exchange.reply(call.status, bytes(call.answer), _JSON)
            call.status, _ = as_route_answers(call.status, call.answer)
        else:
            own = _as_the_tool_has_it(params.name, _object_in(call.answer))
            await self.exchange.reply_json(*as_result(call.status, own))


def may_be_call(body: bytes) -> bool:
    try:
        return msgspec.json.decode(body, type=_Message).method == "tools/call"
    except (ValueError, RecursionError):
        return True


def call_in(exchange: Exchange, body: bytes) -> ToolCall | None:
    """For a relay that only logs. None unless the message calls a tool that we know."""
    try:
        message = msgspec.json.decode(body, type=_Message)
        params = msgspec.json.decode(message.params, type=_CallParams)
        is_call = message.method == "tools/call"
        return ToolCall(exchange, tools.TOOLS[params.name], message, params) if is_call else None
    except (ValueError, RecursionError, KeyError, Refusal):
        return None


def _object_in(body: bytes | bytearray) -> dict[str, Any]:
    try:
        return msgspec.json.decode(body, type=dict[str, Any])
    except (ValueError, RecursionError):
        raise Refusal(502, "the upstream's answer is not a JSON object") from None


def _result(message: _Message, status: int, body: dict[str, object]) -> dict[str, object]:
    """In the form that the server gives to its own."""
    content = body if status < 400 else {"status": status, "error": body}
    result = {
        "resultType": "complete",
        "content": [{"type": "text", "text": msgspec.json.encode(content).decode()}],
        "structuredContent": content,
        "isError": status >= 400,
    }
    return {"jsonrpc": "2.0", "id": message.id, "result": result}


def _as_the_tool_has_it(name: str, answer: dict[str, Any]) -> dict[str, Any]:
    """For a route that we answer ourselves. A client checks it against the tool's schema."""
    if name == "access":
        return {"actor_id": None, "branch": None, "target_branch": None} | answer
    if name == "graphs":
        ids = [graph["graph_id"] for graph in answer["graphs"]]
        return {"graphs": [{"graph_id": each, "display_name": each} for each in ids]}
    return answer


def as_route_answers(status: int, answer: bytes | bytearray) -> tuple[int, object]:
    """A call that failed is answered with 200, and names its route's status inside."""
    with contextlib.suppress(Refusal, LookupError, TypeError, AttributeError):
        message = _object_in(answer)
        if status == 200 and "error" in message:
            return 400, None
        result = message["result"]
        content = result.get("structuredContent")
        if not result.get("isError"):
            return status, content
        own = content.get("status") if isinstance(content, dict) else None
        return (own if isinstance(own, int) and 400 <= own < 600 else 500), None
    return status, None
