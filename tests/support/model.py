"""A scripted model on loopback, which speaks Anthropic's Messages and OpenAI's Responses.

As the real services do, it answers 401 unless the right header has the key. It keeps no state: the
number of results in a request says which step is next.
"""

import json
from typing import NamedTuple

from examples.upstream import Upstream

KEY = "sk-the-real-key-of-the-model"


class Tool(NamedTuple):
    """A step that calls a tool of the MCP server. Any other step is a line of shell."""

    name: str
    arguments: dict


class Model(Upstream):
    def __init__(self, steps=()):
        super().__init__()
        self.script = self._answer
        self.steps = steps
        self.results = []
        """What the agent has said of each step."""

    def _answer(self, seen):
        path = seen.path.partition("?")[0]
        if path == "/v1/messages":
            key, events = seen.headers["x-api-key"], self._message
        elif path == "/v1/responses":
            key, events = seen.token, self._response
        else:
            return 404, {"error": {"type": "not_found_error", "message": "no such route"}}
        if key != KEY:
            return 401, {"error": {"type": "authentication_error", "message": "invalid key"}}
        stream = "".join(
            f"event: {e['type']}\ndata: {json.dumps(e)}\n\n" for e in events(seen.json)
        )
        return 200, stream.encode(), {"content-type": "text/event-stream"}

    def _next_step(self, results):
        if len(results) > len(self.results):
            self.results = [each if isinstance(each, str) else json.dumps(each) for each in results]
        return self.steps[len(results)] if len(results) < len(self.steps) else None

    def _message(self, request):
        contents = (each["content"] for each in request["messages"])
        parts = [part for content in contents if isinstance(content, list) for part in content]
        results = [part.get("content", "") for part in parts if part["type"] == "tool_result"]
        tools = [tool["name"] for tool in request.get("tools", [])]
        # A request without tools asks for something else, such as a title.
        step = self._next_step(results) if tools else None
        block, delta = {"type": "text", "text": ""}, {"type": "text_delta", "text": "All done."}
        if step:
            name, arguments = _call_among(tools, step)
            block = {"type": "tool_use", "id": f"toolu_{len(results)}", "name": name, "input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(arguments)}
        usage = {"input_tokens": 1, "output_tokens": 1}
        message = {"id": f"msg_{len(self.requests)}", "type": "message", "role": "assistant"}
        message |= {"model": request["model"], "content": [], "usage": usage}
        ending = {"stop_reason": "tool_use" if step else "end_turn"}
        return [
            {"type": "message_start", "message": message},
            {"type": "content_block_start", "index": 0, "content_block": block},
            {"type": "content_block_delta", "index": 0, "delta": delta},
            {"type": "content_block_stop", "index": 0},
            {"type": "message_delta", "delta": ending, "usage": usage},
            {"type": "message_stop"},
        ]

    def _response(self, request):
        """Codex offers one tool, which runs JavaScript that calls the others."""
        items = request["input"]
        results = [i["output"] for i in items if i.get("type") == "custom_tool_call_output"]
        has_tools = any(item.get("type") == "additional_tools" for item in items)
        step = self._next_step(results) if has_tools else None
        text = [{"type": "output_text", "text": "All done."}]
        item = {"type": "message", "role": "assistant", "id": "msg", "content": text}
        if step:
            item = {"type": "custom_tool_call", "call_id": f"call_{len(results)}", "name": "exec"}
            item["input"] = f"text(await {_in_javascript(step)})"
        usage = {"input_tokens": 1, "output_tokens": 1, "total_tokens": 2}
        response = {"id": "resp", "created_at": 0, "model": request["model"]}
        written = {"type": "response.output_text.delta", "item_id": "msg", "delta": "All done."}
        return [
            {"type": "response.created", "response": response},
            {"type": "response.output_item.added", "output_index": 0, "item": item},
            *([] if step else [written]),
            {"type": "response.output_item.done", "output_index": 0, "item": item},
            {"type": "response.completed", "response": response | {"usage": usage}},
        ]


def _call_among(tools, step):
    if isinstance(step, Tool):
        offered = (name for name in tools if "omnigraph" in name and name.endswith(step.name))
        return next(offered, "the_tool_is_missing"), step.arguments
    shell = next(name for name in tools if name.lower() == "bash")
    return shell, {"command": step, "description": "The next step"}


def _in_javascript(step):
    if isinstance(step, Tool):
        is_it = f"t.name.includes('omnigraph') && t.name.endsWith('{step.name}')"
        return f"tools[ALL_TOOLS.find(t => {is_it}).name]({json.dumps(step.arguments)})"
    return f"tools.exec_command({json.dumps({'cmd': step, 'yield_time_ms': 30000})})"
