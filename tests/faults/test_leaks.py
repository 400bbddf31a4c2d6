"""A marked secret, put through each command and into each wrong place, shows up nowhere."""

import concurrent.futures
import contextlib
import json
import os
import re
import threading
import uuid

import click
import pytest

from omnigraph_cred.cli import cli
from omnigraph_cred.gate.cli import cli as gate_cli
from omnigraph_credd.wire.errors import describe_bug
from scripts.man_pages import subcommands
from tests.support.gate import PREFIX, Gate, head
from tests.support.home import write
from tests.support.providers import ScriptedProvider


def leaves(command, *path):
    if not isinstance(command, click.Group):
        yield " ".join(path)
    for name, child in subcommands(command).items():
        yield from leaves(child, *path, name)


@contextlib.contextmanager
def watching_processes(mark):
    seen, done = set(), threading.Event()

    def watch():
        while not done.wait(0.02):
            for pid in filter(str.isdigit, os.listdir("/proc")):
                with contextlib.suppress(OSError), open(f"/proc/{pid}/cmdline", "rb", 0) as line:
                    seen.add(line.read())

    with concurrent.futures.ThreadPoolExecutor() as pool:
        pool.submit(watch)
        try:
            yield
        finally:
            done.set()
    assert any(b"keychain_worker" in line for line in seen)
    assert not [line for line in seen if mark.encode() in line]


# Every command but `token`, `proxy` and `serve`, which the test runs in their own ways.
COMMANDS = """
cred login prod --url {url} | cred login prod --store file | cred login undeclared | cred login a/b
cred login sso | cred login sso --client-secret | cred status | cred doctor | cred audit | cred use prod/kb | cred init
cred login prod --check | cred login {url} --with-token | cred status prod --check | cred use | cred quickstart
cred server list | cred server rename prod live | cred server rename live prod | cred server remove undeclared
cred graphs | cred queries | cred api -i /echo | cred query people --params @secret.txt | cred query people --params @-
cred api /x | cred api /echo | cred api /broken | cred query people | cred mutate echo | cred alias nobody
cred api /x --server minted | cred api /x --server failing | cred api /x --server sso
cred exec -- true | cred exec --proxy -- true | cred exec -- no-such-program
cred agent --no-sandbox -- true | cred agent --no-sandbox --write echo -- true
cred branches | cred review echo | cred merge echo --yes | cred discard echo --yes
cred mcp | cred leases open --write echo --env-file secret.txt | cred leases open --for 1ms
cred leases | cred leases log 0123abcd | cred leases revoke 0123abcd
cred config view --resolved --show-origin | cred config check | cred config migrate
cred vault init | cred move --to vault | cred lock | cred status | cred unlock | cred vault passwd
cred move --to keychain | cred logout sso | cred setup git | cred helper prod | cred setup systemd | cred setup autostart | cred setup launchd
cred setup omnigraph | cred doctor | cred daemon status | cred daemon restart | cred daemon stop | cred daemon start | cred completion zsh | cred uninstall
gate check --upstream prod | gate check --upstream prod --config secret.txt | gate completion zsh
gate explain | gate check --upstream prod --actor-tokens secret.txt
gate init --upstream prod --issuer {url} | gate log secret.txt | gate actors list --tokens secret.txt
gate actors add a --tokens secret.txt | gate actors remove a --tokens secret.txt | gate actors rotate a --tokens secret.txt
gate policy check secret.txt | gate policy explain secret.txt --actor a --action read
gate policy test policy.yaml --tests secret.txt | gate bundle keygen
gate bundle sign --key secret.txt --serial 1 --out b | gate bundle verify secret.txt --public-key secret.txt
"""


@pytest.mark.afresh
def test_a_marked_secret_is_in_no_output_log_audit_line_or_process_list(home, keychain, upstream):
    mark, said = f"marked{uuid.uuid4().hex}", []
    lines = [
        part.split()
        for line in COMMANDS.format(url=upstream.url).strip().split("\n")
        for part in line.split("|")
    ]
    every = {*leaves(cli, "cred"), *leaves(gate_cli, "gate")} - {
        "cred token",
        "cred proxy",
        "gate serve",
    }
    assert all(any(" ".join(line).startswith(command) for line in lines) for command in every)

    def run(program, *arguments, **options):
        done = home.cred(
            *arguments, program=f"omnigraph-{program}", input=f"{mark}\n{mark}2\n", **options
        )
        said.append(done.stderr if arguments[0] == "token" else done.stdout + done.stderr)
        assert done.returncode != 1, done.stderr

    def echo(seen):
        if seen.path.endswith("broken"):
            return lambda handler: handler.wfile.write(f"{seen.token}\r\n\r\n".encode())
        return (400, {"error": f"bad {seen.token}"}) if seen.path.endswith("echo") else None

    upstream.script = echo
    secret = write(home.cwd / "secret.txt", mark)
    home.env |= {"OMNIGRAPH_TOKEN_OTHER": mark, PREFIX: mark}
    with watching_processes(mark), ScriptedProvider() as provider:
        provider.answers["/token"] = [
            provider.tokens(access_token=mark, refresh_token=f"{mark}r", expires_in=0)
        ]
        provider.answers["/token"] += [
            (400, {"error": "invalid_request", "error_description": f"{mark}r"})
        ] * 9
        auths = {
            "minted": {"bearer": {"token": {"command": ["cat", str(secret)]}}},
            "failing": {
                "bearer": {
                    "token": {"command": ["sh", "-c", f"cat '{secret}' | tee /dev/stderr; exit 1"]}
                }
            },
            "sso": {"oauth": {"issuer": provider.url, "client_id": "c"}},
        }
        home.config(
            json.dumps(
                {
                    "servers": {
                        name: {"url": f"{upstream.url}/{name}", "auth": auth}
                        for name, auth in auths.items()
                    }
                }
            )
        )
        for line in lines:
            run(*line)
            assert not re.search("hint: see: .* --help", said[-1]), "this command never ran"
        gate = Gate(home, "prod")
        for request in (
            head("GET /schema", mark),
            head(f"GET /x?access_token={mark}", "a"),
            f"{mark}\r\n\r\n".encode(),
        ):
            gate.raw_status(request)
        gate.ask("POST", "/mutate", token=mark, json={"params": mark})
        for value in (f"{mark}\n{mark}", f"{mark}é"):
            run("cred", "token", "prod", env={"OMNIGRAPH_TOKEN_PROD": value})
        for listed in (f'{{"{mark}": "a", "b": "a"}}', f'{{"a": {mark}}}'):
            run("gate", "check", "--upstream", "prod", env={PREFIX + "S_JSON": listed})
        for request in (
            f"password={mark}\0\n",
            f"{mark}\n",
            f"url=https://u:{mark}%0a@h\n",
            f"protocol=https\nhost=h\nusername={mark}\npassword={mark}\n",
        ):
            said.append(home.run("git-credential-omnigraph", "store", input=request).stderr)
    # These put the secret on a command line themselves.
    for arguments in (
        ["token", mark],
        ["login", "prod", mark],
        ["token", f"https://u:{mark}@x.test/?{mark}"],
        ["login", "x", "--url", f"https://u:{mark}@x.test"],
        ["api", "/", "-H", mark],
        ["leases", "log", mark],
        ["leases", "revoke", mark],
        ["agent", "--no-sandbox", "--for", mark, "--", "true"],
    ):
        run("cred", *arguments)
    for fields in (
        {"token": [mark]},
        {"token": "T", "store": mark},
        {"token": "T", "env": {"A": [mark]}},
    ):
        said.append(str(home.call("store", server="prod", **fields)))
    assert not [text for text in (*said, gate.text) if mark in text]
    assert home.holders(mark) == []


def test_an_unexpected_exception_is_described_without_its_text():
    try:
        int("marked")
    except ValueError as error:
        assert "marked" in str(error) and describe_bug(error).startswith("ValueError at ")
        assert "marked" not in describe_bug(ExceptionGroup("marked", [error]))
