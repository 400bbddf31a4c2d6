"""A stand-in for OmniGraph 0.14 with its `/mcp`. It shares no table with the product.

In ModernRelay/omnigraph, at e9f522c: docs/user/operations/mcp.md, and in crates/omnigraph-mcp/src,
catalog.rs and arguments.rs. It records each call, and runs only those of stored queries.
"""

import json

from examples.graph import Refused
from tests.support.graph_servers import Server014

_PAGE = "kind type op page_token limit"
_CELL = "entity type id property branch"
ARGUMENTS = {
    "health": None,
    "graphs": None,
    "schema": "",
    "queries": "",
    "query": "query name params branch snapshot",
    "snapshot": "branch",
    "access": "branch target_branch",
    "branches_list": "detailed",
    "branches_diff": f"source target {_PAGE}",
    "branches_merge_base": "source target",
    "commits_list": "branch listing limit page_token",
    "commits_get": "commit_id",
    "commits_changes": f"commit_id {_PAGE}",
    "diff": f"from to {_PAGE}",
    "changes_poll": f"branch cursor start {_PAGE}",
    "blobs_stat": f"{_CELL} snapshot",
    "mutate": "query name params branch if_graph_commit",
    "load": "branch from mode data",
    "blobs_clear": f"{_CELL} if_match",
    "branches_create": "name from from_commit",
    "branches_delete": "name",
    "branches_merge": "source target",
    "commits_publish": "commit_id",
    "commits_drop": "commit_id",
    "of_a_later_release": "",
}


class ServerWithMcp(Server014):
    def __init__(self, **options):
        super().__init__(**options)
        self.calls = []
        """The name and the arguments of each that passed every check."""

    def usual_answer(self, seen):
        if seen.path != "/mcp":
            return super().usual_answer(seen)
        if seen.token != self.token:
            return self._error(401, "unauthorized", "invalid bearer token")
        if "origin" in seen.headers or not seen.headers["host"].startswith("127.0.0.1:"):
            return self._error(403, "forbidden", "that Host or Origin is not allowed")
        if len(seen.body) > 64 << 10:
            return self._error(413, "payload_too_large", "over 64 KiB")
        message = seen.json
        answer = {"jsonrpc": "2.0", "id": message["id"]}
        results = {"initialize": self._hello, "tools/list": self._tools, "tools/call": self._call}
        if message["method"] not in results:
            return 200, answer | {"error": {"code": -32601, "message": "no such method"}}
        return 200, answer | {"result": results[message["method"]](message.get("params"))}

    def _hello(self, params):
        return {
            "protocolVersion": params["protocolVersion"],
            "capabilities": {"tools": {}, "resources": {}},
            "serverInfo": {"name": "omnigraph", "version": "0.14.0"},
        }

    def _tools(self, _):
        return {"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in ARGUMENTS]}

    def _call(self, params):
        name, arguments = params["name"], params.get("arguments", {})
        takes = [] if ARGUMENTS[name] is None else ["graph", *ARGUMENTS[name].split()]
        try:
            if set(arguments) - set(takes) or (takes and "graph" not in arguments):
                raise Refused(400, "invalid MCP tool arguments")
            self.calls.append((name, arguments))
            stored = {"people": self.people, "add_person": self.add_person}
            content = stored.get(arguments.get("name"), dict)(arguments)
        except Refused as refusal:
            content = {"status": refusal.status, "error": {"error": str(refusal)}}
        text = [{"type": "text", "text": json.dumps(content)}]
        return {"content": text, "structuredContent": content, "isError": "error" in content}
