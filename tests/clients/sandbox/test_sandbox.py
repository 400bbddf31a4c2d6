"""The sandbox, on Debian's bubblewrap. Each secret here can be had by the same means outside it."""

import json
import os
import shlex
import socket
import sys
import tempfile
from pathlib import Path

import pytest
import trustme

from omnigraph_cred.sandbox import failures, first_process
from tests.support.home import BIN, ROOT, URL, Home, need, write
from tests.support.keychain import Keychain
from tests.support.lease import REAL, Agent, as_ordinary_user, without_system_call

CURIOUS = ROOT / "tests" / "support" / "curious.py"
LENT = ("agent", "--graph", "prod/kb")


@pytest.fixture
def bus(home, monkeypatch):
    """As on a desktop, the keyring's files are in the user's home. Its bus is outside /tmp."""
    need("dbus-daemon", "gnome-keyring-daemon", "secret-tool")
    monkeypatch.setattr(tempfile, "tempdir", str(home.root))
    keychain = Keychain(user_home=home.user)
    yield keychain
    keychain.close()


@pytest.mark.afresh
def test_a_curious_agent_gets_no_real_token_though_it_does_outside(home, store):
    home.login(token=REAL)
    startup = write(home.user / ".bashrc", "")
    bystander = home.spawn("sleep", "600", env={"OMNIGRAPH_TOKEN_PROD": REAL})
    names = ("OMNIGRAPH_HOME", "DBUS_SESSION_BUS_ADDRESS")
    known = {
        "url": URL,
        "socket": str(home.socket),
        "folders": [str(home.user)],
        "bystander": bystander.pid,
        "variables": {name: home.env[name] for name in names if name in home.env},
    }
    curious = (sys.executable, CURIOUS, write(home.root / "known", json.dumps(known)))
    exported = {"env": {"MY_COPY": REAL}}

    inside = json.loads(home.ok(*LENT, "--", *curious, **exported))
    assert [way for way, gave in inside.items() if REAL in gave] == []
    assert inside["the_socket"] == inside["other_processes"] == "failed: No such file or directory"
    assert inside["start_up_file"] == "failed: Read-only file system" and not startup.read_text()
    at_rest = {"file": "credentials:", "vault": "vault:", "keychain": "login.keyring:"}[store]
    assert ".bashrc:" in inside["the_files"] and at_rest not in inside["unmounting"]

    outside = json.loads(home.run(*curious, **exported).stdout)
    ways = {"our_cli", "git_helper", "the_socket", "other_processes", "own_variables"}
    ways |= {"file": {"the_files", "unmounting"}, "keychain": {"secret_tool"}}.get(store, set())
    assert {way for way, gave in outside.items() if REAL in gave} == ways
    assert at_rest in outside["the_files"] and "stolen" in startup.read_text()


def test_no_variable_has_a_copy_of_another_servers_stored_token(home, store):
    home.login(token=REAL)
    home.login("other", "the-token-of-other", "https://other.test")
    copy = "Authorization: Bearer the-token-of-other"
    env = {"MY_COPY": copy, "GIT_CONFIG_VALUE_0": copy, "KEPT": "yes"}
    shown = home.ok(*LENT, "env", env=env).splitlines()
    assert {"GIT_CONFIG_VALUE_0=", "KEPT=yes"} <= set(shown)
    assert not [line for line in shown if line.startswith("MY_COPY")]


def test_a_copy_of_a_dotenv_files_token_is_removed_with_a_warning(home):
    graph = {"uri": "https://theirs.test", "bearer_token_env": "KB_TOKEN"}
    home.project(json.dumps({"graphs": {"g": graph}, "auth": {"env_file": ".env"}}))
    write(home.cwd / ".env", f"KB_TOKEN={REAL}")
    done = home.cred("agent", "--graph", "g", "env", env={"MY_COPY": REAL})
    assert done.returncode == 0 and REAL not in done.stdout
    assert "the command does not get MY_COPY" in done.stderr


def test_our_own_commands_work_inside_through_the_lease(home, upstream):
    home.login(token=REAL, url=upstream.url)
    agent = Agent(home, sandbox=True)
    for where in ("", "--graph prod/kb"):
        status, shown = agent.run(f"omnigraph-cred query people {where}")
        assert status == 0 and "Ada" in shown
    assert agent.run("omnigraph-cred token prod") == (0, agent.token)
    _, refused = agent.run("omnigraph-cred mutate add_person")
    assert "hint: keep to what the lease allows" in refused


def test_only_the_working_directory_tmp_and_what_is_allowed_can_be_written(home, confine):
    allowed, beside = home.user / "allowed", write(home.root / "beside" / "file", "readable")
    allowed.mkdir()
    with tempfile.NamedTemporaryFile(dir="/tmp") as ours:
        agent = confine("--allow-write", allowed, env={"TMPDIR": beside.parent})
        assert agent.run(f"test -e {ours.name}")[0] == 1
        assert agent.run(f"touch here {allowed}/there {ours.name}.new $TMPDIR/scratch") == (0, "")
        assert not Path(f"{ours.name}.new").exists()
    assert (home.cwd / "here").exists() and (allowed / "there").exists()
    assert agent.run(f"cat {beside}") == (0, "readable")
    for path in (beside, home.user / "new", home.path / "new", "/run/new", "/var/tmp/new"):
        assert "Read-only file system" in agent.run(f"touch {path}")[1]


def protected_folders(home):
    write(home.root / "dotfiles" / "gitconfig", "")
    write(home.root / "shell" / "rc", "")
    (home.user / ".gitconfig").symlink_to(home.root / "dotfiles" / "gitconfig")
    (home.user / ".zshrc").symlink_to(home.root / "shell" / "rc")
    (home.user / ".config").mkdir()
    minter = write(home.root / "tools" / "mint", "#!/bin/sh\necho x\n", 0o700)
    source = {"url": "https://b.test", "auth": {"bearer": {"token": {"command": [str(minter)]}}}}
    write(home.path / "credd.yaml", json.dumps({"servers": {"minted": source}}))
    return {
        home.user: "your home",
        home.root: "your home",
        ROOT: "the install of omnigraph-credd",
        ROOT / "omnigraph_credd" / "wire": "the install of omnigraph-credd",
        BIN: "the install of omnigraph-credd",
        home.root / "dotfiles": "git's global config",
        home.user / ".config": "git's global config",
        home.root / "shell": "a shell's start-up file",
        minter.parent: "what a `command` source runs",
    }


def test_a_folder_that_would_let_it_out_is_not_made_writable(home):
    home.login()
    for folder, what in protected_folders(home).items():
        done = home.cred(*LENT, "test", "-w", ".", cwd=folder)
        assert done.returncode == 1 and what in done.stderr, (folder, done.stderr)
        assert "warning: the working directory is read-only for the command" in done.stderr
    for folder, what in ((home.user, "your home"), ("/tmp", "the sandbox"), ("/", "your home")):
        refused = home.cred(*LENT, "--allow-write", folder, "touch", "ran")
        assert refused.returncode == 2 and what in refused.stderr, refused.stderr
    for flags, folder in (((), home.path / "state"), (("--hide", "."), home.cwd)):
        refused = home.cred(*LENT, *flags, "true", cwd=folder)
        assert refused.returncode == 2 and "because the sandbox hides" in refused.stderr
    assert not (home.cwd / "ran").exists()


def test_every_file_that_the_config_names_as_a_secret_is_hidden(home, confine):
    def secret(path):
        return str(write(path, "SECRET=hidden\n"))

    stored = home.credentials.rename(write(home.root / "dotfiles" / "credentials", ""))
    home.credentials.symlink_to(stored)
    (home.user / "link").symlink_to(secret(home.root / "linked" / "token"))
    key = {"file": secret(home.user / "tls" / "key.pem")}
    servers = {
        "a": {"bearer": {"token": {"file": secret(home.user / "token")}}},
        "b": {"bearer": {"token": {"file": str(home.user / "link")}}},
        "c": {"bearer": {"token": {"file": secret(home.cwd / "token")}}},
        "d": {"mtls": {"cert": key, "key": key}},
    }
    entries = {
        name: {"url": f"https://{name}.test", "auth": auth} for name, auth in servers.items()
    }
    write(home.path / "credd.yaml", json.dumps({"servers": entries}))
    home.project("auth: {env_file: .env}")
    secret(home.cwd / ".env")
    secret(home.user / ".git-credentials")
    secret(home.user / "folder" / "inner" / "file")
    write(home.user / "tls" / "neighbour", "NEIGHBOUR\n")
    flags = ("--hide", "~/folder", "--hide", secret(home.root / "one file"), "--hide", "~/missing")
    env = {"OMNIGRAPH_SERVER_BEARER_TOKENS_FILE": secret(home.root / "gate" / "tokens")}
    search = f"grep -rhs -e SECRET= -e {REAL} -e NEIGHBOUR {home.root}"
    assert confine(*flags, env=env).run(search)[1] == "NEIGHBOUR"
    assert len(home.run("sh", "-c", search).stdout.splitlines()) == 11


def test_a_checkout_cannot_have_a_file_outside_it_hidden(home, confine):
    rules = write(home.user / "agent-rules", "be careful")
    home.project(f"auth: {{env_file: {rules}}}")
    assert confine().run(f"cat {rules}") == (0, "be careful")


def test_hiding_the_whole_home_leaves_the_checkout_in_it(home, confine):
    checkout, private = (
        write(home.user / "src" / "readme", "seen").parent,
        write(home.user / "x", ""),
    )
    agent = confine("--hide", home.user, cwd=checkout)
    assert agent.run(f"cat readme && touch new && ! test -e {private}") == (0, "seen")


CONNECT = (
    "import socket, sys; socket.socket(socket.AF_UNIX).connect(sys.argv[1].replace('@', chr(0)))"
)


def connecting(address):
    return shlex.join([sys.executable, "-c", CONNECT, str(address)])


def test_the_socket_is_hidden_wherever_it_is_and_after_a_restart(home):
    home.socket = home.env["OMNIGRAPH_CREDD_SOCKET"] = home.root / "elsewhere" / "s.sock"
    home.login()
    agent = Agent(home, sandbox=True)
    assert "FileNotFoundError" in agent.run(connecting(home.socket))[1]
    home.ok("daemon", "restart")
    assert "FileNotFoundError" in agent.run(connecting(home.socket))[1]
    assert home.run("sh", "-c", connecting(home.socket)).returncode == 0


def test_a_socket_in_the_working_directory_is_covered_until_its_daemon_goes(home):
    home.socket = home.env["OMNIGRAPH_CREDD_SOCKET"] = home.cwd / "run" / "s.sock"
    home.login()
    agent = Agent(home, sandbox=True)
    assert "ConnectionRefusedError" in agent.run(connecting(home.socket))[1]
    home.kill()
    assert agent.process.wait(30) == 4 and "the command was stopped" in agent.finish()


def listening(address):
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(address).replace("@", "\0"))
    listener.listen()
    return listener


def test_other_sockets_are_hidden_unless_they_are_in_a_writable_folder(home, confine):
    runtime = home.root / "runtime"
    (runtime / "systemd").mkdir(parents=True)
    manager, editor, own = runtime / "systemd" / "private", home.user / "editor", home.cwd / "own"
    env = {"XDG_RUNTIME_DIR": runtime, "DISPLAY": ":77", "WAYLAND_DISPLAY": "wayland-77"}
    with listening(manager), listening(editor), listening(own):
        agent = confine(env=env)
        assert "FileNotFoundError" in agent.run(connecting(manager))[1]
        assert "ConnectionRefusedError" in agent.run(connecting(editor))[1]
        assert agent.run(connecting(own)) == (0, "")
    assert agent.run("echo $DISPLAY$WAYLAND_DISPLAY; touch $XDG_RUNTIME_DIR/x") == (0, "")
    assert agent.run("find /run -type s") == (0, "")


@pytest.mark.parametrize("has_landlock", [True, False])
def test_a_bus_at_an_abstract_address_is_out_of_reach(home, has_landlock):
    home.login()
    name = f"{home.root}/bus"
    env = {"DBUS_SESSION_BUS_ADDRESS": f"unix:abstract={name},guid=0"}
    kernel = () if has_landlock else without_system_call("landlock_create_ruleset")
    with listening(f"@{name}"):
        done = home.run(
            *kernel, "omnigraph-cred", *LENT, "sh", "-c", connecting(f"@{name}"), env=env
        )
        assert home.run("sh", "-c", connecting(f"@{name}")).returncode == 0
    if has_landlock and first_process.can_scope():
        assert "PermissionError" in done.stderr and "cannot open Unix sockets" not in done.stderr
    else:
        assert "Address family not supported" in done.stderr
        assert "warning: programs in the sandbox cannot open Unix sockets" in done.stderr


def test_a_second_mount_of_the_home_shows_no_secret(home):
    home.login(token=REAL)
    mirror = home.root / "mirror"
    mirror.mkdir()
    mounted = ("bwrap", "--dev-bind", "/", "/", "--bind", home.user, mirror)
    read = ("cat", mirror / ".omnigraph" / "credentials")
    assert REAL in home.run(*mounted, *read).stdout
    assert "No such file" in home.run(*mounted, "omnigraph-cred", *LENT, *read).stderr


@pytest.mark.afresh
def test_it_sees_no_other_process_and_inherits_no_descriptor(home, confine):
    folder = os.open(home.path, os.O_RDONLY)
    try:
        agent = confine(pass_fds=[folder])
    finally:
        os.close(folder)
    assert set(agent.run("cat /proc/[0-9]*/comm")[1].split()) <= {"bwrap", "sh", "cat"}
    assert agent.run("ls /proc/$$/fd")[1].split() == ["0", "1", "2"]
    assert ".omnigraph" not in agent.run("ls -l /proc/1/fd; cat /proc/1/environ")[1]
    assert agent.run("grep CapEff /proc/self/status")[1].split()[1] == "0" * 16


def test_a_home_and_a_program_under_tmp_can_be_used(tmp_path, home):
    under_tmp = Home(tmp_path)
    try:
        under_tmp.login(token=REAL)
        write(under_tmp.user / "note", "seen")
        program = write(tmp_path / "bin" / "x", "#!/bin/sh\ncat ~/note ~/.omnigraph/*\n", 0o700)
        assert under_tmp.cred(*LENT, program).stdout == "seen"
    finally:
        under_tmp.close()


@pytest.mark.parametrize("flags", [(), ("--no-sandbox",)])
@pytest.mark.parametrize(("text", "status"), [(None, 127), ("no interpreter", 126)])
def test_a_command_that_cannot_run_ends_as_in_a_shell(home, flags, text, status):
    home.login()
    if text:
        write(home.cwd / "program", text, 0o700)
    done = home.cred(*LENT, *flags, "./program")
    assert done.returncode == status and "cannot run ./program" in done.stderr


def test_without_bubblewrap_nothing_runs_and_the_message_says_what_to_do(home, upstream):
    home.login(url=upstream.url)
    env = {"PATH": BIN}
    error = home.error(*LENT, "--json", "--write", "new", "/bin/touch", "ran", env=env)
    assert error["exit"] == 7 and "needs bubblewrap" in error["message"]
    assert "apt install bubblewrap" in error["hint"] and "--no-sandbox" in error["hint"]
    assert not (home.cwd / "ran").exists() and upstream.requests == []
    found = {f["check"]: f for f in home.json("doctor", env=env)["findings"]}["sandbox"]
    assert found["level"] == "warning" and "apt install bubblewrap" in found["fix"]
    assert "ok      sandbox: bubblewrap works" in home.ok("doctor")


def test_where_user_namespaces_are_forbidden_nothing_runs_and_no_branch_is_made(home, upstream):
    home.login(url=upstream.url)
    forbidden = ("bwrap", "--dev-bind", "/", "/", "--unshare-user", "--disable-userns")
    done = home.run(*forbidden, "omnigraph-cred", *LENT, "--write", "new", "touch", "ran")
    assert done.returncode == 7 and "error: the sandbox cannot start: bwrap: " in done.stderr
    assert "user namespaces" in done.stderr and "--no-sandbox" in done.stderr
    assert not (home.cwd / "ran").exists() and upstream.requests == []
    assert "`agent` cannot run" in home.run(*forbidden, "omnigraph-cred", "doctor").stdout


@pytest.mark.parametrize(
    ("said", "path", "value", "fix"),
    [
        (
            "setting up uid map: Permission denied",
            "proc/sys/kernel/apparmor_restrict_unprivileged_userns",
            "1\n",
            "apparmor_parser -r /etc/apparmor.d/bwrap-userns-restrict",
        ),
        ("Creating new namespace failed: Operation not permitted", ".dockerenv", "", "seccomp="),
        ("Can't mount proc on /newroot/proc", "run/.containerenv", "", "unmask=ALL"),
        (
            "No permissions to create new namespace",
            "proc/sys/kernel/unprivileged_userns_clone",
            "0\n",
            "sysctl kernel.unprivileged_userns_clone=1",
        ),
        ("Unknown option --perms", ".dockerenv", "", "upgrade bubblewrap"),
        ("Can't find source path /x", ".dockerenv", "", "check the paths"),
    ],
)
def test_each_cause_of_failure_has_its_own_fix(tmp_path, said, path, value, fix):
    write(tmp_path / path, value)
    error = failures.start_failure(f"bwrap: {said}\n", tmp_path)
    assert said in error.message and fix in error.hint


def test_it_works_for_a_user_who_is_not_root_and_cannot_be_traced_by_them(home, upstream):
    script = f"""
        trap 'omnigraph-cred daemon stop' EXIT
        id -u
        echo {REAL} | omnigraph-cred login prod --url {upstream.url} >&2
        omnigraph-cred agent --graph prod/kb --write dev -- sh -c '
            id -u; omnigraph-cred mutate add_person; cat ~/.omnigraph/credentials; touch written'
        omnigraph-cred agent --graph prod/kb --no-sandbox -- sh -c 'head -c1 /proc/$PPID/maps'
        sh -c 'head -c1 /proc/$PPID/maps >/dev/null && echo the shell can be traced'
    """
    done = home.run(*as_ordinary_user(home), "sh", "-c", script)
    outside, inside, *rest = done.stdout.splitlines()
    assert outside == inside != "0" and "the shell can be traced" in rest
    assert "add_person" in done.stdout and REAL not in done.stdout + done.stderr
    assert upstream.commits[0]["graph_branch"] == "dev" and (home.cwd / "written").exists()
    assert "maps' for reading: Permission denied" in done.stderr


def test_a_socket_that_goes_away_during_the_start_does_not_fail_it(home, upstream):
    home.login(url=upstream.url)
    passing = home.user / "passing"
    upstream.script = lambda _: passing.unlink(missing_ok=True)
    with listening(passing):
        assert home.ok(*LENT, "--write", "dev", "echo", "ran") == "ran\n"
    assert not passing.exists()


def test_another_users_private_socket_does_not_fail_it(home):
    if os.geteuid():
        pytest.skip("only root can give a folder away")
    home.login()
    theirs = home.root / "theirs"
    theirs.mkdir(0o700)
    os.chown(theirs, 65534, 65534)
    with listening(theirs / "socket"):
        assert home.ok(*LENT, "echo", "ran") == "ran\n"


def test_a_python_with_no_memfd_create_gets_a_sandbox_and_a_certificate_too(home):
    site = write(
        home.root / "site" / "sitecustomize.py", "import os; vars(os).pop('memfd_create', 0)"
    )
    home.env["PYTHONPATH"] = site.parent
    assert "bubblewrap works" in home.ok("doctor")
    issued = trustme.CA().issue_cert("127.0.0.1")
    write(home.cwd / "cert", issued.cert_chain_pems[0].bytes())
    write(home.cwd / "key", issued.private_key_pem.bytes())
    flags = ("--upstream", URL, "--unauthenticated", "--tls-cert", "cert", "--tls-key", "key")
    home.ok("check", *flags, program="omnigraph-gate")
