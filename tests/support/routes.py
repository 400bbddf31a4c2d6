"""A request for each route of the gate."""

# The request, its body, and what it needs as (action, branch, target branch).
CASES = [
    ("GET /snapshot", None, [("read", "main", None)]),
    ("GET /snapshot?branch=feature%2Fa+b", None, [("read", "feature/a b", None)]),
    ("GET /commits?branch=dev", None, [("read", "dev", None)]),
    ("GET /changes?branch=dev&kind=node&kind=edge", None, [("read", "dev", None)]),
    ("GET /blob?id=1", None, [("read", "main", None)]),
    ("HEAD /blob?snapshot=s", None, [("read", None, None)]),
    ("POST /query", {"branch": "dev"}, [("read", "dev", None)]),
    ("POST /query", {"snapshot": "s", "branch": None}, [("read", None, None)]),
    ("POST /read", {"params": {"branch": "dev"}}, [("read", "main", None)]),
    ("GET /queries", None, [("read", "main", None)]),
    ("GET /schema", None, [("read", None, None)]),
    ("GET /branches", None, [("read", None, None)]),
    ("GET /commits/c1", None, [("read", None, None)]),
    ("GET /commits/c1/changes?op=a&op=b", None, [("read", None, None)]),
    ("POST /export", {"branch": "dev"}, [("export", "dev", None)]),
    ("POST /export", {"snapshot": "ignored upstream"}, [("export", "main", None)]),
    ("POST /changes/baseline", {}, [("export", "main", None)]),
    ("POST /mutate?branch=dev", {}, [("change", "main", None)]),
    ("POST /change", {"branch": "dev"}, [("change", "dev", None)]),
    ("POST /mutate/if-graph-commit", {}, [("change", "main", None)]),
    ("POST /queries/people", None, [("invoke_query", None, None), ("read", "main", None)]),
    (
        "POST /queries/add_person",
        {"branch": "dev"},
        [("invoke_query", None, None), ("change", "dev", None)],
    ),
    (
        "POST /queries/add_person/if-graph-commit",
        {},
        [("invoke_query", None, None), ("change", "main", None)],
    ),
    ("POST /ingest", {"branch": "dev"}, [("change", "dev", None)]),
    (
        "POST /load",
        {"branch": "new", "from": "dev"},
        [("change", "new", None), ("branch_create", "dev", "new")],
    ),
    ("POST /load/ndjson", {"branch": "ignored"}, [("change", "main", None)]),
    (
        "POST /load/ndjson?branch=new",
        {},
        [("change", "new", None), ("branch_create", "main", "new")],
    ),
    ("POST /schema/apply", {}, [("schema_apply", None, "main")]),
    ("POST /branches", {"name": "new"}, [("branch_create", "main", "new")]),
    ("DELETE /branches/feature%2Fx", None, [("branch_delete", None, "feature/x")]),
    ("POST /branches/merge", {"source": "dev"}, [("branch_merge", "dev", "main")]),
    (
        "POST /branches/merge",
        {"source": "a", "target": "b", "delete_branch": True},
        [("branch_merge", "a", "b"), ("branch_delete", None, "a")],
    ),
]

MATCH = "query q() { match { $p: Person } return { $p.name } }"
INSERT = 'query q() { insert Person { name: "Eve" } }'
_READ_ANY, _MAINTAIN = ("read", None, None), ("maintain", "main", None)
_INVOKE = ("invoke_query", None, None)
_CELL = "entity=node&type=T&id=1&property=p"

CASES_0_14 = [
    ("GET /snapshot?branch=dev", None, [("read", "dev", None)]),
    ("GET /commits?listing=unpublished&limit=1", None, [("read", "main", None)]),
    ("GET /commits?branch=dev&page_token=t", None, [("read", "dev", None), _READ_ANY]),
    ("GET /changes?branch=dev&set=a%3D1&set=b%3D2", None, [("read", "dev", None)]),
    (f"GET /blob?{_CELL}&branch=dev", None, [("read", "dev", None)]),
    (f"HEAD /blob?{_CELL}&snapshot=s", None, [_READ_ANY]),
    (f"PUT /blob?{_CELL}&branch=dev", {"any": "bytes"}, [("change", "dev", None)]),
    (f"DELETE /blob?{_CELL}", None, [("change", "main", None)]),
    ("POST /query", {"query": MATCH, "branch": "dev", "settings": {}}, [("read", "dev", None)]),
    ("POST /query", {"query": MATCH, "snapshot": "s"}, [_READ_ANY]),
    ("POST /query", {"query": "branch list"}, [_READ_ANY]),
    ("POST /query", {"query": "explain load csv 'x' into node:T"}, [("change", "main", None)]),
    ("POST /mutate", {"query": INSERT, "branch": "dev"}, [("change", "dev", None)]),
    ("POST /mutate", {"query": "branch delete dev"}, [("branch_delete", None, "dev")]),
    ("POST /mutate/if-graph-commit", {"query": INSERT}, [("change", "main", None)]),
    ("GET /queries", None, [("read", "main", None)]),
    ("POST /queries/people", {"snapshot": "s"}, [_INVOKE, _READ_ANY]),
    (
        "POST /queries/add_person/if-graph-commit",
        {"branch": "dev"},
        [_INVOKE, ("change", "dev", None)],
    ),
    ("GET /schema", None, [_READ_ANY]),
    ("GET /branches?detailed=true", None, [_READ_ANY]),
    ("GET /commits/c1", None, [_READ_ANY]),
    ("GET /commits/c1/changes?page_token=t", None, [_READ_ANY]),
    ("POST /commits/c1/publish", None, [("commit_publish", None, None)]),
    ("DELETE /commits/c1", None, [("commit_drop", None, None)]),
    ("POST /export", {"branch": "dev"}, [("export", "dev", None)]),
    ("POST /changes/baseline", {"kind": ["node"]}, [("export", "main", None)]),
    ("POST /load", {"branch": "typo", "data": ""}, [("change", "typo", None)]),
    (
        "POST /load/ndjson?branch=new&from=dev",
        {},
        [("change", "new", None), ("branch_create", "dev", "new")],
    ),
    ("POST /branches", {"name": "new", "from_commit": "c1"}, [("branch_create", None, "new")]),
    ("DELETE /branches/merge-base", None, [("branch_delete", None, "merge-base")]),
    (
        "POST /branches/merge",
        {"source": "dev", "as_commit": True},
        [("branch_merge", "dev", "main")],
    ),
    (
        "POST /branches/merge",
        {"source": "a", "target": "b", "dry_run": True},
        [("read", "a", None), ("read", "b", None)],
    ),
    ("GET /branches/diff?source=dev", None, [("read", "dev", None), ("read", "main", None)]),
    (
        "GET /branches/merge-base?source=a&target=b",
        None,
        [("read", "a", None), ("read", "b", None)],
    ),
    ("GET /diff?from=a&to=b", None, [_READ_ANY]),
    ("POST /operations/optimize", {"operation_id": "o"}, [_MAINTAIN]),
    ("POST /operations/o/cancel", None, [_MAINTAIN]),
    ("GET /operations/o", None, [_MAINTAIN]),
]
