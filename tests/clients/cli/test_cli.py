import json
import sys

import click
import httpx
import pytest

from omnigraph_cred.cli import cli
from omnigraph_cred.gate.cli import cli as gate_cli
from omnigraph_credd.wire import VERSION
from tests.support.gate import serve_kb
from tests.support.home import BIN, URL, write
from tests.support.terminal import Terminal


def test_the_life_of_a_token(home, upstream, other):
    upstream.token = "right"

    def status(url=upstream.url, **options):
        token = home.cred("token", f"{url}/graphs/kb", **options).stdout.strip()
        headers = {"authorization": f"Bearer {token}"} if token else {}
        return httpx.get(f"{url}/graphs/kb/branches", headers=headers).status_code

    assert status() == 401
    home.login(token="wrong", url=upstream.url)
    assert status() == 401
    home.ok("login", "prod", "--token", "right")
    assert status() == 200
    assert status(env={"OMNIGRAPH_TOKEN_PROD": "variable"}) == 401
    status(other.url)
    home.ok("logout", "prod")
    assert status() == 401
    assert [seen.token for seen in upstream.requests] == [None, "wrong", "right", "variable", None]
    assert [seen.token for seen in other.requests] == [None]


WATCHED = """
import os, runpy, sys
os._exit = sys.exit
opened = []
sys.addaudithook(lambda event, args: opened.append(str(args[0])) if event == "open" else None)
report, *sys.argv = sys.argv[1:]
try:
    runpy.run_path(sys.argv[0], run_name="__main__")
finally:
    open(report, "w").write("\\n".join([*opened, *sys.modules]))
"""


def watch(home, program, *arguments, input=""):
    """The files that a command opened, and the modules that it loaded."""
    report = home.root / "report"
    done = home.run(sys.executable, "-c", WATCHED, report, program, *arguments, input=input)
    assert done.returncode == 0, done.stderr
    return set(report.read_text().split("\n"))


def test_no_client_opens_the_credentials_file(home):
    cred, helper, request = (
        BIN / "omnigraph-cred",
        BIN / "git-credential-omnigraph",
        "protocol=https\nhost=h.test\nusername=u\npassword=p\n",
    )
    library = write(
        home.root / "library.py", "import omnigraph_cred; omnigraph_cred.Client().token('prod')"
    )
    runs = [
        (cred, "login", "prod", "--url", URL, "--token", "T"),
        (cred, "token", URL),
        (cred, "status"),
        (cred, "doctor"),
    ]
    runs += [
        (library,),
        (helper, "store"),
        (helper, "get"),
        (helper, "erase"),
        (cred, "logout", "prod"),
    ]
    for run in runs:
        assert not [
            path
            for path in watch(home, *run, input=request)
            if str(home.path) in path and "credentials" in path
        ]
    control = write(home.root / "control.py", f"open({str(home.credentials)!r})")
    assert str(home.credentials) in watch(home, control)


@pytest.mark.parametrize(
    "command",
    [
        ("omnigraph-cred", "token", "prod"),
        ("omnigraph-cred", "helper", "prod"),
        ("git-credential-omnigraph", "get"),
    ],
)
def test_the_quick_paths_load_nothing_heavy(home, command):
    home.login()
    request = "protocol=https\nhost=graph.example.com\n"
    if "helper" in command:
        request = json.dumps({"version": 1, "purpose": "data", "endpoint": URL})
    loaded = watch(home, BIN / command[0], *command[1:], input=request)
    assert "omnigraph_credd.wire.frames" in loaded
    assert not loaded & {
        "msgpack",
        "click",
        "rich",
        "trio",
        "yaml",
        "keyring",
        "httpx",
        "json",
        "socket",
        "subprocess",
        "dataclasses",
    }


def test_token_prints_the_token_and_a_newline_and_nothing_else(home):
    home.login()
    for arguments in (
        ["prod"],
        [URL],
        ["--server", "prod"],
        ["--graph", "prod/kb"],
        ["prod", "--graph", "kb"],
    ):
        done = home.cred("token", *arguments)
        assert (done.stdout, done.stderr) == ("T\n", "")


def test_an_empty_name_does_not_select_the_default(home):
    home.login()
    for arguments in ([""], ["--server", ""], ["--graph", ""]):
        assert home.token(*arguments, env={"OMNIGRAPH_SERVER": "prod"}) == "!usage"


def test_an_error_says_what_happened_and_what_to_do(home):
    home.config(f"servers: {{prod: {{url: {URL}}}}}")
    done = home.cred("token", "prod")
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr == "error: no token for 'prod'\nhint: run: omnigraph-cred login prod\n"


def test_agent_mode_speaks_json_and_never_prompts(home):
    agent = {"OMNIGRAPH_AGENT_MODE": "1"}
    assert json.loads(home.login(env=agent).stdout)["store"] == "file"
    assert json.loads(home.ok("token", "prod", env=agent))["token"] == "T"
    for arguments in (["token", "nobody"], ["nonsense"], ["token", "--nonsense"], []):
        assert set(json.loads(home.cred(*arguments, env=agent).stderr)["error"]) == {
            "code",
            "message",
            "hint",
        }
    terminal = Terminal(home, "omnigraph-cred", "login", "prod", env=agent)
    assert terminal.finish() == 2 and "never prompts" in terminal.screen


def test_the_prompt_hides_a_token_and_takes_a_long_one_whole(home, upstream):
    home.login(url=upstream.url)
    terminal = Terminal(home, "omnigraph-cred", "login", "prod")
    terminal.answer("Token: ", "marked" * 2000 + "\n")
    assert terminal.finish() == 0 and "marked" not in terminal.screen
    terminal = Terminal(home, "omnigraph-cred", "login", "prod")
    terminal.answer("Token: ", "half\x03")
    assert terminal.finish() == 130 and "Traceback" not in terminal.screen
    assert home.token("prod") == "marked" * 2000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_token_file_from_windows_can_be_piped_in(home, encoding):
    home.ok("login", "prod", "--url", URL, input="T\r\n".encode(encoding))
    assert home.token("prod") == "T"


def test_empty_input_is_refused(home):
    home.login()
    assert (
        home.error("login", "prod")["message"] == "the token is empty" and home.token("prod") == "T"
    )


def test_text_from_a_file_takes_no_effect_on_a_terminal(home):
    write(home.credentials, "[a\x1b]0;x\x07 [bold red]b]\ntoken = T\n")
    home.project('"\\e[2Jkey": 1\n')
    terminal = Terminal(home, "omnigraph-cred", "status", env={"NO_COLOR": "1"})
    assert terminal.finish() == 0
    assert (
        "\x1b" not in terminal.screen
        and "[bold red]b" in terminal.screen
        and "\\x1b[2Jkey" in terminal.screen
    )


def test_colour_is_for_terminals(home):
    assert "\x1b" not in home.ok("doctor")
    for env, coloured in (({}, True), ({"NO_COLOR": "1"}, False)):
        terminal = Terminal(home, "omnigraph-cred", "doctor", env=env)
        terminal.finish()
        assert ("\x1b[" in terminal.screen) == coloured


def test_a_closed_or_full_output_is_no_traceback(home):
    home.login()
    done = home.run("sh", "-c", "omnigraph-cred token prod > /dev/full")
    assert (
        done.returncode == 7 and "Traceback" not in done.stderr and "Exception" not in done.stderr
    )
    child = home.spawn("omnigraph-cred", "status")
    child.stdout.close()
    assert (child.wait(), child.stderr.read()) == (141, "")


def test_a_deleted_working_directory_does_no_harm(home):
    home.login()
    assert (
        home.run("sh", "-c", "mkdir x; cd x; rmdir ../x; omnigraph-cred token prod").stdout == "T\n"
    )


def commands(command, *path):
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, *path, name)


def test_every_command_has_help_with_an_example():
    for path, command in (*commands(cli, "omnigraph-cred"), *commands(gate_cli, "omnigraph-gate")):
        assert (
            " ".join(path) in command.get_help(click.Context(command)).partition("Example:")[2]
        ), path


@pytest.mark.parametrize(
    "program", ["omnigraph-cred", "omnigraph-credd", "omnigraph-gate", "git-credential-omnigraph"]
)
def test_version_and_help_start_no_daemon(home, program):
    assert home.ok("--version", program=program) == f"{program} {VERSION}\n"
    assert "Example" in home.ok("--help", program=program) and home.pid is None


def test_bash_completes_commands_and_servers(home):
    home.login()
    home.project("servers: {'p$(x)': {url: https://p.test}}")
    script = """eval "$(omnigraph-cred completion bash)"
        try() { COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); COMPREPLY=(); _omnigraph_cred_completion $1; echo ${COMPREPLY[@]}; }
        try omnigraph-cred log; try omnigraph-cred token p"""
    assert home.run("bash", "-c", script).stdout == "login logout\nprod\n"


def test_an_unset_variable_in_a_script_never_replaces_a_login(home):
    home.login()
    assert home.cred("login", "prod", input="Bearer \n").returncode == 2
    assert home.cred("login", "prod", "--token", "--json").returncode == 2
    assert home.error("mutate", "m", "--graph", "prod/kb", "--branch", "")["code"] == "usage"
    assert home.token("prod") == "T"
    home.ok("login", "prod", "--token", "-", input="piped\n")
    assert (
        home.token("prod") == "piped" and home.json("status", URL)["servers"][0]["name"] == "prod"
    )


def test_the_gate_opens_no_token_list_or_policy(home):
    serve_kb(home, ada="read")
    opened = watch(home, BIN / "omnigraph-gate", "check", "--upstream", URL)
    assert "httptools" in opened and not [
        path for path in opened if path.endswith(("tokens.json", "policy.yaml"))
    ]
