"""The guides' commands, as they are written, with loopback servers and scripts for others' programs.

tests/clients/agent and tests/interop run those that need a sandbox, or the real OmniGraph.
"""

import json
import re
import shutil
import sys

import httpx
import pytest

from examples.graph_server import GraphServer, person
from tests.support.docs import assert_shown, blocks, each_block, filled_in, follow, stand_in_for
from tests.support.gate import Signer, serve_kb
from tests.support.home import BIN, ROOT, URL, end, free_port, need, wait_for, write
from tests.support.idp.auth0 import Auth0
from tests.support.idp.standin import DEVICE_GRANT, App
from tests.support.lease import Agent
from tests.support.newer_install import https_server, install_newer_cli
from tests.support.recipes import follow_login
from tests.support.review import people_on, write_to


def run_script(home, script, **options):
    done = home.run("bash", "-ec", script, **options)
    assert done.returncode == 0, done.stderr
    return done


def wait_until_listening(log):
    wait_for(lambda: log.exists() and '"listening"' in log.read_text(), 60)


@pytest.fixture
def graph(home):
    with GraphServer(token="good") as server:
        home.login(token="good", url=server.url)
        yield server


@pytest.fixture
def agent(home, graph):
    """It has added Grace on `triage`."""
    running = Agent(home, "--write", "triage", "--for", "1h")
    assert running.status("POST /queries/add_person") == 200
    return running


@pytest.fixture
def example_gate(home):
    shutil.copytree(ROOT / "examples", home.cwd / "examples")
    return home.cwd / "examples" / "gate"


def test_reviewing_and_merging(home, graph, agent):
    agent.finish()
    follow(home, "agents.md", "Review and merge")
    assert "Grace" in people_on(graph)


def test_resolving_a_conflict(home, graph, agent):
    agent.finish()
    write_to(graph, "main", person("Grace", born=1906))
    follow(home, "agents.md", "Resolve a conflict")
    assert people_on(graph)["Grace"] is None


@pytest.mark.parametrize("only_adds", [True, False])
def test_merging_from_a_script(home, graph, agent, only_adds):
    need("jq")
    agent.finish()
    if not only_adds:
        write_to(graph, "triage", person("Ada", born=1815))
    done = run_script(home, blocks("agents.md", "Merge from a script", "sh"))
    assert ("Grace" in people_on(graph), "A person" not in done.stdout) == (only_adds, only_adds)


def test_seeing_and_ending_leases(home, agent):
    assert agent.status("POST /queries/add_person", {"branch": "main"}) == 403
    follow(home, "agents.md", "See and end leases", {"94882c0b": agent.id, "./my-agent": "…"})
    assert agent.status("POST /queries/people") == 401


def test_listing_choosing_renaming_and_removing_servers(home, keychain):
    home.login()
    home.login("staging", "S", "https://staging.example.com")
    follow(home, "servers.md", "Servers and defaults")
    follow(home, "servers.md", "Rename or remove a server")


def test_two_accounts(home, upstream):
    script = blocks("servers.md", "Two accounts on one server", "sh").replace(URL, upstream.url)
    for line, token in zip(script.splitlines(), ("R\n", "A\n", "", ""), strict=True):
        run_script(home, line, input=token)
    assert upstream.requests[-1].token == home.token(upstream.url) == "R"


def test_a_server_that_has_moved(home, keychain, upstream):
    home.login()
    home.config(f"servers: {{prod: {{url: '{upstream.url}'}}}}")
    blanks = {"https://new.example.com": upstream.url}
    follow(home, "servers.md", "If a server moves", blanks, typed="new")
    assert home.token("prod") == "new"


def test_a_vault_from_its_start_to_an_uninstall(home):
    home.login()
    for heading in ("Get tokens out of the plain file", "Lock and unlock the vault"):
        follow(home, "keeping-tokens.md", heading, typed="a long passphrase")
    assert home.token("prod") == "T"
    follow(home, "ides.md", "Git")
    follow(home, "upgrading.md", "Upgrade")
    follow(home, "upgrading.md", "Uninstall")


def test_the_first_steps_of_troubleshooting(home):
    """`doctor` fails on a broken config, so the typo is made between the two commands."""
    home.ok("vault", "init", input="pass\n")
    home.ok("lock")
    typo = f"version: 1\nservers:\n  prod:\n    url: {URL}\n    default_grpah: kb\n"
    edited = write(home.root / "edited", typo)
    check = "$ omnigraph-cred config check"
    blanks = {check: f"$ cp {edited} {home.path}/config.yaml\n{check}"}
    follow(home, "troubleshooting.md", "First steps", blanks)


def test_a_program_under_an_ide(home):
    home.login()
    write(home.cwd / "my-program", "#!/bin/sh\necho $OMNIGRAPH_TOKEN $OMNIGRAPH_BASE_URL", 0o700)
    assert run_script(home, blocks("ides.md", "Any other program", "sh")).stdout == f"T {URL}\n"


def test_a_job_with_one_server(home, upstream):
    upstream.token, here = "from-ci", {URL: upstream.url}
    script = filled_in(blocks("ci.md", "One server", "sh"), here)
    done = run_script(home, script, env={"SECRET_FROM_CI": "from-ci"})
    assert_shown(filled_in(blocks("ci.md", "One server", "text"), here), done.stdout)
    for secret, status in (("", 3), ("wrong", 8)):
        assert home.run("sh", "-ec", script, env={"SECRET_FROM_CI": secret}).returncode == status


def test_a_job_with_several_servers(home, upstream):
    home.config(blocks("ci.md", "Several servers", "yaml").replace(URL, upstream.url))
    secrets = {"SECRET_FROM_CI": "for-prod", "OTHER_SECRET_FROM_CI": "other"}
    run_script(home, blocks("ci.md", "Several servers", "sh"), env=secrets)
    assert {seen.token for seen in upstream.requests} == {"for-prod"}


def test_a_token_from_a_secret_manager(home, upstream):
    stand_in_for(home, "vault", "echo minted")
    config = blocks("keeping-tokens.md", "Take a token from a secret manager", "yaml")
    home.config(config.replace(URL, upstream.url))
    reader = ("exec", "--graph", "prod/kb", "--proxy", "--read-only", "--")
    home.ok(*reader, "omnigraph-cred", "query", "people", env={"OMNIGRAPH_AGENT_MODE": "1"})
    assert [seen.token for seen in upstream.requests if seen.method == "POST"] == ["minted"]


def test_single_sign_on_and_a_token_that_is_refused(home, keychain, internet, recipe, upstream):
    app = App("og-cli", None, (), ("refresh_token", DEVICE_GRANT))
    provider, operator = Auth0(internet, app, apis=[URL]), recipe("Auth0")
    operator.start_gate(upstream)
    done = follow_login(home, provider.act_as_person, *blocks("sso.md", "Sign in", "sh").split())
    blanks = {
        "https://id.example.com/device": done.began["url"],
        "https://id.example.com": provider.issuer,
        "WDJB-MJHT": done.began["user_code"],
        "as ada": "as auth0|ada",
    }
    assert_shown(filled_in(blocks("sso.md", "Sign in", "text"), blanks), done.stderr + done.stdout)

    operator.write_gate_file(audience="https://other.example.com")
    follow(home, "providers.md", "When a token is refused")
    follow(home, "sso.md", "Stay signed in", blanks)


def test_trying_a_gate(home, example_gate):
    need("curl")
    ports = {"9000": free_port(), "8080": free_port()}
    script = filled_in(blocks("gate-guides.md", "Try it", "sh"), ports)
    done = run_script(home, f"trap 'kill $(jobs -p) || true' EXIT\n{script}\nwait")
    assert_shown("…" + blocks("gate-guides.md", "Try it", "text"), done.stdout)


def test_guarding_a_server(home, example_gate, upstream):
    home.login(token="the-operators", url=upstream.url)
    home.project(blocks("gate-guides.md", "Guard your server", "yaml"))
    shutil.copy(example_gate / "policy.yaml", home.cwd)
    port = free_port()
    blanks = {":8080": f":{port}", "omnigraph-gate serve": "exec omnigraph-gate serve"}
    script = filled_in(blocks("gate-guides.md", "Guard your server", "sh"), blanks)
    as_bob = {
        "authorization": f"Bearer {home.spawn('sh', '-ec', script).stdout.readline().strip()}"
    }
    wait_until_listening(home.cwd / "gate.log")
    graph = f"http://127.0.0.1:{port}/graphs/kb"
    assert httpx.post(f"{graph}/queries/people", headers=as_bob).status_code == 200
    assert upstream.requests[-1].token == "the-operators"
    assert httpx.post(f"{graph}/queries/add_person", headers=as_bob).status_code == 403


def test_changing_a_policy(home, example_gate):
    home.cwd = example_gate
    follow(home, "gate-guides.md", "Change a policy")


def test_signing_a_bundle(home, example_gate):
    home.cwd = example_gate
    write(home.cwd / "jwks.json", json.dumps({"keys": [Signer("https://id.test").public]}))
    write(home.cwd / "actors.txt", "ada\n")
    follow(home, "gate-guides.md", "A fleet")


# It starts a unit's command with the unit's variables, and waits until that answers.
SYSTEMCTL = r"""
unit=$(sed "s#/\(etc\|opt\|var\)/#$ROOT&#g" $ROOT/etc/systemd/system/$3.service)
setting() { echo "$unit" | sed -n "s/^$1=//p"; }
mkdir -p -m 700 $ROOT/var/lib/omnigraph-gate
env $(setting Environment) $(cat /dev/null $(setting EnvironmentFile)) $(setting ExecStart) \
  >$ROOT/$3.log 2>&1 </dev/null &
echo $! >$ROOT/$3.pid
until grep -q listen $ROOT/$3.log; do kill -0 $!; sleep 0.1; done
"""


def test_deploying_a_gate(home, example_gate, upstream):
    """The install in /opt is this one, the folders are scratch ones, and no user is made."""
    root, port = home.root / "root", free_port()
    (root / "etc/systemd/system").mkdir(parents=True)
    (root / "opt/omnigraph").mkdir(parents=True)
    (root / "opt/omnigraph/bin").symlink_to(BIN)
    (home.cwd / "systemd").symlink_to(ROOT / "systemd")
    stand_in_for(home, "useradd", "true")
    stand_in_for(home, "install", 'shift 5; mkdir -p "$1"')
    stand_in_for(home, "runuser", 'shift 3; exec "$@"')
    stand_in_for(home, "systemctl", SYSTEMCTL)
    blanks = {"http://127.0.0.1:9000": upstream.url, ":8080": f":{port}"}
    prepare, start = (
        filled_in(re.sub("/(etc|opt|var)/", rf"{root}\g<0>", script), blanks)
        for script in each_block("gate-guides.md", "Deployment", "sh")
    )
    run_script(home, prepare.partition("\n")[2])
    shutil.copytree(example_gate, root / "etc/omnigraph", dirs_exist_ok=True)
    write(root / "etc/omnigraph/tokens.json", '{"bob": "bob-1"}', 0o640)
    try:
        run_script(home, start, input="the-gates-token\n", env={"ROOT": root})
        as_bob = {"authorization": "Bearer bob-1"}
        assert httpx.get(f"http://127.0.0.1:{port}/branches", headers=as_bob).status_code == 200
        assert upstream.requests[-1].token == "the-gates-token"
    finally:
        for path in root.glob("*.pid"):
            end(int(path.read_text()))


def test_letting_the_server_decide(home, upstream):
    """With the keys of an air-gapped site. `make interop` does the same with the real server."""
    signer, port = Signer("https://id.site.example/"), free_port()
    home.project(blocks("gate-guides.md", "An air-gapped site", "yaml"))
    write(home.cwd / "jwks.json", json.dumps({"keys": [signer.public]}))
    write(home.cwd / "actors.txt", "sso:ada\n")
    write(home.cwd / "tokens.json", '{"sso:ada": "only-for-the-server"}')
    stand_in_for(home, "omnigraph-server", "true")
    script = blocks("gate-guides.md", "Let the server decide", "sh")
    blanks = {"http://127.0.0.1:9000": upstream.url, "omnigraph-gate": "exec omnigraph-gate"}
    env = {"OMNIGRAPH_BIND": f"127.0.0.1:{port}"}
    with (home.root / "log").open("w") as log:
        home.spawn("sh", "-c", filled_in(script, blanks), env=env, stderr=log)
    wait_until_listening(home.root / "log")
    as_ada = {"authorization": f"Bearer {signer.token(sub='sso:ada')}"}
    assert httpx.get(f"http://127.0.0.1:{port}/graphs", headers=as_ada).status_code == 200
    assert upstream.requests[-1].token == "only-for-the-server"


def test_the_guide_for_the_newer_releases_works_as_written(home):
    """With stand-ins. `make interop` runs the guide for the older releases, with the real CLI."""
    install_newer_cli(home)
    with https_server(home, token="T") as server:
        home.env["SSL_CERT_FILE"] = home.path / "ca.pem"
        for heading in ("With 0.14 and later", "Through the proxy"):
            script = blocks("omnigraph.md", heading, "sh")
            done = home.run("sh", "-ec", script.replace(URL, server.url), input="T\n")
            assert done.returncode == 0 and "Ada" in done.stdout, done.stderr


def test_the_python_examples_run(home, upstream):
    serve_kb(home, ada="read")
    headings = ("Python", "httpx and requests", "trio and asyncio", "Verifying callers")
    program = "\n".join(blocks("python.md", heading, "python") for heading in headings)
    program = program.replace("https://graph.example.com", upstream.url)
    done = home.run(
        sys.executable, "-c", f"{program}\nimport trio; trio.run(main); print(token, status)"
    )
    assert done.stdout == "s3cret 401\n", done.stderr
    assert [seen.token for seen in upstream.requests] == ["s3cret"] * 2
