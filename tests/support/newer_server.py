"""A stand-in for the OmniGraph server of 0.12 and later, of which no binary can be had.

It holds no graph, but refuses what the server's source refuses, in the same order. Its tables are
written from that source, and share nothing with the product's. In ModernRelay/omnigraph:

- the header and the order of checks: crates/omnigraph-server/src/http_contract.rs at 10a3dc5, and
  docs/user/operations/server.md at 1dc5399
- fields, and the shape of errors: crates/omnigraph-api-types/src/lib.rs at 65ff952
- what 0.13 removed: docs/releases/v0.13.0.md at d8afdfb
- `/access`: docs/user/operations/policy.md; unpublished commits: docs/user/branching/index.md
"""

import json
import re
from urllib.parse import parse_qsl

from examples.upstream import Upstream

HEADER = "omnigraph-http-api"
_PUBLIC = ("/healthz", "/readyz", "/openapi.json")
_PAGING = "page_token limit kind type op"
_CELL = "entity type id property branch"

# Each route, with the only names that it takes. None: it ignores a name that it does not know.
_IN_ALL = {
    "GET /graphs": None,
    "GET /graphs/discovery": None,
    "GET /cluster/deployments(/[^/]+)?": None,
    "POST /cluster/deployments": "deployment deployment_id",
    "POST G/query": "query name params branch snapshot settings",
    "POST G/mutate(/if-graph-commit)?": "query name params branch settings",
    "GET G/(queries|schema|snapshot|branches|commits|commits/[^/]+)": None,
    "POST G/queries/[^/]+(/if-graph-commit)?": None,
    "POST G/export": "branch type_names",
    "POST G/(load|load/ndjson|branches|branches/merge|changes/baseline)": None,
    "(GET|HEAD) G/blob": None,
    "DELETE G/branches/[^/]+": None,
    "GET G/commits/[^/]+/changes": f"{_PAGING} set",
    "GET G/changes": f"{_PAGING} set branch cursor start",
}
_FROM_0_13 = _IN_ALL | {"POST /cluster/plan": "deployment"}
_ROUTES = {
    "0.12": _IN_ALL | {"POST G/(read|change|ingest|schema/apply)": None},
    "0.13": _FROM_0_13,
    "0.14": _FROM_0_13
    | {
        "GET G/access": "branch target_branch",
        "(PUT|DELETE) G/blob": _CELL,
        "GET G/branches/diff": f"{_PAGING} source target",
        "GET G/branches/merge-base": "source target",
        "GET G/diff": f"{_PAGING} from to",
        "POST G/commits/[^/]+/publish": None,
        "DELETE G/commits/[^/]+": None,
        "POST G/operations/optimize": "operation_id datasets max_gate_hold_ms",
        "POST G/operations/[^/]+/cancel": None,
        "GET G/operations/[^/]+": None,
    },
}

_ON_A_BRANCH = "read export change maintain schema_apply branch_delete commit_publish commit_drop"
_BETWEEN_BRANCHES = "branch_create branch_merge"

_CODES_0_12 = (
    "unauthorized forbidden bad_request api_contract_mismatch not_found method_not_allowed "
    "conflict too_many_requests service_unavailable graph_unavailable internal"
)
_CODES_BY_ACTION = {
    "fix": "unauthorized not_admitted bad_request api_contract_mismatch actor_mismatch not_found "
    "method_not_allowed payload_too_large",
    "refresh": "forbidden precondition_failed conflict internal",
    "retry": "too_many_requests service_unavailable graph_unavailable request_timeout",
    "recover": "recovery_required",
    "reconcile": "outcome_unknown",
}
_ACTION_OF = {code: action for action, codes in _CODES_BY_ACTION.items() for code in codes.split()}


def decoded_error(answer, contract):
    """An error as that contract's client reads it: a code or an action that it lacks is a fault."""
    assert answer.headers.get_list(HEADER) == [contract]
    body = answer.json()
    assert isinstance(body["error"], str)
    if contract == "0.14":
        assert body["disposition"]["action"] == _ACTION_OF[body["code"]]
        assert body["disposition"]["effects"] in ("none", "partial", "unknown")
    else:
        assert body["code"] in _CODES_0_12.split() and "disposition" not in body
    return body


class NewerServer(Upstream):
    """`ran` has the requests that passed every check. Setting `contract` upgrades it."""

    actor = "gate"
    lists_commits = True
    graphs = ("hr", "kb")

    def __init__(self, contract="0.14", **options):
        super().__init__(**options)
        self.contract = contract
        self.ran = []
        self.denied = ()
        """The actions that `/access` leaves out."""
        self._unpublished = {"unpublished": [], "unattached": []}

    @property
    def contract(self):
        return self.headers.get(HEADER)

    @contract.setter
    def contract(self, version):
        self.headers = {HEADER: version} if version else {}

    def _error(self, status, code, message):
        body = {"error": message, "code": code}
        if self.contract not in ("0.12", "0.13"):
            body["disposition"] = {"effects": "none", "action": _ACTION_OF[code]}
        return status, body, {"www-authenticate": "Bearer"} if status == 401 else {}

    def usual_answer(self, seen):
        path = seen.path.partition("?")[0]
        if path in _PUBLIC:
            return 200, {"status": "ok", "version": f"{self.contract or 0.11}.0"}
        if self.contract and (refusal := self._refusal(seen, path)):
            return refusal
        self.ran.append(seen)
        if path == "/graphs":
            state = {"state": "loading", "read_available": False, "write_available": False}
            entries = [
                {"graph_id": name, "uri": f"s3://private/{name}", "action": "wait_for_startup"}
                | state
                for name in self.graphs
            ]
            return 200, {"graphs": entries}
        parameters = dict(parse_qsl(seen.path.partition("?")[2]))
        if path.endswith("/access"):
            return 200, self._access(path.split("/")[2], parameters)
        if path.endswith("/commits") and parameters.get("listing") in self._unpublished:
            return 200, {"commits": self._unpublished[parameters["listing"]]}
        return super().usual_answer(seen)

    def _access(self, graph, parameters):
        def allowed(actions):
            return [action for action in actions.split() if action not in self.denied]

        branch, target = parameters.get("branch"), parameters.get("target_branch")
        return {
            "actor_id": self.actor,
            "graph_id": graph,
            "graph_wide": allowed(f"{_ON_A_BRANCH} {_BETWEEN_BRANCHES} invoke_query"),
            **parameters,
            "actions": allowed(_ON_A_BRANCH) * bool(branch)
            + allowed(_BETWEEN_BRANCHES) * bool(target),
        }

    def _commit(self, seen):
        """A commit that is not published is in a listing of its own, and in no history."""
        branch = super()._commit(seen)
        for words, listing in ((b"as commit", "unpublished"), (b"as unattached", "unattached")):
            if words in seen.body:
                self._unpublished[listing].insert(0, self.commits.pop(0) | {"published": False})
        return branch

    def _refusal(self, seen, path):
        takes = [
            names
            for pattern, names in _ROUTES.get(self.contract, _ROUTES["0.14"]).items()
            if re.fullmatch(pattern.replace(" G/", " /graphs/[^/]+/"), f"{seen.method} {path}")
        ]
        if not takes:
            return self._error(404, "not_found", "no such route")
        if self.token and seen.token != self.token:
            return self._error(401, "unauthorized", "invalid bearer token")
        if seen.headers.get_all(HEADER) != [self.contract]:
            message = f"exactly one {HEADER} header with value {self.contract} is required"
            return self._error(400, "api_contract_mismatch", message)
        expected = seen.headers.get_all("omnigraph-if-actor")
        if self.contract == "0.14" and expected not in (None, [self.actor]):
            return self._error(412, "actor_mismatch", "the credential resolves to another actor")
        graph = re.match("/graphs/([^/]+)/", path)
        if graph and graph[1] not in (*self.graphs, "og_catalog"):
            return self._error(404, "not_found", "graph not found")
        if path.endswith("/if-graph-commit") != ("omnigraph-if-graph-commit" in seen.headers):
            return self._error(400, "bad_request", "the precondition and the route disagree")
        if takes[0] is not None:
            query = seen.path.partition("?")[2]
            given = json.loads(seen.body) if seen.method == "POST" else dict(parse_qsl(query))
            for name in set(given) - set(takes[0].split()):
                return self._error(400, "bad_request", f"unknown field `{name}`")
        return None
