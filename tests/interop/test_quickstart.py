"""`quickstart`, and the commands that look at a server, with the real OmniGraph."""

import json
import re

import httpx
import pytest

from scripts import picture
from tests.support import docs
from tests.support.home import ROOT, URL, free_port, is_alive, wait_for, write
from tests.support.lease import home_outside_tmp
from tests.support.real_server import BUILT, with_omnigraph
from tests.support.terminal import converse


@pytest.fixture
def home():
    for scratch in home_outside_tmp():
        try:
            yield with_omnigraph(scratch)
        finally:
            scratch.cred("quickstart", "--stop")


def server_pid(home):
    return json.loads((home.path / "state" / "quickstart.json").read_text())["pid"]


def follow(home, said):
    """Runs the commands that it suggests, and returns what they print."""
    done = home.run("sh", "-ec", "\n".join(re.findall(r"(?m)^  (omnigraph-cred .*)", said)))
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("template", "row"),
    [("people", "Ada Lovelace"), ("memory", "Branches"), ("tasks", "Run a query")],
)
def test_each_template_is_served_and_its_prompt_works_for_an_agent(home, template, row):
    assert row in follow(home, home.ok("quickstart", "--template", template))
    prompt = (home.cwd / "quickstart" / "AGENTS.md").read_text()
    script = "omnigraph-cred queries\n" + re.search("```sh\n(.*)```", prompt, re.S)[1]
    done = home.cred("agent", "--write", "draft", "--", "sh", "-ec", script)
    assert done.returncode == 0 and "has 1 commit" in done.stderr, done.stderr


def test_the_server_is_on_loopback_with_a_fresh_token_that_is_in_no_file(home):
    home.ok("vault", "init", input="pass\n")
    url = home.json("quickstart", env={"OMNIGRAPH_SERVER_BEARER_TOKEN": "inherited"})["url"]
    token, first = home.token(), server_pid(home)
    assert url.startswith("http://127.0.0.1:") and len(token) > 40
    answer = httpx.get(f"{url}/graphs", headers={"authorization": "Bearer inherited"})
    assert answer.status_code == 401
    files = [path for path in home.root.rglob("*") if path.is_file()]
    assert not [path for path in files if token.encode() in path.read_bytes()]
    params = '{"name": "Alan Turing", "born": 1912}'
    home.ok("mutate", "add_person", "--graph", "people", "--params", params)

    assert "Alan Turing" in follow(home, home.ok("quickstart"))
    assert home.token() != token and not is_alive(first)
    assert "quickstart" in home.json("uninstall")["undone"] and not is_alive(server_pid(home))


def test_someone_elses_login_of_that_name_is_kept_and_a_failed_login_leaves_no_server(home):
    home.login("quickstart")
    assert "did not start" in home.error("quickstart")["message"]
    assert home.token("quickstart") == "T"
    home.ok("server", "remove", "quickstart")
    home.ok("vault", "init", input="pass\n")
    home.ok("lock")
    assert home.error("quickstart")["code"] == "locked" and not is_alive(server_pid(home))


def test_a_mistake_in_the_files_is_reported(home):
    home.ok("quickstart")
    write(home.cwd / "quickstart" / "schema.pg", "node {")
    error = home.error("quickstart")
    assert "schema_parse_error" in error["message"] and is_alive(server_pid(home))


def test_the_printed_steps_work(home):
    without = ":".join(home.env["PATH"].split(":")[1:])
    steps = home.json("quickstart", env={"PATH": without})["steps"]
    script = "\n".join(steps).replace(":8080", f":{free_port()}")
    shell = home.spawn("sh", "-ec", f"{script}\ntrap 'kill $!; wait' TERM; wait")
    try:
        wait_for(lambda: home.cred("graphs").stdout == "quickstart/people\n", 100)
    finally:
        shell.terminate()
        shell.wait()


def test_the_real_server_tells_a_known_token_from_a_wrong_one(home, real):
    login = ("login", "prod", "--url", real.url)
    # This actor may do nothing at all, and still the token is a good one.
    status, screen = converse(home, *login, answers=[("Token: ", "token-of-nobody\n")])
    assert status == 0 and "could not be tried" not in screen
    assert "graph_list" in home.error("graphs")["hint"]
    assert converse(home, *login, answers=[("Token: ", "wrong\n")])[0] == 8
    home.ok(*login, "--check", input="token-of-ada\n")
    assert "accepted" in home.ok("status", "--check") and home.ok("graphs") == "prod/kb\n"
    assert re.search(r"add +mutate +name: string\n", home.ok("queries", "kb"))
    assert (
        home.error("login", "kb", "--url", f"{real.url}/graphs/kb", "--check", input="x\n")["exit"]
        == 8
    )


def test_getting_started_prints_what_it_shows(home, bus):
    """At a terminal, with the server of `quickstart` for the example's."""
    home.run("sh", "-ec", docs.blocks("getting-started.md", "Make your own graph", "sh"))
    url, token = home.json("status")["servers"][0]["endpoint"], home.token()
    home.ok("server", "remove", "quickstart")
    home.env |= bus.start().env
    for heading in ("Log in", "Run a query"):
        docs.follow(home, "getting-started.md", heading, {URL: url}, typed=token)
    done = home.run("sh", "-ec", docs.blocks("getting-started.md", "Work on a branch", "sh"))
    assert done.returncode == 0 and "Grace Hopper" in done.stdout, done.stderr
    docs.follow(home, "getting-started.md", "Check your logins, and log out", {URL: url})


def test_the_readmes_picture_is_of_todays_commands():
    def without_port(text):
        return re.sub(r"127\.0\.0\.1:\d+", "SERVER", docs.steady(text))

    drawn = picture.drawn(picture.transcript(BUILT))
    shown = (ROOT / "docs" / "terminal.svg").read_text()
    assert without_port(drawn) == without_port(shown), "run: make picture"
