"""A graph's branches as a test changes and reads them, and one seeded round of review and merge.

It speaks HTTP, so that it serves the real OmniGraph and the stand-ins alike. It shares no code with
the product.
"""

import json
import random

import httpx

GRAPH = ("--graph", "prod/kb")


class Branches:
    def __init__(self, url, token, headers=None):
        headers = {"authorization": f"Bearer {token}", **(headers or {})}
        self._http = httpx.Client(
            base_url=f"{url}/graphs/kb",
            headers=headers,
            timeout=300,
            limits=httpx.Limits(max_keepalive_connections=0),
        )

    def ask(self, method, path, body=None):
        answer = self._http.request(method, path, json=body)
        assert answer.is_success, answer.text
        return answer

    def names(self):
        return self.ask("GET", "/branches").json()["branches"]

    def create(self, name, source="main"):
        self.ask("POST", "/branches", {"name": name, "from": source})

    def load(self, branch, *records, mode="merge"):
        data = "\n".join(map(json.dumps, records))
        self.ask("POST", "/load", {"branch": branch, "mode": mode, "data": data})

    def delete(self, branch, name, field, value):
        query = f"query q($v: String) {{ delete {name} where {field} = $v }}"
        self.ask("POST", "/mutate", {"branch": branch, "query": query, "params": {"v": value}})

    def rows(self, branch):
        rows = {}
        for line in self.ask("POST", "/export", {"branch": branch}).content.splitlines():
            record = json.loads(line)
            row = record["data"]
            row_id = record.get("id") or row.pop("id")
            if "edge" in record:
                rows["edge", record["edge"], row_id] = {e: record[e] for e in ("from", "to")} | row
            else:
                rows["node", record["type"], row_id] = row
        return rows


def person(name, born=None, **more):
    return {"type": "Person", "data": {"name": name, "born": born, **more}}


def knows(start, end):
    return {"edge": "Knows", "from": start, "to": end, "data": {}}


def changes_shown(home, *arguments, **options):
    lines = home.ok("review", *arguments, *GRAPH, "--format", "jsonl", **options).splitlines()
    return list(map(json.loads, lines))


def is_at(seen, line):
    """Whether a request has that method, and a path under the graph that begins so."""
    method, path = line.split()
    return seen.method == method and seen.path.startswith(f"/graphs/kb{path}")


def before_each(server, line, act, times=1):
    """Calls `act` when such a request arrives. What it returns takes the place of the answer."""
    left = [times]

    def script(seen):
        if is_at(seen, line) and left[0]:
            left[0] -= 1
            return act(seen)
        return None

    server.script = script


def deny(server, *lines):
    denial = 403, {"error": "policy denied", "code": "forbidden"}
    server.script = lambda seen: denial if any(is_at(seen, line) for line in lines) else None


def write_to(server, branch, rows):
    """Returns nothing, so that a script may end with it."""
    server.graph.write(branch, rows, "ada")


def heads(server):
    return {name: history[-1].id for name, history in server.graph.histories.items()}


def people_on(server, branch="main"):
    return {
        key[2]: row["born"] for key, row in server.graph.rows(branch).items() if key[0] == "node"
    }


def applied(changes, rows):
    """The rows after those changes, each of which must be true of the rows before."""
    rows = dict(rows)
    for change in changes:
        key = change["kind"], change["type"], change["id"]
        assert rows.pop(key, None) == change["before"] != change["after"], change
        if change["after"]:
            rows[key] = change["after"]
    return rows


def change_at_random(branches, branch, chance, times):
    for _ in range(times):
        rows = branches.rows(branch)
        people = sorted(key[2] for key in rows if key[0] == "node")
        starts = sorted(row["from"] for key, row in rows.items() if key[0] == "edge")
        match chance.choice(["add", "change", "remove", "link", "link", "unlink"]):
            case "change":
                branches.load(branch, person(chance.choice(people), chance.choice([None, 1, 2])))
            case "remove" if len(people) > 2:
                branches.delete(branch, "Person", "name", chance.choice(people))
            case "link":
                branches.load(branch, knows(chance.choice(people), chance.choice(people)))
            case "unlink" if starts:
                branches.delete(branch, "Knows", "from", chance.choice(starts))
            case _:
                branches.load(branch, person(f"new {chance.randrange(3)}", chance.choice([1, 2])))


def play_round(home, branches, seed):
    """Returns the kinds of conflict that it met. Every fourth round leaves the target alone."""
    chance = random.Random(seed)
    names = [f"p{number}" for number in range(5)]
    edges = [knows(*chance.sample(names, 2)) for _ in range(5)]
    branches.load("main", *(person(name, 0) for name in names), *edges)
    target = "main" if seed % 3 else "staging"
    if target != "main":
        branches.create(target)
    branches.create("work/1", target)
    change_at_random(branches, "work/1", chance, 6)
    change_at_random(branches, target, chance, 5 if seed % 4 else 0)
    names, before, on_branch = branches.names(), branches.rows(target), branches.rows("work/1")

    review = home.json("review", "work/1", "--into", target, *GRAPH)
    shown = review["changes"]
    assert not review["includes_target_changes"], review["warnings"]
    assert (branches.names(), branches.rows(target)) == (names, before)
    conflicts = [change for change in shown if change["conflict"]]
    for change in conflicts:
        assert change["after"] == on_branch.get((change["kind"], change["type"], change["id"]))

    merge = ("merge", "work/1", "--into", target, *GRAPH)
    if conflicts:
        assert home.error(*merge)["code"] == "merge_conflict"
        assert branches.rows(target) == before
        side = ("branch", "target")[seed % 2]
        merge += ("--keep", side)
        shown = [change for change in shown if side == "branch" or not change["conflict"]]
    home.ok(*merge)
    assert branches.rows(target) == applied(shown, before)
    assert (branches.names(), branches.rows("work/1")) == (names, on_branch)
    home.ok("discard", "work/1", "--yes", *GRAPH)
    assert branches.rows(target) == applied(shown, before)
    return {change["conflict"] for change in conflicts}
