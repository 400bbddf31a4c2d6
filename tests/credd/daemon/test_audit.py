import json
import signal

from omnigraph_credd.daemon import audit
from tests.support.home import URL, end


def test_each_request_is_recorded_without_its_secrets(home):
    home.login(token="marked-1")
    asker = home.spawn(
        "omnigraph-cred", "token", "https://u:marked-2@graph.example.com/x?key=marked-3"
    )
    assert asker.wait() == 0
    home.token("https://hooks.test/marked-4")
    home.git("get", protocol="https", host="graph.example.com")
    stored, got, missed, git = home.json("audit")["records"]
    assert got | {"time": ""} == {
        "v": 1,
        "time": "",
        "pid": asker.pid,
        "program": "omnigraph-cred",
        "op": "get",
        "server": "prod",
        "source": "file",
        "url": URL,
        "outcome": "ok",
    }
    assert (stored["op"], missed["outcome"], git["server"]) == ("store", "no_credential", "prod")
    assert home.holders("marked") == ["credentials"]
    assert home.json("audit", "-n", "1", "--server", "prod")["records"] == [git]
    assert "no_credential" in home.ok("audit")


async def test_the_log_rotates_by_size_and_is_read_across_files(local, home, monkeypatch):
    monkeypatch.setattr(audit, "ROTATE_AT", 1000)
    for number in range(100):
        await local.ok("erase", server=f"s{number}")
    logs = sorted((home.path / "state").iterdir())
    assert [log.name for log in logs] == ["audit.log", "audit.log.1", "audit.log.2", "audit.log.3"]
    assert all(log.stat().st_size < 1200 and log.stat().st_mode & 0o777 == 0o600 for log in logs)
    assert [r["server"] for r in (await local.ok("audit"))["records"]] == [
        f"s{n}" for n in range(80, 100)
    ]


async def test_a_deleted_or_cut_off_log_is_begun_again(local, home):
    log = home.path / "state" / "audit.log"
    await local.ok("lock")
    log.unlink()
    log.write_text('{"cut')
    await local.services.tidy()
    await local.ok("lock")
    assert json.loads(log.read_text().splitlines()[1])["op"] == "lock"


async def test_a_log_that_cannot_be_written_is_a_warning(local, home):
    (home.path / "state" / "audit.log").mkdir(parents=True)
    await local.ok("store", server="prod", url=URL, token="T", store="file")
    reply = await local.ok("get", server="prod")
    assert "audit.log" in reply["warnings"][0]


async def test_repeats_are_counted_until_something_else_happens_or_time_is_up(local, home):
    def logged():
        lines = (home.path / "state" / "audit.log").read_text().splitlines()
        return [(r["op"], r["outcome"], r.get("repeats")) for r in map(json.loads, lines)]

    await local.ok("store", server="prod", url=URL, token="T", store="file")
    for _ in range(3):
        await local.token("prod")
        await local.token("unknown")
    await local.ok("lock")
    for _ in range(2):
        await local.token("prod")
    assert logged()[1:] == [
        ("get", "ok", None),
        ("get", "unknown_server", None),
        ("get", "ok", 2),
        ("get", "unknown_server", 2),
        ("lock", "ok", None),
        ("get", "ok", None),
    ]
    local.clock.passed += audit.SERIES_SECONDS
    await local.services.tidy()
    assert logged()[-1] == ("get", "ok", 1)


def test_a_count_is_written_when_the_daemon_stops(home):
    home.login()
    with home.raw() as raw:
        assert all(raw.call("get", server="prod")["ok"] for _ in range(3))
    end(home.pid, signal.SIGTERM)
    assert home.json("audit")["records"][-1]["repeats"] == 2
    assert home.ok("audit").endswith("ok (repeats: 2)\n")
