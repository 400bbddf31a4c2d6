import json
import os
import signal
import socket
import stat
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.home import URL, Home, is_alive, need, wait_for, write


@pytest.mark.afresh
def test_fifty_racing_first_calls_leave_one_daemon_and_lose_no_write(home):
    racers = [
        home.spawn(
            "omnigraph-cred", "login", f"s{n}", "--url", f"https://s{n}.test", "--token", f"t{n}"
        )
        for n in range(50)
    ]
    assert [racer.wait() for racer in racers] == [0] * 50
    assert [
        home.call("get", url=f"https://s{n}.test")["credential"]["token"] for n in range(50)
    ] == [f"t{n}" for n in range(50)]
    assert (home.path / "state" / "daemon.log").read_text().count("listens") == 1


def test_command_substitution_returns_although_it_starts_the_daemon(home):
    home.login()
    home.kill()
    script = 'exec 7>&1; x=$(omnigraph-cred token prod 2>&1 9>&1); echo "[$x]"'
    assert home.run("sh", "-c", script).stdout == "[T]\n"
    assert home.pid


@pytest.mark.afresh
def test_the_daemon_keeps_nothing_of_its_starter(home):
    if os.geteuid():
        pytest.skip("only root can look into the daemon")
    write(home.cwd / "trio.py", "raise SystemExit('the checkout supplied a module')")
    env = {"OMNIGRAPH_TOKEN_PROD": "marked", "OTHER_SECRET": "marked"}
    home.run("sh", "-c", "exec 7>held; omnigraph-cred daemon start", env=env)
    process = Path(f"/proc/{home.pid}")
    assert b"marked" not in (process / "environ").read_bytes()
    assert os.readlink(process / "cwd") == "/"
    opened = {fd.name: os.readlink(fd) for fd in (process / "fd").iterdir() if fd.exists()}
    assert [opened[fd] for fd in "012"] == ["/dev/null"] * 3
    assert not any("held" in target or "pipe" in target for target in opened.values())
    assert os.getsid(home.pid) != os.getsid(0)
    assert (process / "limits").read_text().split("Max core file size")[1].split()[:2] == ["0", "0"]


@pytest.mark.afresh
def test_the_daemon_cannot_be_traced_or_read_by_its_own_user(home):
    report = """
import ctypes, sys
from omnigraph_credd.daemon import lifecycle
async def probe(*_):
    print(ctypes.CDLL(None).prctl(3, 0, 0, 0, 0))
lifecycle._serve = probe
lifecycle.run(None)
"""
    assert home.run(sys.executable, "-c", report).stdout == "0\n"


def test_status_starts_nothing_and_names_pid_and_socket(home):
    done = home.cred("daemon", "status", "--json")
    assert (done.returncode, json.loads(done.stdout)) == (
        7,
        {"running": False, "pid": None, "socket": str(home.socket)},
    )
    assert home.pid is None
    pid = home.start()
    assert home.start() == home.json("daemon", "status")["pid"] == pid
    assert stat.S_IMODE(home.socket.stat().st_mode) == 0o600
    assert home.json("daemon", "restart")["pid"] != pid
    assert home.json("daemon", "stop")["stopped"] and not home.socket.exists()
    assert not home.json("daemon", "stop")["stopped"]


def test_starting_can_be_forbidden(home):
    env = {"OMNIGRAPH_CREDD_NO_START": "1"}
    assert home.error("token", "prod", env=env)["exit"] == 7 and home.pid is None
    assert home.start(env=env)


def test_a_stale_socket_is_replaced_but_no_other_file(home):
    home.login()
    home.kill()
    assert home.socket.exists() and home.token("prod") == "T"
    home.kill()
    home.socket.unlink()
    home.socket.write_text("mine")
    assert "in use" in home.error("token", "prod")["message"] and home.socket.read_text() == "mine"


def test_a_second_daemon_is_refused(home):
    pid = home.start()
    done = home.run("omnigraph-credd")
    assert done.returncode == 7 and "already running" in done.stderr and home.pid == pid


def test_the_daemon_exits_when_its_socket_is_deleted(home):
    home.login()
    pid = home.pid
    home.socket.unlink()
    assert home.token("prod") == "T"
    wait_for(lambda: not is_alive(pid))
    assert home.pid not in (None, pid)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_a_running_request_finish(home, number):
    os.mkfifo(home.path / "answer")
    home.config(
        f"servers: {{prod: {{url: {URL}, auth: {{bearer: {{token: {{command: [cat, answer]}}}}}}}}}}"
    )
    daemon = home.spawn("omnigraph-credd")
    daemon.stderr.readline()
    waiting = home.spawn("omnigraph-cred", "token", "prod")
    with open(home.path / "answer", "w") as answer:
        daemon.send_signal(number)
        wait_for(lambda: not home.socket.exists())
        answer.write("T")
    assert (waiting.stdout.read(), daemon.wait()) == ("T\n", 0)


def test_a_home_with_spaces_and_too_long_for_a_socket_address_works(tmp_path):
    home = Home(tmp_path, "é b/" * 40)
    try:
        home.login(env={"OMNIGRAPH_HOME": "~/" + "é b/" * 40, "XDG_RUNTIME_DIR": tmp_path})
        assert home.socket.is_socket() and home.token("prod") == "T"
    finally:
        home.close()


def test_the_socket_can_be_put_elsewhere(home):
    home.env["OMNIGRAPH_CREDD_SOCKET"] = home.socket = home.root / "elsewhere.sock"
    home.login()
    assert (
        home.json("daemon", "status")["socket"] == str(home.socket)
        and not (home.path / "run").exists()
    )


def test_it_takes_a_socket_from_systemd_and_reports_readiness(home):
    need("systemd-socket-activate")
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices,
    ):
        notices.bind(f"{folder}/notify")
        notices.settimeout(30)
        home.env["OMNIGRAPH_CREDD_SOCKET"] = home.socket = Path(folder, "credd.sock")
        passed = (f"OMNIGRAPH_HOME={home.path}", f"NOTIFY_SOCKET={folder}/notify")
        manager = home.spawn(
            "systemd-socket-activate",
            "-l",
            home.socket,
            *(f"--setenv={v}" for v in passed),
            "omnigraph-credd",
        )
        wait_for(home.socket.exists)
        assert home.login(env={"OMNIGRAPH_CREDD_NO_START": "1"}).returncode == 0
        assert notices.recv(64) == b"READY=1"
        assert home.json("daemon", "stop")["pid"] == manager.pid
        assert manager.wait() == 0 and home.socket.exists()


def test_a_request_that_a_stop_cuts_off_starts_no_new_daemon(home):
    source = "{bearer: {token: {command: [sh, -c, 'touch ran; sleep 20']}}}"
    home.config(f"servers: {{prod: {{url: {URL}, auth: {source}}}}}")
    waiting = home.spawn("omnigraph-cred", "token", "prod")
    wait_for((home.path / "ran").exists)
    home.ok("daemon", "stop")
    assert waiting.wait() == 7 and home.pid is None
