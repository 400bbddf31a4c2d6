"""A running `omnigraph-cred mcp`, and a client for it that is written from the protocol alone."""

import itertools
import json
import select
import subprocess

HELLO = {
    "protocolVersion": "2025-06-18",
    "capabilities": {},
    "clientInfo": {"name": "test", "version": "1"},
}


class McpServer:
    def __init__(self, home, *flags, graph="prod/kb", before=(), greet=True, **options):
        """`before` is a command that runs it."""
        command = (*before, "omnigraph-cred", "mcp", *(["--graph", graph] if graph else []), *flags)
        self.process = home.spawn(*command, stdin=subprocess.PIPE, text=False, **options)
        self._ids = itertools.count(1)
        self._unread = b""
        self.unasked = []
        """The messages that came while another was awaited."""
        if greet:
            self.instructions = self.ask("initialize", **HELLO)["result"]["instructions"]
            self.tell("notifications/initialized")

    def send_bytes(self, data):
        self.process.stdin.write(data)
        self.process.stdin.flush()

    def tell(self, method, id=None, **params):
        message = {"jsonrpc": "2.0", "method": method, "params": params}
        self.send_bytes(json.dumps(message | ({"id": id} if id else {})).encode() + b"\n")
        return id

    def read(self):
        while b"\n" not in self._unread:
            assert select.select([self.process.stdout], [], [], 60)[0]
            received = self.process.stdout.read1(1 << 20)
            assert received, self.process.stderr.read().decode()
            self._unread += received
        line, self._unread = self._unread.split(b"\n", 1)
        return json.loads(line)

    def answer_to(self, request_id):
        while (message := self.read()).get("id") != request_id:
            self.unasked.append(message)
        return message

    def ask(self, method, **params):
        return self.answer_to(self.tell(method, next(self._ids), **params))

    def tools(self):
        return {tool["name"]: tool for tool in self.ask("tools/list")["result"]["tools"]}

    def begin(self, tool, /, **arguments):
        return self.tell("tools/call", next(self._ids), name=tool, arguments=arguments)

    def call(self, tool, /, **arguments):
        return self.answer_to(self.begin(tool, **arguments))["result"]

    def ok(self, tool, /, **arguments):
        result = self.call(tool, **arguments)
        assert not result["isError"], result
        assert json.loads(result["content"][0]["text"]) == result["structuredContent"]
        return result["structuredContent"]

    def error(self, tool, /, **arguments):
        result = self.call(tool, **arguments)
        assert result["isError"], result
        assert result["structuredContent"] == {"error": result["content"][0]["text"]}
        return result["structuredContent"]["error"]

    def finish(self):
        """Closes its input. Returns what the person was told."""
        _, said = self.process.communicate(timeout=60)
        assert self.process.returncode == 0 and b"Traceback" not in said, said
        return said.decode()
