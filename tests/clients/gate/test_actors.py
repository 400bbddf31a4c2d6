"""`omnigraph-gate actors`, the deny list, and tokens that overlap, at a running gate."""

import json
import os
import stat
import subprocess
import time

import pytest

from tests.support.gate import ISSUER, PREFIX, Gate, Signer, policy, tokens_for
from tests.support.home import wait_for, write

GATE = {"program": "omnigraph-gate"}
SIGNER = Signer(ISSUER)


def configure(home, *, denies=True, **more):
    write(home.cwd / "keys.json", json.dumps({"keys": [SIGNER.public]}))
    oidc = {"issuer": ISSUER, "audience": "omnigraph", "jwks_offline_path": "keys.json"}
    auth = {"mode": "hybrid", "oidc": oidc | {"actor_prefix": "sso:", "groups_claim": "g", **more}}
    if denies:
        auth["denied_actors_path"] = write(home.cwd / "denied.txt", "# Left:\r\nold").name
    write(home.cwd / "p.yaml", policy(ada="read change", ci="read change"))
    home.project(json.dumps({"serve": {"policies": {"kb": {"file": "p.yaml"}}, "auth": auth}}))


def actors(home, *arguments, **options):
    return home.json("actors", *arguments, **GATE, **options)


def test_a_person_is_put_on_each_list_and_taken_off_again(home, upstream):
    allowed = write(home.cwd / "allowed.txt", "sso:bob  # stays\n")
    configure(home, allowed_actors_path="allowed.txt")
    lent = ("--actor-tokens", write(home.cwd / "server.json", '{"gate": "gates-own"}'))
    gate, token = Gate(home, upstream.url, *lent), SIGNER.token(g=["ada"])
    added = actors(home, "add", "ada", *lent)
    assert (added["actor"], added["token"]) == ("sso:ada", None)
    assert (
        "server's own policy" in added["still_needed"][0] and "Restart" in added["still_needed"][1]
    )
    wait_for(lambda: gate.status("GET", "/schema", token=token) == 200)
    in_file = json.loads(lent[1].read_text())
    assert in_file == {"gate": "gates-own", "sso:ada": upstream.requests[-1].token}
    assert actors(home, "add", "sso:ada", *lent) == added | {"changes": [], "still_needed": []}
    listed = home.cred("actors", "list", *lent, **GATE)
    assert ["sso:ada", "allowlisted", "-", "yes", "-"] in map(str.split, listed.stdout.splitlines())
    assert in_file["sso:ada"] not in listed.stdout + listed.stderr + json.dumps(added)

    assert "Restart" in actors(home, "remove", "ada", *lent)["still_needed"][0]
    assert json.loads(lent[1].read_text()) == {"gate": "gates-own"}
    assert allowed.read_text() == "sso:bob  # stays\n"
    assert (home.cwd / "denied.txt").read_bytes() == b"# Left:\r\nold\r\nada\r\n"
    wait_for(lambda: gate.status("GET", "/schema", token=token) != 200)
    actors(home, "add", "ada", *lent)
    wait_for(lambda: gate.status("GET", "/schema", token=token) == 200)


@pytest.mark.parametrize("passes_all", [False, True])
def test_the_deny_list_shuts_out_every_token_that_a_person_holds(home, upstream, passes_all):
    tokens_for(home, "ada", "ci")
    configure(home)
    lent = write(home.root / "lent.json", json.dumps({"ada": "1", "sso:ada": "2", "ci": "3"}))
    gate = Gate(home, upstream.url, *(["--actor-tokens", lent, "--upstream-decides"] * passes_all))
    hers = ["token-of-ada", SIGNER.token(g=["ada"])]
    assert [gate.status("GET", "/schema", token=token) for token in hers] == [200, 200]
    write(home.cwd / "denied.txt", "Ada  # left in December\n")
    wait_for(lambda: {gate.status("GET", "/schema", token=token) for token in hers} == {403})
    for path in ("/schema", "/graphs/kb/schema", "/graphs"):
        refused = gate.ask("GET", path, token=hers[1])
        assert refused.json()["error"] == "'sso:ada' is on the gate's deny list"
    assert gate.events("decision")[-1]["rule"] == "deny-list"
    assert gate.status("GET", "/schema", "ci") == 200
    assert "deny list" in home.cred("explain", input=hers[0], **GATE).stdout
    (home.cwd / "denied.txt").unlink()
    wait_for(lambda: "the last good version stays" in gate.text)
    assert gate.status("GET", "/schema", token=hers[0]) == 403
    missing = home.error("check", "--upstream", upstream.url, **GATE)
    assert "denied.txt does not exist" in missing["message"]


def test_letting_one_actor_back_in_lets_in_no_other_of_that_name(home):
    tokens = tokens_for(home, "ci")
    configure(home)
    denied = home.cwd / "denied.txt"
    assert "check that name" in actors(home, "remove", "ada")["still_needed"][0]
    actors(home, "add", "ada", "--token")
    assert denied.read_text().split()[-2:] == ["old", "sso:ada"]
    write(denied, "ci\n")
    assert "who would get in too" in home.error("actors", "add", "ci", **GATE)["message"]
    assert denied.read_text() == "ci\n" and "ci" in json.loads(tokens.read_text())


def test_a_gate_at_which_people_sign_in_starts_without_its_last_service(home, upstream):
    tokens_for(home, "ci")
    configure(home)
    assert actors(home, "remove", "ci")["still_needed"] == []
    assert Gate(home, upstream.url).status("GET", "/schema", token=SIGNER.token(g=["ada"])) == 200


def test_a_rotation_that_would_miss_the_callers_own_token_is_refused(home):
    configure(home)
    lent = ("--actor-tokens", write(home.cwd / "server.json", '{"ci": "1", "sso:ada": "2"}'))
    assert "would go on working" in home.error("actors", "rotate", "ci", *lent, **GATE)["message"]
    assert actors(home, "rotate", "ada", *lent)["token"] is None
    tokens_for(home, "other")
    assert "calls the server itself" in actors(home, "rotate", "ci", *lent)["still_needed"][0]


def test_an_open_gate_cannot_have_a_deny_list(home, upstream):
    home.project(f"serve: {{auth: {{denied_actors_path: {write(home.cwd / 'denied', '').name}}}}}")
    error = home.error("check", "--upstream", upstream.url, "--unauthenticated", **GATE)
    assert "denied_actors_path needs a token or issuer" in error["message"]


@pytest.mark.parametrize("mode", ["own token", "--actor-tokens", "--forward-static-tokens", "all"])
def test_no_request_is_dropped_before_during_or_after_a_rotation(home, upstream, mode):
    shared = tokens_for(home, "ci")
    configure(home)
    flags = {"own token": [], "--forward-static-tokens": [mode]}.get(
        mode, ["--actor-tokens", shared]
    )
    gate = Gate(home, upstream.url, *flags, *["--upstream-decides"] * (mode == "all"))

    def restart_server():
        upstream.token = None if mode == "own token" else json.loads(shared.read_text())["ci"]

    def write_with(token):
        return gate.status("POST", "/graphs/kb/mutate", token=token, json={})

    restart_server()
    tokens = ["token-of-ci"]
    for _ in range(2):
        tokens.append(home.ok("actors", "rotate", "ci", **GATE).strip())
        wait_for(lambda: write_with(tokens[-1]) == 200)
        assert set(map(write_with, tokens)) == {200}
    digest = actors(home, "list")["lists"][0]["digest"]
    wait_for(lambda: gate.text.count(digest) == 1 + ("--actor-tokens" in flags))
    restart_server()
    assert set(map(write_with, tokens)) == {200}
    entries = json.loads(shared.read_text())
    assert sorted(entries.values()) == sorted(tokens) and entries["ci"] == tokens[-1]
    written = [line for line in gate.events("request") if line["status"] == 200]
    assert {line["actor"] for line in written} == {"ci"} and len(upstream.commits) >= len(written)
    assert not any(token in gate.text for token in tokens)
    newest = actors(home, "rotate", "ci", "--overlap", "0")["token"]
    assert json.loads(shared.read_text()) == {"ci": newest}


def test_a_new_token_is_handed_out_only_when_the_gates_have_had_time_to_read_it(home):
    tokens = tokens_for(home, "ci")
    rotating = home.spawn("omnigraph-gate", "actors", "rotate", "ci", stdout=subprocess.PIPE)
    assert rotating.stdout.readline().strip() == json.loads(tokens.read_text())["ci"]
    assert time.time() - tokens.stat().st_mtime >= 2


async def test_an_earlier_token_ends_on_time_and_with_its_actor(local, home):
    until = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 600))
    entries = {"ci": "new", f"ci until {until}": "old", f"gone until {until}": "orphan"}
    await local.ok("gate_open", env={PREFIX + "S_JSON": json.dumps(entries)})
    assert (await local.ok("verify", token="old"))["actor"] == "ci"
    assert (await local.ok("verify", token="orphan"))["reason"] == "unknown token"
    local.clock.passed = 601
    refused = await local.ok("verify", token="old")
    assert (refused["outcome"], refused["refused_actor"]) == ("unauthenticated", "ci")
    assert (await local.ok("verify", token="new"))["actor"] == "ci"
    path = write(home.cwd / "tokens.json", json.dumps(entries))
    await local.ok("actors_add", actor="more", tokens=path.name)
    assert list(json.loads(path.read_text())) == ["ci", "more"]


def test_a_list_keeps_its_owner_its_mode_and_its_link_and_a_new_one_is_private(home):
    if os.geteuid() != 0:
        pytest.skip("only root can give a file away")
    real = write(home.root / "etc" / "tokens.json", '{"ci": "1"}')
    os.chown(real, 1, 2)
    real.chmod(0o640)
    (home.cwd / "link").symlink_to(real)
    actors(home, "add", "more", "--tokens", "link")
    found = real.stat()
    assert (found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)) == (1, 2, 0o640)
    assert list(real.parent.iterdir()) == [real] and list(json.loads(real.read_text())) == [
        "ci",
        "more",
    ]
    actors(home, "add", "ci", "--tokens", "new.json")
    assert stat.S_IMODE((home.cwd / "new.json").stat().st_mode) == 0o600


def test_commands_that_run_at_once_lose_no_entry(home):
    path = tokens_for(home, "ci")
    home.start()
    adding = [home.spawn("omnigraph-gate", "actors", "add", f"job{n}") for n in range(8)]
    printed = {f"job{n}": each.communicate()[0].strip() for n, each in enumerate(adding)}
    assert json.loads(path.read_text()) == {"ci": "token-of-ci"} | printed


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["add", "a\nb"], "cannot be an actor's name"),
        (["add", "a #b", "--token"], "cannot be an actor's name"),
        (["add", "ci until 2099-01-01T00:00:00Z", "--token"], "cannot be an actor's name"),
        (["remove", "ada"], "the gate has no deny list"),
        (["rotate", "cii"], "cii has no token"),
        (["rotate", "ci", "--overlap", "soon"], "expected a duration"),
        (["rotate", "ci", "--overlap", "9999d"], "longer than a year"),
        (["add", "new", "--token", "--actor-tokens", "typo.json"], "typo.json does not exist"),
        (["remove", "ci", "--actor-tokens", "broken.json"], "not valid JSON"),
    ],
)
def test_a_slip_changes_nothing(home, arguments, words):
    path = tokens_for(home, "ci")
    configure(home, denies=False)
    write(home.cwd / "broken.json", '{"ci": "SECRET",')
    error = home.error("actors", *arguments, **GATE)
    assert words in error["message"] and "SECRET" not in str(error)
    assert json.loads(path.read_text()) == {"ci": "token-of-ci"}


def test_it_says_what_it_could_not_do(home):
    assert "no list of actors" in home.error("actors", "list", **GATE)["message"]
    tokens_for(home, "ada", "ci")
    configure(home, denies=False)
    assert "can still sign in" in actors(home, "remove", "ada")["still_needed"][0]
    configure(home)
    elsewhere = {PREFIX + "S_FILE": None, PREFIX + "S_JSON": '{"ci": "1"}'}
    done = home.cred("actors", "remove", "ci", env=elsewhere, **GATE)
    assert "only you can change" in done.stderr and "on the deny list" in done.stderr


@pytest.mark.parametrize("key", ["denied_actors_path", "allowed_actors_path"])
def test_a_project_file_that_was_only_found_gets_no_file_of_the_users_changed(home, key):
    profile = write(home.user / ".profile", "private\n")
    oidc = {"issuer": ISSUER, "audience": "a"}
    auth = {"oidc": oidc | {key: str(profile)}} if "allowed" in key else {key: str(profile)}
    home.project(json.dumps({"serve": {"auth": {"mode": "oidc", "oidc": oidc} | auth}}))
    for arguments in (["list"], ["remove", "private"]):
        error = home.error("actors", *arguments, **GATE)
        assert error["exit"] == 4 and "outside the checkout" in error["message"]
    assert profile.read_text() == "private\n"
    assert actors(home, "list", "--config", ".")["actors"][0]["actor"] == "private"
