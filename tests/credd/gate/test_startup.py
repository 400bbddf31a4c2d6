"""What a gate serves, the table of states, and every reason not to start."""

import signal

import boto3
import pytest
from moto.server import ThreadedMotoServer

from omnigraph_cred import Client, NotFoundError
from tests.support.gate import (
    PREFIX,
    Gate,
    cluster_files,
    policy,
    serve_kb,
    start_daemon_that_ignores,
    tokens_for,
)
from tests.support.home import wait_for, write

UPSTREAM = "http://127.0.0.1:9"
OPEN = {"OMNIGRAPH_UNAUTHENTICATED": "1"}
ONE_WITHOUT = "graphs: {kb: {storage: kb, policy: {file: policy.yaml}}, hr: {storage: hr}}"
NO_READS = "--no-reads-without-policy"
TWO = "graphs: {a: {storage: a}, b: {storage: b}, far: {server: x}}\n"


async def refused(local, **fields):
    return (await local.error("gate_open", upstream=UPSTREAM, **fields))["message"]


async def test_with_no_verifier_it_starts_only_when_asked_and_with_no_policy(local, home):
    assert "anyone could do anything" in await refused(local)
    assert "anyone could do anything" in await refused(
        local, env={"OMNIGRAPH_UNAUTHENTICATED": "0"}
    )
    write(home.cwd / "p.yaml", policy(ada="read"))
    for text in ("policy: {file: p.yaml}", "serve: {policy: {file: p.yaml}}"):
        home.project(text)
        for asked in (False, True):
            assert "there is a policy" in await refused(local, unauthenticated=asked)


@pytest.mark.parametrize(("flags", "env"), [(["--unauthenticated"], None), ([], OPEN)])
def test_the_open_state(home, upstream, flags, env):
    secured = {
        "security": [],
        "components": {"securitySchemes": {}},
        "paths": {"/a": {"get": {"security": [], "x": 1}}},
    }
    upstream.script = lambda seen: (200, secured) if "openapi" in seen.path else None
    gate = Gate(home, upstream.url, *flags, env=env)
    assert gate.ask("POST", "/schema/apply", json={}).json() == {
        "path": "/schema/apply",
        "actor": None,
    }
    assert gate.status("GET", "/graphs") == 403
    assert gate.ask("GET", "/openapi.json").json() == {
        "components": {},
        "paths": {"/a": {"get": {"x": 1}}},
    }


def test_default_deny_lets_only_reads_pass_and_says_so(home, upstream):
    gate = Gate(home, upstream.url, "--unauthenticated", env={PREFIX: "T"})
    assert gate.ask("GET", "/graphs/default/schema", token="T").json() == {
        "path": "/schema",
        "actor": "default",
    }
    assert (
        gate.status("GET", "/schema") == 401
        and "default-deny" in gate.events("warning")[1]["message"]
    )
    assert [
        gate.status("POST", path, token="T", json={})
        for path in ("/mutate", "/export", "/queries/people")
    ] == [403, 403, 404]
    assert gate.status("GET", "/graphs", token="T") == 403


def test_every_command_says_who_may_read_a_graph_with_no_policy(home):
    serve_kb(home, ada="read")
    home.project(ONE_WITHOUT)
    for flags, says in (
        ((), f"or pass {NO_READS}"),
        ((NO_READS,), "every request to it is denied"),
    ):
        arguments = ("--upstream", UPSTREAM, *flags)
        checked = home.cred("check", *arguments, program="omnigraph-gate")
        explained = home.ok("explain", *arguments, program="omnigraph-gate", input="token-of-ada")
        for text in (checked.stderr, explained):
            assert "'hr' has no policy" in text and says in text and "'kb'" not in text


def test_a_flag_denies_reads_with_no_policy_through_a_reload_and_a_restart(home, upstream):
    serve_kb(home, ada="read")
    home.project(ONE_WITHOUT)
    gate = Gate(home, upstream.url, NO_READS, "--workers", "2")

    def holds():
        wait_for(lambda: gate.status("GET", "/graphs/kb/schema", "ada") == 200)
        answers = [gate.ask("GET", "/graphs/hr/schema", "ada") for _ in range(12)]
        denied = [each for each in answers if each.status_code != 503]
        return denied and all("the graph has no policy" in each.text for each in denied)

    assert holds()
    gate.process.send_signal(signal.SIGHUP)
    wait_for(lambda: gate.events("reloaded"))
    assert holds()
    home.kill()
    wait_for(lambda: gate.events("reconnected"))
    assert holds()
    assert not [seen for seen in upstream.requests if "/hr/" in seen.path]


async def test_that_flag_is_refused_where_it_could_not_hold(local):
    closed = {"no_reads_without_policy": True}
    assert f"{NO_READS} needs a token" in await refused(local, unauthenticated=True, **closed)
    passing = {"upstream_decides": True, "actor_tokens": "t.json"}
    assert f"cannot go with {NO_READS}" in await refused(local, **passing, **closed)


def test_a_daemon_that_ignores_that_flag_is_not_believed(home):
    start_daemon_that_ignores(home, "no_reads_without_policy", False)
    for command in ("check", "explain", "serve"):
        arguments = (command, "--upstream", UPSTREAM, NO_READS)
        done = home.cred(*arguments, program="omnigraph-gate", env={PREFIX: "T"}, input="T")
        assert done.returncode and "too old" in done.stderr and "daemon restart" in done.stderr


def test_each_graph_has_its_own_state_and_flat_paths_need_there_to_be_one(home, upstream):
    serve_kb(home, ada="change")
    path = home.project(ONE_WITHOUT)
    gate = Gate(home, upstream.url)
    assert (gate.listening["config"], gate.listening["graphs"]) == (
        str(path),
        {"hr": "default-deny", "kb": "policy"},
    )
    assert [
        gate.status("POST", f"{graph}/mutate", "ada", json={})
        for graph in ("/graphs/kb", "/graphs/hr", "")
    ] == [200, 403, 404]
    assert [gate.status("GET", f"/graphs/{graph}/schema", "ada") for graph in ("kb", "hr")] == [
        403,
        200,
    ]


@pytest.mark.parametrize(
    ("project", "fields", "served"),
    [
        (TWO, {}, {"a": "/graphs/a", "b": "/graphs/b"}),
        (TWO + "serve: {graphs: [b]}", {}, {"b": "/graphs/b"}),
        (TWO + "serve: {graphs: [b]}", {"graph": "a", "flat_upstream": True}, {"a": ""}),
        ("", {}, {"default": ""}),
        ("", {"upstream": f"{UPSTREAM}/graphs/kb"}, {"kb": "/graphs/kb"}),
    ],
)
async def test_the_served_graphs_and_their_upstream_paths(local, home, project, fields, served):
    home.config("graphs: {personal: {storage: p}}")
    home.project(project)
    opened = await local.ok("gate_open", env=OPEN, **{"upstream": UPSTREAM} | fields)
    assert {
        name: graph["url"].removeprefix(UPSTREAM) for name, graph in opened["graphs"].items()
    } == served


@pytest.mark.parametrize(
    ("project", "fields", "says"),
    [
        (TWO, {"graph": "far"}, "remote graph cannot be served"),
        (TWO, {"graph": "nope"}, "no graph 'nope'"),
        (TWO, {"flat_upstream": True}, "only one graph"),
        (TWO + "policy: {file: p.yaml}", {}, "top-level policy"),
        ("graphs: {far: {server: x}}", {}, "all remote"),
        ("policy: {file: absent.yaml}", {}, "does not exist"),
        ("policy: {file: p.yaml}", {}, "belongs in a server policy"),
        ("", {"cluster": ".", "graph": "a"}, "--cluster cannot go"),
        ("", {"cluster": ".", "config": "omnigraph.yaml"}, "--cluster cannot go"),
    ],
)
async def test_a_start_that_makes_no_sense_is_refused(local, home, project, fields, says):
    write(home.cwd / "p.yaml", policy(ada="graph_list"))
    home.project(project)
    assert says in await refused(local, env={PREFIX: "T"}, **fields)


def test_check_validates_everything_without_listening(home, upstream, other):
    serve_kb(home, ada="read")
    taken = f"127.0.0.1:{other.server_port}"
    check, gate = ("check", "--upstream", upstream.url), {"program": "omnigraph-gate"}
    home.config("serve: {bind: '127.0.0.1:1'}")
    assert home.json(*check, **gate)["bind"] == "127.0.0.1:1"
    assert home.json(*check, **gate, env={"OMNIGRAPH_BIND": taken})["bind"] == taken
    assert home.error(*check, "--bind", taken, "--metrics-bind", taken, **gate)["exit"] == 2
    assert home.error(*check, "--bind", "nonsense", **gate)["exit"] == 2
    assert home.error(*check, "--tls-cert", "a", "--tls-key", "b", **gate)["exit"] == 6
    assert home.error(*check, **gate, env={"OMNIGRAPH_PER_ACTOR_INFLIGHT_MAX": "many"})["exit"] == 6
    assert "in use" in home.cred("serve", *check[1:], "--bind", taken, **gate).stderr


@pytest.mark.parametrize(
    "listed",
    [
        '{"": "t"}',
        '{"a": " "}',
        '{"a": 1}',
        '{"a": "1", "a": "2"}',
        '{"a": "marked", "b": "marked"}',
        '{"a\\nb": "t"}',
        "{}",
        "[]",
        "marked",
    ],
)
async def test_a_bad_token_list_refuses_the_start(local, listed):
    error = await local.error("gate_open", unauthenticated=True, env={PREFIX + "S_JSON": listed})
    assert error["code"] == "bad_config" and "marked" not in str(error)


async def test_the_first_source_wins_and_a_lower_one_gets_a_warning(local, home):
    tokens_for(home, "ada")
    opened = await local.ok(
        "gate_open", env={PREFIX + "S_JSON": '{"bob": "json"}', PREFIX: "single"}
    )
    assert sum("is ignored" in warning for warning in opened["warnings"]) == 2
    assert [
        (await local.ok("verify", token=token)).get("actor")
        for token in ("token-of-ada", "json", "single")
    ] == ["ada", None, None]


def test_another_service_can_verify_through_the_library(home):
    serve_kb(home, ada="read change:unprotected")
    with Client(env=home.environment()) as client:
        assert client.verify("token-of-ada").actor == "ada"
        assert not client.verify("wrong") and client.verify(None).outcome == "unauthenticated"
        assert client.verify("token-of-ada", "change", branch="main").outcome == "deny"
        home.kill()
        assert (
            client.verify("token-of-ada", "change", graph="kb", branch="dev").rule == "ada-change"
        )
        with pytest.raises(NotFoundError):
            client.verify("token-of-ada", "read", graph="hr")


def check_cluster_gate(gate):
    assert [graph["graph_id"] for graph in gate.ask("GET", "/graphs", "ada").json()["graphs"]] == [
        "hr",
        "kb",
    ]
    assert [
        gate.status("POST", f"/graphs/{graph}/mutate", "ada", json={}) for graph in ("kb", "hr")
    ] == [200, 403]


def test_a_cluster_in_a_folder_is_served_without_opening_the_project_file(home, upstream):
    tokens_for(home, "ada")
    home.project("[broken")
    write(home.cwd / "cluster.yaml", "version: 1\nstorage: ./data\ngraphs: {}")
    for path, text in cluster_files().items():
        write(home.cwd / "data" / path, text)
    check_cluster_gate(Gate(home, upstream.url, "--cluster", "."))


FAULTS = {
    "no ledger": lambda r, f: f.pop("__cluster/state.json"),
    "damaged": lambda r, f: f.update({"__cluster/state.json": "{"}),
    "version 3": lambda r, f: f["__cluster/state.json"].update(version=3),
    "no graph": lambda r, f: r.clear(),
    "recorded digest": lambda r, f: f.update({next(iter(f)): policy(eve="change")}),
    "its recorded digest": lambda r, f: r["policy.graphs"].update(digest="../../x"),
    "is missing": lambda r, f: f.pop(next(iter(f))),
    "no applies_to": lambda r, f: r["policy.graphs"].pop("applies_to"),
    "two policies": lambda r, f: r["policy.server"].update(applies_to=["graph.kb"]),
    "not there": lambda r, f: r["policy.graphs"].update(applies_to=["graph.typo"]),
    "one path segment": lambda r, f: r.update({"graph.../x": {}}),
}


@pytest.mark.parametrize("says", FAULTS)
async def test_a_cluster_with_a_fault_is_refused(local, home, says):
    for path, text in cluster_files(FAULTS[says]).items():
        write(home.cwd / path, text)
    assert says in await refused(local, cluster=".", env={PREFIX: "T"})


@pytest.fixture
def aws(home):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    home.start()  # Before the variables are set: they must be taken from the gate.
    home.env |= {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    session = boto3.Session("dummy", "dummy", region_name="us-east-1")
    yield lambda service: session.client(service, endpoint_url=url)
    server.stop()


def test_a_cluster_in_s3_with_tokens_in_secrets_manager(home, upstream, aws):
    s3, secrets = aws("s3"), aws("secretsmanager")
    s3.create_bucket(Bucket="brain")
    for path, text in cluster_files().items():
        s3.put_object(Bucket="brain", Key=f"prod/{path}", Body=text)
    secrets.create_secret(Name="tokens", SecretString='{"ada": "token-of-ada"}')
    home.env |= {PREFIX + "S_AWS_SECRET": "tokens", PREFIX: "lower"}
    check = ("check", "--upstream", upstream.url, "--cluster")
    assert (
        "no ledger" in home.error(*check, "s3://brain/other", program="omnigraph-gate")["message"]
    )
    assert (
        home.error(
            *check,
            "s3://brain/prod",
            program="omnigraph-gate",
            env={PREFIX + "S_AWS_SECRET": "nope"},
        )["exit"]
        == 7
    )
    check_cluster_gate(gate := Gate(home, upstream.url, "--cluster", "s3://brain/prod/"))
    secrets.put_secret_value(SecretId="tokens", SecretString='{"ada": "rotated"}')
    wait_for(lambda: gate.status("GET", "/graphs", token="rotated") == 200)
    for path, text in cluster_files(ada="export").items():
        s3.put_object(Bucket="brain", Key=f"prod/{path}", Body=text)
    wait_for(lambda: gate.status("POST", "/graphs/kb/export", token="rotated", json={}) == 200)
    secrets.delete_secret(SecretId="tokens")
    wait_for(lambda: "last good version" in gate.text)
    assert [
        gate.status("GET", "/graphs", token=token) for token in ("rotated", "token-of-ada", "lower")
    ] == [200, 401, 401]


async def test_a_blank_token_or_an_overlooked_policy_does_not_leave_it_open(local, home):
    assert "is blank" in await refused(local, env=OPEN | {PREFIX: ""})
    home.config("graphs: {default: {storage: s, policy: {file: p.yaml}}}")
    assert "would not use" in await refused(local, env=OPEN)


def test_the_region_is_the_arns_else_aws_region_and_a_failure_has_the_services_code(
    home, upstream, aws
):
    in_europe = boto3.Session("dummy", "dummy", region_name="eu-west-1").client(
        "secretsmanager", endpoint_url=home.env["AWS_ENDPOINT_URL"]
    )
    arn = in_europe.create_secret(Name="european", SecretString='{"ada": "t"}')["ARN"]

    def failure(secret, *flags, **env):
        env[PREFIX + "S_AWS_SECRET"] = secret
        done = home.cred(
            "check", "--upstream", upstream.url, *flags, program="omnigraph-gate", env=env
        )
        return done.returncode and done.stderr

    assert not failure("european", AWS_REGION="eu-west-1")
    assert not failure(arn, AWS_REGION="us-west-2") and not failure(arn, AWS_DEFAULT_REGION=None)
    assert "(ResourceNotFoundException)" in failure("european")
    assert "set AWS_REGION" in failure("european", AWS_DEFAULT_REGION=None)
    assert "(NoSuchBucket)" in failure(arn, "--cluster", "s3://nowhere/prod")
