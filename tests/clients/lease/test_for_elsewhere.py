"""`leases open`: where it listens, and the variables that it hands over."""

import signal
import socket
import stat
from types import SimpleNamespace

import httpx
import pytest

from omnigraph_cred import _report
from omnigraph_cred.lease import for_elsewhere
from tests.support.home import free_port, wait_for, write
from tests.support.lease import REAL

OPEN = ("leases", "open", "--graph", "prod/kb")


@pytest.fixture
def start(home, upstream):
    home.login(token=REAL, url=upstream.url)

    def started(*flags):
        process = home.spawn("omnigraph-cred", *OPEN, *flags)
        process.said = ""
        while "Ctrl-C ends it" not in process.said:
            line = process.stderr.readline()
            assert line, process.said
            process.said += line
        return process

    return started


def variables_in(text):
    """As Docker reads them."""
    return dict(line.split("=", 1) for line in text.splitlines())


def stop(process):
    process.send_signal(signal.SIGINT)
    printed, said = process.communicate(timeout=60)
    assert process.returncode == 0 and "has ended" in said
    return printed


def test_it_prints_its_variables_and_listens_on_loopback(start):
    process = start("--write", "dev")
    env = variables_in(stop(process))
    assert "warning" not in process.said and REAL not in str(env)
    assert env["OMNIGRAPH_SERVER"] == f"{env['OMNIGRAPH_BASE_URL']}/graphs/kb"
    assert env["OMNIGRAPH_BASE_URL"].startswith("http://127.0.0.1:")
    assert (env["OMNIGRAPH_GRAPH_ID"], env["OMNIGRAPH_DEFAULT_BRANCH"]) == ("kb", "dev")


@pytest.mark.parametrize("branch", ["team/é-1", "it's $(touch x) ~"])
def test_a_shell_and_docker_read_the_file_alike_and_it_goes_at_the_end(home, start, branch):
    path = write(home.cwd / "lease.env", "OMNIGRAPH_LEASE=earlier\n", 0o644)
    process = start("--write", branch, "--env-file", "lease.env")
    env = variables_in(path.read_text())
    by_shell = variables_in(home.run("sh", "-ec", "set -a; . ./lease.env; env").stdout)
    assert env.items() <= by_shell.items() and stat.S_IMODE(path.stat().st_mode) == 0o600
    is_plain = "'" not in branch
    assert (env.get("OMNIGRAPH_DEFAULT_BRANCH") == branch) == is_plain
    assert ("OMNIGRAPH_DEFAULT_BRANCH is left out" in process.said) != is_plain
    assert stop(process) == "" and list(home.cwd.iterdir()) == []


@pytest.mark.parametrize("text", ["SECRET=mine\n", "OMNIGRAPH_LEASE=l\nSECRET=mine\n", "OMNIGRAPH_TOKEN=mine\n"])  # fmt: skip
def test_a_file_of_the_users_own_is_not_written_over(home, start, text):
    path = write(home.cwd / ".env", text)
    assert "no lease wrote it" in home.error(*OPEN, "--env-file", ".env")["message"]
    assert path.read_text() == text


def test_it_answers_to_the_name_that_the_other_side_uses_and_to_no_other(home, start):
    port, url = free_port(), "http://Host.Docker.Internal:9000/"
    start("--listen", f"127.0.0.1:{port}", "--url", url, "--env-file", "e")
    env = variables_in((home.cwd / "e").read_text())
    assert env["OMNIGRAPH_SERVER"] == "http://host.docker.internal:9000/graphs/kb"

    def ask(host, token=env["OMNIGRAPH_TOKEN"]):
        headers = {"host": host, "authorization": f"Bearer {token}"}
        return httpx.get(f"http://127.0.0.1:{port}/graphs", headers=headers)

    assert ask("host.docker.internal:9000").json()["graphs"][0]["uri"] == env["OMNIGRAPH_SERVER"]
    assert ask("host.docker.internal:9000", "wrong").status_code == 401
    assert "foreign Host" in ask("evil.test:9000").json()["error"]


def test_it_listens_on_a_private_unix_socket_and_takes_over_only_a_dead_one(home, start):
    path = home.cwd / "s"
    killed = start("--listen", "unix:s")
    assert "Address already in use" in home.error(*OPEN, "--listen", "unix:s")["message"]
    killed.kill()
    killed.wait()
    process = start("--listen", "unix:s", "--env-file", "e")
    env = variables_in((home.cwd / "e").read_text())
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with httpx.Client(transport=httpx.HTTPTransport(uds="s")) as client:
        headers = {"authorization": f"Bearer {env['OMNIGRAPH_TOKEN']}"}
        assert client.get(f"{env['OMNIGRAPH_SERVER']}/schema", headers=headers).is_success
    stop(process)
    assert not path.exists()


@pytest.mark.parametrize("host", ["192.0.2.7", "0.0.0.0"])
def test_it_warns_beyond_loopback(monkeypatch, capsys, host):
    """Nothing listens here."""
    bound = SimpleNamespace(getsockname=lambda: (host, 8123))
    server = SimpleNamespace(socket=bound, address=f"{host}:8123", url=f"http://{host}:8123")
    monkeypatch.setattr(for_elsewhere, "HttpServer", lambda _: server)
    monkeypatch.setattr(_report.OutputMode, "held", [])
    with for_elsewhere._listener_at(server.address, None) as listener:
        assert listener.url == server.url.replace("0.0.0.0", "127.0.0.1")
    said = capsys.readouterr().err
    assert "listens beyond loopback" in said and ("with --url" in said) == (host == "0.0.0.0")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--listen", "8080"], "is not an address to listen on"),
        (["--listen", "unix:"], "names no socket"),
        (["--listen", "unix:" + "x" * 200], "path too long"),
        (["--listen", "unix:."], "cannot listen on ."),
        (["--url", "host.docker.internal"], "--url is not a scheme"),
        (["--url", "http://h:1/path"], "--url is not a scheme"),
        (["--env-file", "missing/e"], "cannot write missing/e: No such file"),
        (["--env-file", "."], "no lease wrote it"),
    ],
)
def test_a_wrong_flag_opens_nothing(home, start, flags, words):
    assert words in home.error(*OPEN, *flags)["message"]
    assert "lease_open" not in home.ok("audit")


def test_a_port_that_is_taken_is_named(home, start):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"cannot listen on {address}" in home.error(*OPEN, "--listen", address)["message"]


def test_it_ends_when_its_daemon_does(home, start):
    process = start("--env-file", "e")
    home.kill()
    wait_for(lambda: process.poll() == 0)
    assert "the daemon that held it is gone" in process.stderr.read()
    assert not (home.cwd / "e").exists()
