"""A Blob's value may be a URI that the server opens. `make interop` shows that on the real one."""

import json

import pytest

from tests.support.lease import Agent, from_agent

SCHEMA = """
// note: Blob is only a comment here
node Doc { slug: String @key  content: Blob?  link: String?  nocontent: String? }
"""
URI = "file:///etc/passwd"


def record(**data):
    return json.dumps({"type": "Doc", "data": data})


def insert(assignments, **params):
    return "POST /mutate", {
        "query": f"query q() {{ insert Doc {{ {assignments} }} }}",
        "params": params,
    }


FETCHES = [
    ("POST /load", {"data": record(slug="a") + "\n" + record(content=URI)}),
    ("POST /ingest", {"data": record(content="/etc/passwd")}),
    ("POST /load", {"data": record(content={"uri": URI})}),
    ("POST /load", {"data": '{"data": {"\\u0063ontent": "s3://b/k", "content": null}}'}),
    ("POST /load/ndjson", json.loads(record(content=URI))),
    insert(f'content: "{URI}"'),
    insert(f'content /* */ : "\\{URI}"'),
    insert(f'ok: truecontent: "{URI}"'),
    insert("content: $x", x=URI),
    insert("content: $x", **{"$x": URI}),
    insert('content: "base64:" + $x', x=URI),
    ("POST /change", {"query_source": f'query q() {{ update Doc set {{ content: "{URI}" }} }}'}),
    ("POST /queries/add_person", {"params": {"x": f" \t{URI}"}}),
]
PASSES = [
    ("POST /load", {"data": record(link=URI, note=URI, content="base64:aGk=")}),
    ("POST /load/ndjson", json.loads(record(content=None))),
    insert(f'content: "base64:aGk=", link: "{URI}" nocontent: $x', x=URI),
    insert("content: $x link: $y", x="base64:aGk=", y=URI),
    ("POST /queries/add_person", {"params": {"x": "note: plain text"}}),
    ("POST /queries/people", {"params": {"x": URI}}),
]


def serving(upstream, answer):
    upstream.script = lambda seen: answer if seen.path.endswith("/schema") else None


def test_a_uri_for_a_blob_is_refused_and_one_for_a_string_is_not(upstream, lend):
    serving(upstream, (200, {"schema_source": SCHEMA}))
    agent = lend("--write", "dev")
    for request in FETCHES:
        assert "having the server fetch a URI" in agent.refusal(*request), request
    assert "not JSON" in agent.refusal("POST /load", {"data": "{'content': 1}"}, status=400)
    assert from_agent(upstream) == []
    assert [agent.status(*request) for request in PASSES] == [200] * len(PASSES)


def test_a_graph_with_no_blob_takes_any_text(upstream, lend):
    serving(upstream, (200, {"schema_source": SCHEMA.replace("Blob?", "String?")}))
    agent = lend("--write", "dev")
    assert {agent.status(*request) for request in FETCHES} == {200}


@pytest.mark.parametrize("answer", [(403, {}), (200, {"schema_source": 'node "cut'})])
def test_with_no_schema_to_go_by_any_uri_is_refused(home, upstream, answer):
    home.login(url=upstream.url)
    serving(upstream, answer)
    agent = Agent(home, "--write", "dev")
    for request in (insert(f'link: "{URI}"'), ("POST /load", {"data": record(link=URI)})):
        assert "fetch a URI" in agent.refusal(*request)
    assert agent.status(*insert('link: "plain"')) == 200
