import concurrent.futures
import hashlib
import itertools
import json
import threading

import pytest
from joserfc.jwk import OKPKey

from tests.support.fleet import Fleet
from tests.support.gate import ISSUER, Gate, actor, policy, until, until_actor
from tests.support.home import wait_for, write

GATE = {"program": "omnigraph-gate"}


@pytest.fixture
def fleet(home, other):
    return Fleet(home, other)


def tampered(fleet):
    header, _, signature = fleet.bundle(2).split(".")
    return f"{header}.{fleet.bundle(3).split('.')[1]}.{signature}"


BAD = {
    "tampered": tampered,
    "another signer": lambda f: f.bundle(3, OKPKey.generate_key("Ed25519")),
    "older": lambda f: f.bundle(1),
    "the same serial": lambda f: f.bundle(3, serial=2),
    "a bad policy": lambda f: f.bundle(3, cedar_policy={"graph.default": "version: 1\nrulez: []"}),
    "a bad scope": lambda f: f.bundle(3, cedar_policy={"default": policy()}),
    "no usable key": lambda f: f.bundle(3, jwks={"keys": [{}]}),
    "a bad allowlist": lambda f: f.bundle(3, actor_allowlist=["actor-3", ""]),
    "a misspelled part": lambda f: f.bundle(3, actor_allow_list=[]),
    "oversized": lambda f: f.bundle(3) + " " * (8 << 20),
    "cut off": lambda f: f.bundle(3)[:-20],
    "an outage": lambda f: lambda handler: None,
}


@pytest.mark.parametrize("fault", BAD)
async def test_a_bad_bundle_changes_nothing_even_across_a_restart(local, fleet, fault):
    await local.ok("gate_open")
    fleet.served = BAD[fault](fleet)

    async def warned():
        health = await local.ok("gate_health")
        return (
            health["failures"].get("bundle") and "serial 2 stays in force" in health["notices"][0]
        )

    for _ in range(2):
        await until(warned)
        assert [await actor(local, fleet.token(n)) for n in (1, 2, 3)] == [None, "actor-2", None]
        assert (await local.ok("verify", token=fleet.token(2), needs=[{"action": "change"}]))[
            "outcome"
        ] == "allow"
        local.restart()
        await local.ok("gate_open")
    fleet.served = fleet.bundle(4)
    await until_actor(local, fleet.token(4), "actor-4")


def test_the_log_has_a_line_for_each_bundles_policy_and_allowlist(home, fleet, upstream):
    def digests(kind):
        return [line["digest"] for line in gate.events("in_force") if line["kind"] == kind]

    gate = Gate(home, upstream.url)
    wait_for(lambda: digests("policy") and digests("allowlist"))
    fleet.served = fleet.bundle(3)
    wait_for(lambda: len(digests("policy")) == len(set(digests("allowlist"))) == 2)
    texts = (policy(**{f"actor-{n}": "change"}) for n in (2, 3))
    assert digests("policy") == [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def test_a_good_bundle_switches_keys_policy_and_allowlist_together_under_load(
    home, fleet, upstream
):
    gate = Gate(home, upstream.url, "--metrics-bind", "127.0.0.1:0")

    old, new, mixed = fleet.token(2), fleet.token(3), (fleet.token(2, 3), fleet.token(3, 2))
    done = threading.Event()

    def phases(token):
        statuses = []
        while len(statuses) < 20_000:
            is_last = done.is_set()
            statuses.append(gate.status("POST", "/mutate", token=token, json={}))
            begun.add(token)
            if is_last:
                break
        return [status for status, _ in itertools.groupby(statuses)]

    begun = set()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        loads = [pool.submit(phases, token) for token in (old, new, *mixed)]
        try:
            wait_for(lambda: len(begun) == 4)
            fleet.served = fleet.bundle(3)
            wait_for(lambda: "bundle_serial 3.0" in gate.metrics())
        finally:
            done.set()
    # A 403, or a 200 for a mixed token, would be one bundle's keys with another's policy or list.
    assert [future.result() for future in loads] == [[200, 401], [401, 200], [401], [401]]


async def test_a_part_that_a_bundle_leaves_out_stays_local(local, home, fleet):
    write(home.cwd / "p.yaml", policy(nobody="read"))
    home.config(f"policy: {{file: '{home.cwd}/p.yaml'}}")
    fleet.served = fleet.bundle(2, cedar_policy={"cluster": policy()}, actor_allowlist=None)
    await local.ok("gate_open")
    assert (await local.ok("verify", token=fleet.token(2, 9), needs=[{"action": "read"}]))[
        "outcome"
    ] == "deny"


async def test_with_several_issuers_the_keys_must_say_whose_they_are(local, home, fleet):
    write(home.cwd / "keys.json", json.dumps({"keys": [fleet.signers[1].public]}))
    local_keys = {"audience": "omnigraph", "jwks_offline_path": "keys.json"}
    issuers = [
        {"issuer": ISSUER, **local_keys},
        {"issuer": "https://b.test", "actor_prefix": "b:", **local_keys},
    ]
    home.project(json.dumps({"serve": {"auth": fleet.auth | {"oidc": issuers}}}))
    assert "several issuers" in (await local.error("gate_open"))["message"]
    write(home.path / "p.yaml", policy())
    home.config("policy: {file: p.yaml}")
    assert "the local settings stay" in (await local.ok("gate_open"))["warnings"][0]
    fleet.served = fleet.bundle(
        2, jwks={ISSUER: {"keys": [fleet.signers[2].public]}}, actor_allowlist=None
    )
    await until_actor(local, fleet.token(2), "actor-2")
    assert [
        await actor(local, token)
        for token in (fleet.token(1), fleet.signers[2].token(iss="https://b.test"))
    ] == [None, None]


def test_keygen_sign_and_verify_make_a_bundle_that_a_gate_takes_from_a_path(home, fleet, upstream):
    keys = home.json("bundle", "keygen", "fleet", **GATE)
    assert (home.cwd / "fleet.key").stat().st_mode & 0o777 == 0o600
    assert "exists" in home.error("bundle", "keygen", "fleet", **GATE)["message"]
    write(
        home.cwd / "jwks.json",
        json.dumps({"keys": [fleet.signers[1].public, fleet.signers[2].key.as_dict(private=True)]}),
    )
    write(home.cwd / "p.yaml", policy(**{"actor-1": "change"}))
    write(home.cwd / "actors", "\n".join(f"actor-{n}" for n in range(20_000)))
    sign = (
        "bundle",
        "sign",
        "--key",
        "fleet.key",
        "--serial",
        "7",
        "--jwks",
        "jwks.json",
        "--allowlist",
        "actors",
        "--out",
        "b.jws",
    )
    assert (
        home.error(*sign, "--policy", "graph.default=actors", **GATE)["exit"] == 6
        and not (home.cwd / "b.jws").exists()
    )
    home.ok(*sign, "--policy", "graph.default=p.yaml", **GATE)
    verify = ("bundle", "verify", "b.jws", "--public-key")
    assert home.json(*verify, keys["public_key"], **GATE) == {
        "serial": 7,
        "keys": 1,
        "policies": ["graph.default"],
        "allowlist": 20_000,
    }
    assert home.error(*verify, "bundle.pub", **GATE)["code"] == "untrusted"
    plane = {"bundle_url": "./b.jws", "public_keys": ["bundle.pub", "fleet.pub"]}
    home.project(json.dumps({"serve": {"auth": fleet.auth | {"control_plane": plane}}}))
    assert Gate(home, upstream.url).status("POST", "/mutate", token=fleet.token(1), json={}) == 200


async def test_with_no_bundle_and_no_local_policy_the_gate_does_not_start(local, fleet):
    fleet.served = ""
    assert "neither a bundle nor a local policy" in (await local.error("gate_open"))["message"]


async def test_a_part_that_fits_nothing_or_is_dropped_gets_a_warning(local, fleet):
    await local.ok("gate_open")
    fleet.served = fleet.bundle(3, cedar_policy={"graph.typo": policy()}, actor_allowlist=None)
    await until_actor(local, fleet.token(3), "actor-3")
    assert (await local.ok("gate_health"))["notices"] == [
        "bundle 3 has parts for nothing here: graph.typo",
        "bundle 3 no longer has: actor_allowlist, graph.default",
    ]


async def test_a_slip_in_a_bundle_that_is_already_signed_is_named(local, home, fleet):
    text = policy(protected=["main", "release/*"], ada="read")
    slips = {"cedar_policy": {"graph.default": text}, "actor_allowlist": ["ada  # note"]}
    fleet.served = fleet.bundle(2, **slips)
    write(home.cwd / "b.jws", fleet.served)
    verified = await local.ok("bundle_verify", file="b.jws", public_keys=["bundle.pub"])
    pulled = await local.ok("gate_open")
    local.restart()
    stored = await local.ok("gate_open")
    for reply in (verified, pulled, stored):
        pattern, name = reply["warnings"]
        assert "no branch can be named 'release/*'" in pattern and "'ada  # note'" in name
