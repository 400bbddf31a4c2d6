"""A stand-in for OmniGraph 0.8.0 that holds a small graph, for the demo and the tests of reviews.

It has that release's routes for branches, and its traps. Of GQ it knows only `delete … where`.

    python examples/graph_server.py [PORT [TOKEN]]
"""

import json
import re
import sys
import threading
from pathlib import Path
from urllib.parse import parse_qsl, unquote

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))

from examples.graph import Graph, Refused, new_id
from examples.upstream import CHANGED, QUERIES, ROWS, Upstream, main

SCHEMA = """\
node Person { name: String @key  born: I32? }
edge Knows: Person -> Person
"""


def person(name, **properties):
    return {("node", "Person", name): {"name": name, "born": None, **properties}}


def knows(start, end, edge_id=None):
    return {("edge", "Knows", edge_id or new_id()): {"from": start, "to": end}}


class GraphServer(Upstream):
    actor = "ada"
    missing_branch_status = 500

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.schema = SCHEMA
        name = {"name": "name", "kind": "string", "nullable": True}
        self.queries = [QUERIES[0], QUERIES[1] | {"params": [name]}]
        self.graph = Graph({"Person": "name"}, {"Knows": ("Person", "Person")})
        people = person("Ada", born=1816) | person("Alan", born=1912)
        self.graph.write("main", people | knows("Ada", "Alan", "e1"), self.actor)
        self._turn = threading.Lock()

    def usual_answer(self, seen):
        url, _, query = seen.path.partition("?")
        route = f"{seen.method} {re.sub('^/graphs/[^/]+(?=/)', '', url)}"
        for pattern, answer in self.routes().items():
            found = re.fullmatch(pattern, route)
            if found and self.token in (None, seen.token):
                fields = seen.json if seen.body else dict(parse_qsl(query))
                try:
                    with self._turn:
                        return 200, answer(fields, *map(unquote, found.groups()))
                except Refused as refusal:
                    return self.refusal(refusal)
        return super().usual_answer(seen)

    def routes(self):
        return {
            "GET /branches": lambda _: {"branches": sorted(self.graph.histories)},
            "POST /branches": self.create,
            "DELETE /branches/(.+)": lambda _, name: self.graph.delete(name) or {},
            "POST /branches/merge": self.merge,
            "GET /commits": self.list_commits,
            "GET /schema": lambda _: {"schema_source": self.schema},
            "GET /snapshot": self.snapshot,
            "POST /export": self.export,
            "POST /load": self.load,
            "POST /mutate": self.delete_rows,
            "GET /queries": lambda _: {"queries": self.queries},
            "POST /queries/people": self.people,
            "POST /queries/add_person": self.add_person,
        }

    def refusal(self, refusal):
        status = self.missing_branch_status if refusal.status == 404 else refusal.status
        conflicts = [self.conflict(*each) for each in refusal.conflicts]
        return status, {"error": str(refusal), "merge_conflicts": conflicts}

    def conflict(self, key, kind, message):
        return {"table_key": ":".join(key[:2]), "row_id": key[2], "kind": kind, "message": message}

    def create(self, fields):
        self.graph.create(fields["name"], fields.get("from", "main"))
        return fields

    def merge(self, fields):
        """It knows no `dry_run`, and so merges."""
        source, target = fields["source"], fields.get("target", "main")
        return {"outcome": self.graph.merge(source, target, self.actor)}

    def list_commits(self, fields):
        return {"commits": list(map(self.commit, self.graph.history(_branch_in(fields))))}

    def commit(self, commit):
        return {
            "graph_commit_id": commit.id,
            "manifest_branch": None if commit.branch == "main" else commit.branch,
            "parent_commit_id": commit.parent,
            "merged_parent_commit_id": commit.merged_parent,
            "actor_id": commit.actor,
            "created_at": commit.created_at,
        }

    def types(self, branch):
        """The rows of each type."""
        types = {("node", name): {} for name in self.graph.nodes}
        types |= {("edge", name): {} for name in self.graph.edges}
        for key, row in sorted(self.graph.rows(branch).items()):
            types[key[:2]][key] = row
        return types

    def snapshot(self, fields):
        tables = [
            {"table_key": ":".join(key), "table_version": hash(str(rows)), "row_count": len(rows)}
            for key, rows in self.types(_branch_in(fields)).items()
        ]
        return {"tables": tables}

    def export(self, fields):
        wanted = fields.get("type_names")
        return b"".join(
            json.dumps(self.record(key, row)).encode() + b"\n"
            for (_, name), rows in self.types(_branch_in(fields)).items()
            if not wanted or name in wanted
            for key, row in rows.items()
        )

    def record(self, key, row):
        kind, name, row_id = key
        data = {"id": row_id, **row}
        if kind == "node":
            return {"type": name, "data": data}
        return {"edge": name, "from": data.pop("from"), "to": data.pop("to"), "data": data}

    def row_in(self, record):
        row = dict(record["data"])
        row_id = row.pop("id", None)
        if "edge" in record:
            ends = {"from": record["from"], "to": record["to"]}
            return ("edge", record["edge"], row_id or new_id()), ends | row
        return ("node", record["type"], row_id or row[self.graph.nodes[record["type"]]]), row

    def load(self, fields):
        rows = dict(self.row_in(json.loads(line)) for line in fields["data"].split("\n") if line)
        return {"commit": self.graph.write(_branch_in(fields), rows, self.actor)}

    def delete_rows(self, fields):
        branch, gone = _branch_in(fields), {}
        for name, field, value in re.findall(
            r"delete (\w+) where (\S+) = \$(\w+)", fields["query"]
        ):
            for key, row in self.graph.rows(branch).items():
                if key[1] == name and self.value_of(key, row, field) == fields["params"][value]:
                    gone[key] = None
        self.graph.write(branch, gone, self.actor)
        return CHANGED | {"branch": branch}

    def value_of(self, key, row, field):
        if field not in row:
            raise Refused(400, f"T11: type `{key[1]}` has no property `{field}`")
        return row[field]

    def people(self, fields):
        rows = list(self.types(_branch_in(fields))["node", "Person"].values())
        return ROWS | {"rows": rows, "row_count": len(rows)}

    def add_person(self, fields):
        params = {"name": "Grace"} | (fields.get("params") or {})
        self.graph.write(_branch_in(fields), person(**params), self.actor)
        return CHANGED | {"branch": _branch_in(fields)}


def _branch_in(fields):
    return fields.get("branch") or "main"


if __name__ == "__main__":
    main(GraphServer)
