"""`omnigraph-gate init`, graphs that have no `storage:`, and `check` against the upstream."""

import json

import pytest

from tests.support.gate import Gate, policy, tokens_for
from tests.support.home import URL, write

GATE = {"program": "omnigraph-gate"}


@pytest.fixture
def init(home, server, provider):
    home.login("up", "good", server.url)
    return ("init", "--upstream", "up", "--issuer", f"{provider.url}/", "--url", URL)


def test_its_files_serve_each_graph_to_three_groups_and_protect_main(home, server, provider, init):
    assert home.json(*init, "--client-id", "og", **GATE)["graphs"] == ["hr", "kb"]
    checked = home.cred("check", "--upstream", "up", **GATE)
    assert (checked.returncode, checked.stderr) == (0, "") and "Graph hr: policy" in checked.stdout
    assert home.cred("config", "check").stderr == ""
    gate = Gate(home, "up")
    change = {"query": "query q() { insert Person {} }"}
    requests = [
        ("GET", "/graphs", None),
        ("GET", "/graphs/hr/schema", None),
        ("POST", "/graphs/kb/branches", {"name": "new"}),
        ("POST", "/graphs/kb/mutate", change | {"branch": "dev"}),
        ("POST", "/graphs/kb/mutate", change),
        ("POST", "/graphs/kb/branches/merge", {"source": "dev"}),
        ("DELETE", "/graphs/kb/branches/main", None),
    ]
    for group, allowed in (("other", 0), ("readers", 2), ("writers", 4), ("maintainers", 7)):
        sent = {"headers": server.headers, "token": provider.signer.token(aud=URL, groups=[group])}
        statuses = [gate.status(method, path, json=body, **sent) for method, path, body in requests]
        assert statuses == [200] * allowed + [403] * (7 - allowed), group
    metadata = gate.ask("GET", "/.well-known/oauth-protected-resource").json()
    assert metadata["omnigraph_client_ids"] == {provider.url: "og"}


@pytest.mark.parametrize(
    ("flags", "ending"),
    [
        ("--client-id og", ""),
        ("--client-id og --audience api://graphs", " --client-id og"),
        ("", " --client-id ID"),
    ],
)
def test_it_gives_the_login_that_will_work(home, init, flags, ending):
    said = home.ok(*init, *flags.split(), **GATE)
    assert said.endswith(f"People then run: omnigraph-cred login {URL}{ending}\n")


def test_it_replaces_nothing_and_any_text_stays_one_value(home, init):
    mine = write(home.cwd / "policy.yaml", "mine")
    error = home.error(*init, **GATE)
    assert "would replace" in error["message"] and list(home.cwd.iterdir()) == [mine]
    odd = 'a": {b}, #c'
    home.ok(*init, "--dir", "new", "--graph", odd, "--audience", odd, "--actor-claim", "no", **GATE)
    serve = home.json("config", "view", "--config", "new")["config"]["serve"]
    (issuer,) = (
        serve["auth"]["oidc"]
        if isinstance(serve["auth"]["oidc"], list)
        else [serve["auth"]["oidc"]]
    )
    assert list(serve["policies"]) == [odd] and odd in issuer["audience"]
    assert issuer["actor_claim"] == "no"


def test_a_slip_writes_nothing(home, server, provider, init):
    assert "one URL segment" in home.error(*init, "--graph", "a/b", **GATE)["message"]
    wrong_issuer = home.error(*init, "--issuer", f"{provider.url}/other", **GATE)
    assert "no usable discovery document" in wrong_issuer["message"]
    server.script = lambda _: (403, {"error": "policy denies", "code": "forbidden"})
    assert "--graph" in home.error(*init, **GATE)["hint"]
    assert list(home.cwd.iterdir()) == []


def check(home, serve, *flags):
    home.project(json.dumps({"version": 1, "serve": serve}))
    return home.cred("check", "--upstream", "up", *flags, **GATE)


def test_check_fails_if_the_upstream_has_no_served_graph(home, server):
    lent = tokens_for(home, "ada")
    home.login("up", "good", server.url)
    for serve in ({}, {"graphs": ["typo"]}):
        for flags in ([], ["--actor-tokens", lent]):
            done = check(home, serve, *flags)
            assert done.returncode == 3 and "every request would get 404" in done.stderr
    done = check(home, {"graphs": ["kb", "typo"]})
    assert done.returncode == 0 and "does not have these graphs: typo" in done.stderr
    server.script = lambda _: (403, {})
    assert "the gate's own token read 'kb'" in check(home, {"graphs": ["kb"]}).stderr
    server.script, server.token = None, "another"
    assert "could not be checked: the gate has no token" in check(home, {"graphs": ["kb"]}).stderr
    server.__exit__(None, None, None)
    done = check(home, {})
    assert done.returncode == 0 and "could not be checked" in done.stderr


def test_a_name_that_would_lose_its_policy_is_refused(home, server):
    tokens_for(home, "ada")
    home.login("up", "good", server.url)
    write(home.cwd / "p.yaml", policy(ada="read"))
    policies = {"policies": {"kb": {"file": "p.yaml"}}}
    for serve, flags in ((policies | {"graphs": ["kbb"]}, []), ({}, ["--graph", "kbb"])):
        assert "there is no graph 'kbb'" in check(home, serve, *flags).stderr
    entry = {"storage": "kb.omni", "policy": {"file": "p.yaml"}}
    home.project(json.dumps({"graphs": {"kb": entry}, "serve": policies}))
    assert "'kb' too" in home.error("check", "--upstream", "up", **GATE)["message"]
