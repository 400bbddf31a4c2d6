"""What a person meets at a gate: `login` with only its URL, a private authority, `status --check`."""

import json
import ssl

import pytest
import trustme

from examples.upstream import Upstream
from tests.support.gate import Gate, policy, serve_kb, tokens_for
from tests.support.home import free_port, need, write
from tests.support.newer_install import install_newer_cli


def start_gate(home, upstream, provider, *flags, **more):
    address = f"127.0.0.1:{free_port()}"
    oidc = {"issuer": provider.url, "audience": f"http://{address}", "client_id": "og", **more}
    auth = {"mode": "oidc", "oidc": oidc | {"groups_claim": "groups"}}
    auth["denied_actors_path"] = write(home.root / "gate" / "denied", "mallory").name
    write(home.root / "gate" / "p.yaml", policy(readers="read"))
    write(home.root / "gate" / "s.yaml", policy(readers="graph_list"))
    serve = {"policies": {"kb": {"file": "p.yaml"}}, "policy": {"file": "s.yaml"}, "auth": auth}
    config = write(home.root / "gate" / "omnigraph.yaml", json.dumps({"serve": serve}))
    return Gate(home, upstream.url, "--bind", address, "--config", config, *flags)


def issue(provider, **claims):
    provider.answers["/token"] = [provider.tokens(access_token=provider.signer.token(**claims))] * 9


def test_the_url_is_all_that_login_needs(home, upstream, provider):
    gate = start_gate(home, upstream, provider)
    issue(provider, aud=[gate.url, "account"], groups=["readers"])
    name = home.json("login", gate.url)["server"]
    assert provider.forms("/device")[0]["client_id"] == "og"
    assert "accepted" in home.ok("status", name, "--check")
    home.ok("login", "other", "--url", gate.url, "--client-id", "mine")
    assert provider.forms("/device")[1]["client_id"] == "mine"


@pytest.mark.parametrize("audience", ["https://graph.example.com", None])
def test_a_server_gets_no_token_of_anothers_by_naming_its_client(
    home, upstream, provider, audience
):
    gate = start_gate(home, upstream, provider)
    if audience:
        issue(provider, aud=audience)
    error = home.error("login", "work", "--url", gate.url)
    assert error["exit"] == 4 and "whose token is not for" in error["message"]
    assert error["hint"].endswith("--client-id og") and home.json("status")["servers"] == []
    home.ok("login", "work", "--url", gate.url, "--client-id", "og")


def test_behind_a_proxy_that_drops_the_host_the_hint_names_that_header(home, upstream, provider):
    gate = start_gate(home, upstream, provider)
    with Upstream() as proxy:
        proxy.script = lambda seen: (200, gate.ask("GET", seen.path).content)
        error = home.error("login", "work", "--url", proxy.url)
    assert f"describes another resource ({gate.url})" in error["message"]
    assert "the Host header" in error["hint"]


@pytest.mark.parametrize(
    ("claims", "words", "advice"),
    [
        ({"sub": "mallory"}, "deny list", "who has shut you out"),
        ({"sub": "left"}, "not on the gate's allowlist", "to put you on that list"),
        ({"sub": "new"}, "has no token in", "add your actor"),
        ({"sub": "unknown"}, "does not know the token", "and to the server's"),
        ({"groups": ["sales"]}, "no rule of the gate's policies", "to add you to a group"),
        ({"groups": None, "hasgroups": True}, "is only a pointer", "to add you to a group"),
        ({"team": "sales"}, "`require`", "whom it lets in"),
    ],
)
def test_status_says_what_is_true_and_whom_to_ask(home, upstream, provider, claims, words, advice):
    write(home.root / "gate" / "allowed", "ada\nmallory\nnew\nunknown\n")
    lent = write(home.root / "lent.json", json.dumps({"ada": "known", "unknown": "not yet"}))
    upstream.token = "known"
    more = {"allowed_actors_path": "allowed", "require": {"team": "graphs"}}
    gate = start_gate(home, upstream, provider, "--actor-tokens", lent, **more)
    good = {"aud": gate.url, "groups": ["readers"], "team": "graphs"}
    issue(provider, **good | claims)
    home.ok("login", "work", "--url", gate.url)
    done = home.cred("status", "--check")
    assert done.returncode == 8 and "refused" in done.stdout and words in done.stderr
    for error in (home.error("status", "--check"), home.error("api", "/schema")):
        assert "ask the gate's operator" in error["hint"] and advice in error["hint"]
    issue(provider, **good)
    assert "accepted" in home.ok("status", "--check")


@pytest.mark.parametrize("graphs", [["kb"], ["hr", "kb"]])
def test_so_it_does_to_one_who_may_not_list_the_graphs(home, upstream, graphs):
    tokens_for(home, "ada")
    write(home.root / "gate" / "p.yaml", policy(ada="read"))
    serve = {"policies": {graph: {"file": "p.yaml"} for graph in graphs}}
    config = write(home.root / "gate" / "omnigraph.yaml", json.dumps({"serve": serve}))
    upstream.token = "known"
    lent = write(home.root / "lent", '{"ada": "not yet"}')
    gate = Gate(home, upstream.url, "--config", config, "--actor-tokens", lent)
    home.login("work", "token-of-ada", gate.url)
    if len(graphs) > 1:
        home.ok("use", "work/kb")
    error = home.error("status", "--check")
    assert error["exit"] == 8 and "does not know the token" in error["message"]


def test_one_who_can_read_no_graph_is_warned_and_may_have_other_rights(home, upstream):
    tokens_for(home, "ada")
    write(home.root / "gate" / "p.yaml", policy(ada="read"))
    write(home.root / "gate" / "s.yaml", policy(ada="graph_list"))
    serve = {"policies": {graph: {"file": "p.yaml"} for graph in ("hr", "kb")}}
    serve["policy"] = {"file": "s.yaml"}
    config = write(home.root / "gate" / "omnigraph.yaml", json.dumps({"serve": serve}))
    home.login("work", "token-of-ada", Gate(home, upstream.url, "--config", config).url)
    refusal = (403, {"error": "the server's own policy"})
    upstream.script = lambda seen: refusal if "/hr/" in seen.path else None
    assert "warning" not in home.cred("status", "--check").stderr
    upstream.script = lambda _: refusal
    done = home.cred("status", "--check")
    assert done.returncode == 0 and "no graph's branches: the server's own policy" in done.stderr
    assert "ask its operator" in done.stderr


def test_a_gate_whose_upstream_is_down_accepts_the_token_with_a_warning(home):
    serve_kb(home, ada="read")
    gate = Gate(home, f"http://127.0.0.1:{free_port()}")
    home.login("work", "token-of-ada", gate.url)
    done = home.cred("status", "work", "--check")
    assert done.returncode == 0 and "accepted" in done.stdout
    assert "cannot serve its graphs now: the upstream cannot be reached" in done.stderr


def test_the_graph_is_asked_in_its_servers_contract(home, server):
    """Otherwise that server would answer 400, and never come to its policy."""
    serve_kb(home, ada="read")
    home.login("up", "good", server.url)
    home.login("work", "token-of-ada", Gate(home, "up").url)
    home.ok("use", "work/kb")
    assert "accepted" in home.ok("status", "work", "--check")
    assert [seen.path for seen in server.ran] == ["/graphs/kb/branches"]


def test_a_token_that_is_known_but_shut_out_is_stored_with_a_warning(home, upstream):
    tokens_for(home, "ada", "ci")
    gate = Gate(home, upstream.url, "--actor-tokens", write(home.root / "lent", '{"ada": "1"}'))
    done = home.login("work", "token-of-ci", gate.url, "--check")
    assert done.returncode == 0 and "does not let you in" in done.stderr


def test_a_refusal_that_quotes_the_token_is_not_shown(home, upstream):
    home.login(token="a-long-secret-token", url=upstream.url)
    upstream.script = lambda seen: (401, {"error": f"its 'x' claim is {seen.token}"})
    assert "a-long-secret" not in home.cred("status", "--check").stderr


@pytest.fixture
def private(home):
    """A server whose certificate comes from a private authority, which `ca.pem` has with its key."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    write(home.cwd / "ca.pem", authority.cert_pem.bytes() + authority.private_key_pem.bytes())
    with Upstream(tls=context, token="T") as server:
        yield server


def test_login_records_an_authority_and_exec_adds_it_to_the_usual_roots(home, private):
    need("curl")
    assert "--ca-file" in home.login("prod", "T", private.url, "--check").stderr
    done = home.login("prod", "T", None, "--check", "--ca-file", "ca.pem")
    assert done.returncode == 0 and "could not be tried" not in done.stderr
    assert "accepted" in home.ok("status", "--check", cwd=home.root)
    assert "ca_file" not in (home.path / "config.yaml").read_text()
    assert "ok" in home.ok("exec", "--", "curl", "-sS", f"{private.url}/healthz")
    usual = trustme.CA().cert_pem.bytes().decode()
    for name in ("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS"):
        env = {name: write(home.root / "usual.pem", usual)}
        given = home.ok("exec", "--", "sh", "-c", f'cat "${name}"', env=env)
        assert given.startswith(usual) and given.count("BEGIN") == 2 and "PRIVATE KEY" not in given
    assert home.ok("exec", "--", "sh", "-c", 'cat "$SSL_CERT_FILE"').count("BEGIN") > 10


def test_a_newer_omnigraph_finds_it_in_its_own_config(home, private):
    install_newer_cli(home)
    for name in ("ca.pem", "next.pem"):
        (home.cwd / "ca.pem").rename(home.cwd / name)
        assert home.login("prod", "T", private.url, "--ca-file", name).returncode == 0
        assert str(home.cwd / name) in (home.path / "config.yaml").read_text()
        assert "accepted" in home.ok("status", "--check")


@pytest.mark.parametrize(
    ("url", "file", "words"),
    [
        (True, "missing.pem", "cannot load"),
        (True, "text", "cannot load"),
        (False, "ca.pem", "a URL"),
    ],
)
def test_an_authority_that_cannot_be_used_stores_nothing(home, private, url, file, words):
    write(home.cwd / "text", "no certificate")
    done = home.login("prod", "T", url and private.url, "--ca-file", file)
    assert done.returncode != 0 and words in done.stderr and not home.credentials.exists()
