import contextlib
import itertools
import os
import random
import signal
import threading

from tests.faults import SOAK
from tests.support.home import drafts_in, end

KILLS = 334 if SOAK else 6
NAMES = "abcd"


def test_a_kill_in_mid_write_loses_nothing_and_brings_nothing_back(home, store):
    chance, numbers = random.Random(store), itertools.count()
    home.config(
        "servers:\n" + "".join(f"  {name}: {{url: https://{name}.test}}\n" for name in NAMES)
    )
    # What each name may hold: its acknowledged value and, after a kill, the one that was on its way.
    possible = {name: {None} for name in NAMES}

    def check_after_restart(raw):
        if store == "vault":
            assert raw.call("unlock", passphrase="pass")["ok"]
        for name in NAMES:
            reply = raw.call("get", server=name, env=home.env)
            assert reply["ok"] or reply["error"]["code"] == "no_credential", reply
            found = reply["credential"]["token"] if reply["ok"] else None
            assert found in possible[name]
            possible[name] = {found}
        assert not drafts_in(home.path)

    def write_once(raw):
        name, token = (
            chance.choice(NAMES),
            None if chance.random() < 0.3 else f"marked-{next(numbers)}",
        )
        possible[name].add(token)
        with contextlib.suppress(ConnectionError):
            fields = {"server": name, "env": home.env}
            if (
                reply := raw.call("store", token=token, store=store, **fields)
                if token
                else raw.call("erase", **fields)
            ):
                assert reply["ok"], reply
                possible[name] = {token}
                return True
        return False

    for _ in range(KILLS):
        with home.raw() as raw:
            check_after_restart(raw)
            pid = home.pid
            assert write_once(raw)
            killer = threading.Timer(chance.uniform(0, 0.12), os.kill, (pid, signal.SIGKILL))
            killer.start()
            while write_once(raw):
                pass
            killer.join()
            end(pid)
        assert store == "file" or home.holders("marked") == []
    with home.raw() as raw:
        check_after_restart(raw)
