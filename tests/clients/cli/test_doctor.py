import json
import sys

from tests.support.home import URL, write


def problems(home, **options):
    findings = json.loads(home.cred("doctor", "--json", **options).stdout)["findings"]
    assert all(finding["fix"] for finding in findings if finding["level"] != "ok")
    # Whether bubblewrap works is the machine's affair, and has tests of its own.
    findings = [finding for finding in findings if finding["check"] != "sandbox"]
    return {f["check"]: f["fix"].removeprefix("run: ") for f in findings if f["level"] != "ok"}


def test_running_each_fix_leaves_nothing_to_find(home, keychain):
    home.config(f"servers: {{prod: {{url: {URL}}}}}")
    write(home.credentials, "[prod]\ntoken = T\n").chmod(0o644)
    assert home.cred("doctor").returncode == 4
    seen = []
    while found := problems(home):
        check, fix = next(iter(found.items()))
        seen.append(check)
        assert home.run("sh", "-c", fix, input="T\n").returncode == 0 and len(seen) < 9
    assert seen == ["permissions", "plain text", "unbound", "git"]


def test_it_finds_a_shadowed_token_a_locked_keychain_and_a_leaky_helper(home, keychain):
    home.login()
    home.ok("setup", "git")
    assert problems(home, env={"OMNIGRAPH_TOKEN_PROD": "x"}) == {
        "shadowed": "unset OMNIGRAPH_TOKEN_PROD"
    }
    home.run("git", "config", "--global", "--add", "credential.helper", "store")
    keychain.lock()
    assert set(problems(home)) == {"keychain", "git"} and home.cred("doctor").returncode == 5


def test_it_finds_a_daemon_of_another_version(home):
    older = "import omnigraph_credd.wire as w; w.VERSION = '0.0.1'; import omnigraph_credd.__main__ as m; m.main()"
    home.spawn(sys.executable, "-c", older).stderr.readline()
    assert problems(home)["version"] == "omnigraph-cred daemon restart"


def test_it_reports_a_daemon_that_cannot_be_reached(home):
    assert (
        problems(home, env={"OMNIGRAPH_CREDD_NO_START": "1"})["socket"]
        == "omnigraph-cred daemon start"
    )
