"""A lease and the daemon's socket on another host, with a real sshd on loopback."""

import getpass
import os
import shutil
from pathlib import Path

from tests.support.docs import blocks
from tests.support.home import Home, free_port, need, wait_for, write

# It has only the lease's variables, and tries `main` too.
AGENT = """\
#!/bin/sh -e
ask() { curl -sS -H "authorization: Bearer $OMNIGRAPH_TOKEN" --json "$1" "$OMNIGRAPH_SERVER/queries/add"; }
ask '{"params": {"name": "Remote"}}'
ask '{"params": {"name": "Mallory"}, "branch": "main"}'
env
"""


def start_sshd(home):
    """Makes `build-host` a name for it, in the `ssh` that is first on the home's PATH."""
    need("sshd", "ssh", "ssh-keygen", "curl")
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)  # As root, it insists on this empty folder.
    port, host_key, user_key = free_port(), home.root / "host-key", home.root / "user-key"
    for key in (host_key, user_key):
        assert home.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key).returncode == 0
    settings = f"""\
        ListenAddress 127.0.0.1:{port}
        HostKey {host_key}
        AuthorizedKeysFile {user_key}.pub
        PidFile none
        StrictModes no
        UsePAM no
        PermitUserRC no
        SetEnv HOME={home.root}/remote
        """
    sshd = shutil.which("sshd", path=home.env["PATH"])
    process = home.spawn(sshd, "-D", "-e", "-f", write(home.root / "sshd_config", settings))
    assert "listening" in process.stderr.readline()
    known = write(home.root / "known", f"build-host {host_key.with_suffix('.pub').read_text()}")
    options = {
        "HostName": "127.0.0.1",
        "Port": port,
        "User": getpass.getuser(),
        "IdentityFile": user_key,
        "IdentitiesOnly": "yes",
        "HostKeyAlias": "build-host",
        "UserKnownHostsFile": known,
    }
    flags = " ".join(f"-o {name}={value}" for name, value in options.items())
    write(home.root / "bin" / "ssh", f'#!/bin/sh\nexec {shutil.which("ssh")} -F none {flags} "$@"\n', 0o700)  # fmt: skip
    home.env["PATH"] = f"{home.root}/bin:{home.env['PATH']}"


def test_an_agent_on_another_host_writes_its_branch_through_the_tunnel(home, real):
    home.login("prod", "token-of-ada", real.url)
    start_sshd(home)
    agent = write(home.root / "remote" / "my-agent", AGENT, 0o700)
    recipe = blocks("agents.md", "On another host", "sh").replace("./my-agent", str(agent))
    recipe = recipe.replace("8123", str(free_port())).replace("9123", str(free_port()))
    opening, connecting = recipe.split("\n\n")
    holder = home.spawn("sh", "-c", f"exec {opening}")
    wait_for((home.cwd / "lease.env").exists)
    done = home.run("sh", "-ec", connecting)
    assert done.returncode == 0 and "forbids changing branch 'main'" in done.stdout, done.stderr
    assert "SSH_CONNECTION=" in done.stdout and "token-of-ada" not in done.stdout
    assert (real.people(), real.people("triage")) == ({"Ada"}, {"Ada", "Remote"})
    holder.terminate()
    assert "Branch 'triage' has 1 commit" in holder.communicate(timeout=60)[1]


def test_a_forwarded_socket_that_goes_away_is_missed_and_can_come_back(home):
    home.login()
    start_sshd(home)
    remote = Home(home.root / "far")
    remote.env["OMNIGRAPH_CREDD_SOCKET"] = remote.socket = home.root / "s"
    forward = ("-o", "ExitOnForwardFailure=yes", "-R", f"{remote.socket}:{home.socket}")
    for _ in range(2):
        tunnel = home.spawn("ssh", "-N", *forward, "build-host")
        wait_for(remote.socket.exists)
        assert remote.token("prod") == "T"
        tunnel.terminate()
        wait_for(lambda: remote.pid is None)
        for _ in ("with the socket that sshd left", "and without"):
            error = remote.error("token", "prod")
            assert error["exit"] == 7 and "the daemon cannot be reached" in error["message"]
        assert remote.pid is None
