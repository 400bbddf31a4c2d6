"""Whole processes, beside Python's own start-up and the peers that are installed."""

import statistics
import time

from benchmarks.measure import fill, medians, megabytes, private_keychain, program
from benchmarks.report import Row
from tests.support.home import write

REQUEST = "protocol=https\nhost=s1.test\n"
HELPER_REQUEST = '{"version":1,"purpose":"data","endpoint":"https://s1.test/"}\n'
TOKEN = f"{1:040}"
PASS = "`python -c pass`"
QUICK = {
    "token": "`omnigraph-cred token NAME`",
    "git": "`git-credential-omnigraph get`",
    "helper": "`omnigraph-cred helper NAME`",
}


def runner(home, name, *arguments, prints=TOKEN, request=REQUEST):
    path = program(home, name)

    def run():
        done = home.run(path, *arguments, input=request)
        assert done.returncode == 0 and prints in done.stdout, (name, done.stderr)

    return path and run


def whole_process(home):
    fill(home, 10)
    hosts = f"github.com:\n  user: u\n  oauth_token: '{TOKEN}'\n"
    write(home.user / ".config" / "gh" / "hosts.yml", hosts)
    home.env["GH_NO_UPDATE_NOTIFIER"] = "1"
    cache = ("git", "credential-cache", "--socket", home.user / "cache" / "socket")
    with private_keychain(home) as keychain:
        home.start()
        home.run(*cache, "store", input=f"{REQUEST}username=u\npassword={TOKEN}\n")
        peers = {
            "`gh auth token`": runner(home, "gh", "auth", "token"),
            "`git credential-cache get`": runner(home, *cache, "get"),
        }
        if keychain and program(home, "secret-tool"):
            keychain.save("peer", TOKEN, "username", "u")
            peers["`keyring get`"] = runner(home, "keyring", "get", "peer", "u")
            peers["`secret-tool lookup`"] = runner(home, "secret-tool", "lookup", "service", "peer")
        peers = {name: run for name, run in peers.items() if run}
        ours = {
            PASS: runner(home, "python", "-c", "pass", prints=""),
            "token": runner(home, "omnigraph-cred", "token", "s1"),
            "git": runner(home, "git-credential-omnigraph", "get"),
            "helper": runner(home, "omnigraph-cred", "helper", "s1", request=HELPER_REQUEST),
        }
        try:
            times = {name: 1e3 * taken for name, taken in medians(ours | peers, 100).items()}
        finally:
            home.run(*cache, "exit")
    for name, command in QUICK.items():
        yield Row(command, times[name], "ms", PASS, times[PASS], at_most=1.4)
    for name in peers:
        goal = 1 if name in ("`gh auth token`", "`keyring get`") else None
        own = "git" if "credential-cache" in name else "token"
        label = "the git helper" if own == "git" else "`token`"
        yield Row(f"{label} beside {name}", times[own], "ms", "the peer", times[name], goal)


def everyday(home):
    """With no keychain. Each login is the first to look for one, as a person's would be."""
    fill(home, 10)
    login = ("omnigraph-cred", "login", "s1", "--url", "https://s1.test")
    contenders = {
        PASS: runner(home, "python", "-c", "pass", prints=""),
        "`omnigraph-cred --help`": runner(home, "omnigraph-cred", "--help", prints="Usage"),
        "`omnigraph-cred status`": runner(home, "omnigraph-cred", "status", prints="s9"),
        "`omnigraph-cred login`": runner(home, *login, prints="Logged in", request=TOKEN),
    }
    peer = runner(home, "gh", "--help", prints="USAGE")
    rounds = []
    for _ in range(60):
        assert home.call("lock")["ok"]  # This ends any process that looked for a keychain.
        rounds.append(medians(contenders | ({"peer": peer} if peer else {}), 1))
    times = {name: 1e3 * statistics.median(r[name] for r in rounds) for name in rounds[0]}
    for name in list(contenders)[1:]:
        yield Row(name, times[name], "ms", PASS, times[PASS], at_most=4.5)
    if peer:
        ours = times["`omnigraph-cred --help`"]
        yield Row("`--help` beside `gh --help`", ours, "ms", "the peer", times["peer"])


def first_call(home):
    fill(home, 10)
    contenders = {
        "trio": runner(home, "python", "-c", "import trio", prints=""),
        "first": runner(home, "omnigraph-cred", "token", "s1"),
    }
    rounds = []
    for _ in range(20):
        home.kill()
        rounds.append(medians(contenders, 1))
    trio, first = (1e3 * statistics.median(r[name] for r in rounds) for name in contenders)
    yield Row("first call, daemon not running", first, "ms", "importing trio", trio, at_most=3)
    time.sleep(1)
    yield Row("idle daemon", megabytes(home.pid), "MB", at_most=60)


def lending(home):
    """A lease and its sandbox, beside the plain proxy. The server is never asked."""
    fill(home, 10)
    if not program(home, "bwrap"):
        return
    lent = ("--graph", "s1/kb", "--", "true")
    contenders = {
        "agent": runner(home, "omnigraph-cred", "agent", *lent, prints=""),
        "proxy": runner(home, "omnigraph-cred", "exec", "--proxy", *lent, prints=""),
    }
    home.start()
    agent, proxy = (1e3 * taken for taken in medians(contenders, 40).values())
    yield Row("`agent -- true`", agent, "ms", "`exec --proxy -- true`", proxy, at_most=1.5)
