"""A stand-in for an OmniGraph server, for the tests, the demo and the examples.

It holds no graph. It records each request and gives small answers in the shape of the real API.

    python examples/upstream.py [PORT [TOKEN]]
"""

import contextlib
import json
import re
import socket
import sys
import threading
import time
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

QUERIES = [
    {"name": "people", "tool_name": "people", "mutation": False, "params": []},
    {"name": "add_person", "tool_name": "add_person", "mutation": True, "params": []},
]
ROWS = {
    "query_name": "people",
    "target": {"branch": "main"},
    "row_count": 2,
    "columns": ["name", "born"],
    "rows": [{"name": "Ada", "born": 1815}, {"name": "Alan", "born": 1912}],
}
CHANGED = {"branch": "main", "query_name": "add_person", "affected_nodes": 1, "affected_edges": 0}


@dataclass
class Seen:
    method: str
    path: str
    headers: Message
    body: bytes
    port: int

    @property
    def token(self):
        return self.headers.get("authorization", "").removeprefix("Bearer ") or None

    @property
    def json(self):
        return json.loads(self.body)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle_any(self):
        upstream = self.server
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        seen = Seen(self.command, self.path, self.headers, body, self.client_address[1])
        if seen.method == "HEAD" and seen.path.endswith("/healthz"):
            upstream.probes.append(seen)
            self.answer(*upstream.usual_answer(seen))
            return
        upstream.requests.append(seen)
        scripted = upstream.script(seen) if upstream.script else None
        if callable(scripted):
            self.close_connection = True
            scripted(self)
        else:
            self.answer(*(scripted or upstream.usual_answer(seen)))

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = handle_any

    def answer(self, status, body, headers=None):
        data = body if isinstance(body, bytes) else json.dumps(body, separators=(",", ":")).encode()
        self.send_response(status)
        standard = {"content-type": "application/json", "content-length": str(len(data))}
        for name, value in (standard | self.server.headers | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    def log_message(self, *_):
        pass


class Upstream(ThreadingHTTPServer):
    """`script` may return (status, body[, headers]), a function that takes over, or None."""

    request_queue_size = 256
    lists_commits = False
    """Whether it lists them even if there are none."""

    def __init__(self, port=0, token=None, tls=None):
        super().__init__(("127.0.0.1", port), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, True, do_handshake_on_connect=False)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.token = token
        self.script = None
        self.headers = {}
        """Added to every answer."""
        self.requests = []
        self.commits = []
        self.probes = []
        """Each `HEAD /healthz`, by which clients learn the contract. No script sees them."""
        self._accepted = []

    def usual_answer(self, seen):
        path = re.sub("^/graphs/[^/]+(?=/)", "", seen.path.partition("?")[0])
        if path == "/healthz":
            return 200, {"status": "ok", "version": "stand-in"}
        if self.token and seen.token != self.token:
            return 401, {"error": "invalid bearer token", "code": "unauthorized"}
        if (seen.method, path) == ("GET", "/queries"):
            return 200, {"queries": QUERIES}
        if (seen.method, path) == ("GET", "/branches"):
            return 200, {"branches": ["dev", "main"]}
        if path in ("/query", "/read", "/queries/people"):
            return 200, ROWS
        if path in ("/mutate", "/change", "/queries/add_person"):
            return 200, CHANGED | {"branch": self._commit(seen)}
        if (seen.method, path) == ("GET", "/commits") and (self.commits or self.lists_commits):
            return 200, {"commits": self.commits_on(seen)}
        if re.fullmatch("/queries/[^/]+", path):
            return 404, {"error": "stored query not found", "code": "not_found"}
        return 200, {"path": seen.path, "actor": seen.headers.get("x-omnigraph-actor")}

    def commits_on(self, seen):
        """Those of the branch that a request names, and those of main, which it has inherited."""
        branch = dict(parse_qsl(seen.path.partition("?")[2])).get("branch")
        return [each for each in self.commits if each.get("graph_branch") in (branch, None)]

    def _commit(self, seen):
        """Notes a commit on the branch that a mutation names, and returns that branch."""
        branch = None
        with contextlib.suppress(ValueError, AttributeError):
            branch = seen.json.get("branch")
        commit = {"graph_commit_id": f"c{len(self.commits) + 1}", "graph_branch": branch}
        self.commits.insert(0, commit | {"created_at": time.time_ns() // 1000})
        return branch or "main"

    def get_request(self):
        connection, address = super().get_request()
        self._accepted.append(connection)
        return connection, address

    def handle_error(self, *_):
        if not isinstance(sys.exception(), OSError):
            super().handle_error(*_)

    def hang_up(self):
        """Close every open connection."""
        while self._accepted:
            with contextlib.suppress(OSError):
                self._accepted.pop().shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        self.hang_up()


def main(kind):
    port, token = [*sys.argv[1:], None, None][:2]
    server = kind(int(port or 9000), token)
    print(server.url, flush=True)
    with contextlib.suppress(KeyboardInterrupt):
        server.serve_forever()


if __name__ == "__main__":
    main(Upstream)
