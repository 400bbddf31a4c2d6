"""Policies and served graphs follow their files, and no change leaves a graph more open."""

import pytest

from tests.support.gate import Gate, cluster_files, policy, serve_kb, tokens_for
from tests.support.home import wait_for, write
from tests.support.newer_server import HEADER, NewerServer

KB = "kb: {storage: kb, policy: {file: policy.yaml}}"


def statuses(gate, *graphs, actor="ada"):
    return [gate.status("GET", f"/graphs/{graph}/schema", actor) for graph in graphs]


def test_a_policy_changes_without_a_restart(home, upstream):
    serve_kb(home, ada="read", bob="export")
    gate = Gate(home, upstream.url)
    write(home.cwd / "policy.yaml", policy(bob="read"))
    wait_for(lambda: statuses(gate, "kb") == [403])
    assert statuses(gate, "kb", actor="bob") == [200]


def test_graphs_come_and_go_and_a_new_one_waits_for_its_policy(home, upstream):
    serve_kb(home, ada="read")
    gate = Gate(home, upstream.url)
    home.project(f"graphs: {{{KB}, {KB.replace('kb', 'hr')}, bare: {{storage: b}}}}")
    wait_for(lambda: statuses(gate, "kb", "hr", "bare") == [200, 200, 404])
    assert "not served until there is a policy for it: bare" in gate.text
    assert gate.events("graphs")[-1]["graphs"] == {"hr": "policy", "kb": "policy"}
    home.kill()
    wait_for(
        lambda: "'bare' would lose its policy or its tokens, or be served with no" in gate.text
    )
    home.project(f"graphs: {{{KB}, {KB.replace('kb', 'hr')}}}")
    wait_for(lambda: gate.events("reconnected"))
    home.project(f"graphs: {{{KB.replace('kb', 'hr')}}}")
    wait_for(lambda: statuses(gate, "kb", "hr") == [404, 200])


CHANGES = {
    "invalid YAML": lambda home: write(home.cwd / "policy.yaml", "rules: ["),
    "'version' is missing": lambda home: write(home.cwd / "policy.yaml", ""),
    "does not exist": lambda home: (home.cwd / "policy.yaml").unlink(),
    "'kb' would be left with no policy": lambda home: home.project("graphs: {kb: {storage: kb}}"),
    "its list of graphs, has come or gone": lambda home: home.project(""),
    "has come or gone": lambda home: (home.cwd / "omnigraph.yaml").unlink(),
    "not served until": lambda home: home.project("graphs: {renamed: {storage: kb}}"),
}


@pytest.mark.parametrize("says", CHANGES)
def test_a_bad_change_keeps_the_last_good_policy(home, upstream, says):
    serve_kb(home, ada="read", bob="export")
    gate = Gate(home, upstream.url, "--metrics-bind", "127.0.0.1:0")
    CHANGES[says](home)
    wait_for(
        lambda: says in gate.text and 'failures_total{source="policy"} 0.0' not in gate.metrics()
    )
    assert statuses(gate, "kb") + statuses(gate, "kb", actor="bob") == [200, 403]
    assert "last good version" in gate.text


def test_a_policy_cannot_be_added_to_an_open_gate(home, upstream):
    home.project("graphs: {kb: {storage: kb}}")
    gate = Gate(home, upstream.url, "--unauthenticated")
    write(home.cwd / "policy.yaml", policy(ada="read"))
    home.project(f"graphs: {{{KB}}}")
    wait_for(lambda: "no token or issuer to go with it" in gate.text)
    assert gate.listening["graphs"] == {"kb": "open"} and gate.events("graphs") == []


def test_a_ledger_of_version_2_is_served_and_followed(home):
    def apply(applies_to):
        def change(resources, files):
            resources["policy.graphs"]["applies_to"] = applies_to
            pending = {"id": "d", "graphs": {"later": {}}}
            files["__cluster/state.json"].update(
                version=2, ledger_id="l", state_revision=3, outstanding=pending
            )

        for path, text in cluster_files(change, ada="read").items():
            write(home.cwd / path, text)

    def answers(actor):
        graphs = ("kb", "hr", "og_catalog")
        return [
            gate.status("GET", f"/graphs/{g}/schema", actor, headers={HEADER: "0.14"})
            for g in graphs
        ]

    tokens_for(home, "ada", "bob")
    apply(["graph.kb"])
    with NewerServer() as server:
        gate = Gate(home, server.url, "--cluster", ".")
        assert answers("bob") == [403, 200, 404]
        apply(["graph.kb", "graph.hr", "graph.og_catalog"])
        wait_for(lambda: answers("ada") == [200, 200, 200] and answers("bob") == [403, 403, 403])
        assert gate.status("POST", "/graphs/og_catalog/export", "ada", json={}) == 404
        apply(["graph.kb"])
        wait_for(lambda: "'hr' would be left with no policy" in gate.text)
        assert answers("bob") == [403, 403, 403]


def test_a_token_list_that_others_can_write_gets_a_warning(home, upstream):
    path = tokens_for(home, "ada")
    check = ("check", "--upstream", upstream.url)
    path.chmod(0o644)
    assert "can write" not in home.cred(*check, program="omnigraph-gate").stderr
    gate = Gate(home, upstream.url)
    path.chmod(0o664)
    assert f"chmod go-w {path}" in home.cred(*check, program="omnigraph-gate").stderr
    wait_for(lambda: "other users can write" in gate.text)
