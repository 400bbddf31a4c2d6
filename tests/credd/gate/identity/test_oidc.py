import base64
import hashlib
import hmac
import json
import threading
import time

import pytest
import trio
import trio.testing

from omnigraph_credd.gate.identity import key_cache
from tests.support.gate import ISSUER, PREFIX, Gate, Signer, actor, policy, until, until_actor
from tests.support.home import free_port, wait_for, write
from tests.support.providers import RealProvider, ScriptedProvider

STATIC = {PREFIX: "static"}


def configure(home, *issuers, mode="hybrid"):
    oidc = [{"audience": "omnigraph"} | issuer for issuer in issuers]
    home.project(json.dumps({"serve": {"auth": {"mode": mode, "oidc": oidc}}}))


def publish(home, *keys, name="jwks.json"):
    write(home.cwd / name, json.dumps({"keys": keys}))
    return {"issuer": ISSUER, "jwks_offline_path": name}


def b64(data):
    return (
        base64.urlsafe_b64encode(data if isinstance(data, bytes) else json.dumps(data).encode())
        .decode()
        .rstrip("=")
    )


@pytest.mark.parametrize("alg", ["RS256", "PS256", "ES256", "EdDSA"])
async def test_asymmetric_signatures_pass(local, home, alg):
    signer = Signer(ISSUER, alg=alg)
    configure(home, publish(home, signer.public))
    await local.ok("gate_open")
    assert await actor(local, signer.token()) == "ada"
    assert (
        await actor(
            local,
            signer.token(
                {"nonce": "n"}, aud=["x", "omnigraph"], exp=time.time() - 30, nbf=time.time() + 30
            ),
        )
        == "ada"
    )


def hmac_with_public_key(signer):
    signed = f"{b64({'alg': 'HS256', 'kid': 'k1'})}.{signer.token().split('.')[1]}"
    return f"{signed}.{b64(hmac.digest(signer.key.as_pem(private=False), signed.encode(), hashlib.sha256))}"


def carrying_its_key(_):
    forger = Signer(ISSUER)
    return forger.token({"jwk": forger.public, "jku": "http://127.0.0.1:9/keys"})


REFUSED = {
    "expired": lambda s: s.token(exp=time.time() - 61),
    "not yet valid": lambda s: s.token(nbf=time.time() + 600),
    "no exp": lambda s: s.token(exp=None),
    "exp as text": lambda s: s.token(exp="9999999999"),
    "exp as NaN": lambda s: s.token(exp=float("nan")),
    "wrong audience": lambda s: s.token(aud="omnigraph-two"),
    "no audience": lambda s: s.token(aud=None),
    "wrong issuer": lambda s: s.token(iss=ISSUER.rstrip("/")),
    "issuer as a list": lambda s: s.token(iss=[ISSUER]),
    "wrong signature": lambda s: Signer(ISSUER).token(),
    "changed claims": lambda s: ".".join(
        (*s.token(sub="root").split(".")[:2], s.token().split(".")[2])
    ),
    "alg none": lambda s: f"{b64({'alg': 'none'})}.{s.token().split('.')[1]}.",
    "an HMAC made with the public key": hmac_with_public_key,
    "a key carried in the token": carrying_its_key,
    "a missing actor": lambda s: s.token(sub=None),
    "an actor with a line break": lambda s: s.token(sub="ada\r\nx: y"),
    "an actor off the allowlist": lambda s: s.token(sub="eve"),
    "a header that is no object": lambda s: f"{b64(['alg'])}.{s.token().split('.')[1]}.AA",
    "no JWT": lambda s: "é.é.é",
}


@pytest.mark.parametrize("case", REFUSED)
async def test_refused(local, home, case):
    signer = Signer(ISSUER, alg="RS256" if "HMAC" in case else "ES256")
    write(home.cwd / "actors", "# people\nada\r\n root \n".encode("utf-16"))
    configure(
        home,
        publish(home, signer.public)
        | ({"allowed_actors_path": "actors"} if "allowlist" in case else {}),
    )
    await local.ok("gate_open")
    assert await actor(local, signer.token()) == "ada"
    assert (await local.ok("verify", token=REFUSED[case](signer)))["outcome"] == "unauthenticated"


async def test_issuers_cannot_sign_or_name_actors_for_each_other(local, home):
    first, second = Signer(ISSUER), Signer("https://corp.test")
    corp = publish(home, second.public, name="corp.json") | {
        "issuer": second.issuer,
        "actor_claim": "email",
    }
    configure(home, publish(home, first.public), corp)
    assert "same actor_prefix" in (await local.error("gate_open"))["message"]
    configure(home, publish(home, first.public), corp | {"actor_prefix": "corp:"})
    await local.ok("gate_open")
    assert [await actor(local, token) for token in (first.token(), second.token(email="a@b"))] == [
        "ada",
        "corp:a@b",
    ]
    for token in (
        first.token(iss=second.issuer, email="a@b"),
        first.token(sub="corp:a@b"),
        second.token(email="a@b", email_verified=False),
    ):
        assert await actor(local, token) is None


@pytest.mark.parametrize(
    ("auth", "accepted"),
    [
        ({}, ["default", None]),
        ({"mode": "static"}, ["default", None]),
        ({"mode": "oidc"}, [None, "ada"]),
        ({"mode": "hybrid"}, ["default", "ada"]),
        ({"bearer": {"enabled": True}}, ["default", "ada"]),
        ({"bearer": {"enabled": False}}, [None, "ada"]),
    ],
)
async def test_the_modes(local, home, auth, accepted):
    signer = Signer(ISSUER)
    home.project(
        json.dumps(
            {
                "serve": {
                    "auth": auth
                    | {
                        "oauth": publish(home, signer.public)
                        | {"audience": "omnigraph", "jwks_uri": ""}
                    }
                }
            }
        )
    )
    await local.ok("gate_open", env=STATIC)
    assert [await actor(local, token) for token in ("static", signer.token())] == accepted


async def test_claimed_groups_join_policy_groups(local, home):
    signer = Signer(ISSUER)
    write(home.cwd / "p.yaml", policy(writers="change").replace('["writers"]', "[]"))
    home.config(f"policy: {{file: '{home.cwd}/p.yaml'}}")
    for claim, outcomes in (("teams", ["allow", "allow", "deny"]), (None, ["deny"] * 3)):
        configure(home, publish(home, signer.public) | {"groups_claim": claim})
        local.restart()
        await local.ok("gate_open")
        tokens = [
            signer.token(teams=teams) for teams in (["x", 1, "writers"], "writers", ["readers"])
        ]
        assert [
            (await local.ok("verify", token=token, needs=[{"action": "change"}]))["outcome"]
            for token in tokens
        ] == outcomes


async def test_an_unusable_key_is_skipped_and_the_rest_serve(local, home):
    good, for_encryption, leaked = (Signer(ISSUER, kid) for kid in "abc")
    junk = [
        7,
        {},
        {"kty": "oct", "k": "AA"},
        {"kty": "RSA", "n": "!", "e": ""},
        {"kty": "EC", "crv": "P-256", "x": "AA", "y": "AA"},
    ]
    configure(home, publish(home, *junk))
    assert "no usable" in (await local.error("gate_open"))["message"]
    publish(
        home,
        *junk,
        for_encryption.public | {"use": "enc"},
        leaked.key.as_dict(private=True),
        good.public,
    )
    await local.ok("gate_open")
    assert [await actor(local, signer.token()) for signer in (good, for_encryption, leaked)] == [
        "ada",
        None,
        None,
    ]


async def test_a_verdict_never_outlives_its_token_its_key_or_its_place_on_the_allowlist(
    local, home
):
    signer = Signer(ISSUER)
    actors = write(home.cwd / "actors", "ada\nbob")
    configure(home, publish(home, signer.public) | {"allowed_actors_path": "actors"})
    await local.ok("gate_open")
    short, bobs, lasting = (
        signer.token(exp=time.time() + 100),
        signer.token(sub="bob"),
        signer.token(),
    )
    assert [await actor(local, token) for token in (short, bobs, lasting)] == ["ada", "bob", "ada"]
    local.clock.passed += 500_000  # And an air-gapped key file never goes stale.
    assert [await actor(local, token) for token in (short, lasting)] == [None, "ada"]
    actors.write_text("ada")
    await until_actor(local, bobs, None)
    publish(home, Signer(ISSUER).public)
    await until_actor(local, lasting, None)


@pytest.fixture
def provider(home, monkeypatch):
    monkeypatch.setattr(key_cache, "_MAX_SLEEP", 0.02)
    with ScriptedProvider() as scripted:
        scripted.signer = Signer(scripted.url)
        scripted.keys = [scripted.signer.public]
        configure(home, {"issuer": scripted.url})
        yield scripted


async def test_with_no_keys_at_all_the_gate_does_not_start(local, provider):
    provider.script = lambda _: (503, b"")
    assert (await local.error("gate_open", env=STATIC))["code"] == "unavailable"


@pytest.mark.parametrize("outage", ["down", "hanging"])
async def test_cached_keys_serve_through_an_outage_up_to_the_bound(local, provider, outage):
    token, by_the_book, over = provider.signer.token(), provider.script, threading.Event()
    await local.ok("gate_open", env=STATIC)
    provider.script = lambda seen: (outage == "hanging" and over.wait(60) and None) or (503, b"")
    provider.requests.clear()
    local.clock.passed += 20 * 3600

    async def asked():
        return provider.requests

    await until(asked)
    for _ in range(2):
        with trio.testing.assert_no_checkpoints():
            assert await actor(local, token) == "ada"
        local.restart()
        await local.ok("gate_open", env=STATIC)
    local.clock.passed += 5 * 3600
    assert [await actor(local, each) for each in (token, "static")] == [None, "default"]
    local.clock.jumped -= 10 * 3600
    assert await actor(local, token) is None
    over.set()

    async def failed():
        return (await local.ok("gate_health"))["failures"].get("jwks")

    await until(failed)
    provider.script = by_the_book
    await until_actor(local, token, "ada")


async def test_a_flood_of_unknown_key_ids_causes_one_fetch(local, provider):
    await local.ok("gate_open")
    rotated = Signer(provider.url, "new")
    provider.keys = [rotated.public]
    provider.requests.clear()
    await until_actor(local, rotated.token(), "ada")
    for number in range(300):
        assert await actor(local, rotated.token({"kid": str(number)})) is None
        await trio.sleep(0.001)
    assert len(provider.forms("/jwks")) == 1 and await actor(local, provider.signer.token()) is None
    provider.keys = [provider.signer.public]
    local.clock.passed += 30
    await until_actor(local, provider.signer.token(), "ada")


async def test_with_both_the_file_seeds_the_cache_and_goes_stale(local, home, provider):
    seed = Signer(ISSUER, "seed")
    configure(home, publish(home, seed.public) | {"jwks_uri": f"{provider.url}/absent"})
    await local.ok("gate_open")
    assert await actor(local, seed.token()) == "ada"
    local.clock.passed += 25 * 3600
    local.restart()
    await local.ok("gate_open")
    assert await actor(local, seed.token()) is None


def test_the_gate_names_its_issuers_and_tells_of_a_failed_refresh(home, provider, upstream):
    configure(home, {"issuer": provider.url, "jwks_cache_ttl": "200ms"})
    home.login("backend", "the gate's", upstream.url)
    gate = Gate(home, "backend", "--metrics-bind", "127.0.0.1:0", "--forward-static-tokens")
    url = (
        gate.ask("GET", "/schema")
        .headers["www-authenticate"]
        .split('resource_metadata="')[1]
        .strip('"')
    )
    metadata = gate.ask("GET", url.removeprefix(gate.url)).json()
    assert (metadata["resource"], metadata["authorization_servers"]) == (gate.url, [provider.url])
    provider.script = lambda _: (503, b"")
    wait_for(lambda: "cached keys stay in use" in gate.text)
    assert 'failures_total{source="jwks"} 0.0' not in gate.metrics()
    assert gate.status("GET", "/schema", token=provider.signer.token()) == 200
    assert upstream.requests[0].token == "the gate's"


def test_the_whole_product_against_a_real_provider(home, upstream):
    real, port = RealProvider(home, life=3), free_port()
    url = f"http://127.0.0.1:{port}"
    write(home.root / "host" / "policy.yaml", policy(ada="read"))
    auth = {"mode": "oidc", "oidc": {"issuer": real.issuer, "audience": url, "clock_skew": "0s"}}
    served = {
        "version": 1,
        "graphs": {"kb": {"storage": "kb", "policy": {"file": "policy.yaml"}}},
        "serve": {"auth": auth},
    }
    config = write(home.root / "host" / "omnigraph.yaml", json.dumps(served))
    gate = Gate(home, upstream.url, "--config", config, "--bind", f"127.0.0.1:{port}")

    assert real.sign_in("work", "--url", url, "--client-id", "og-cli")["subject"] == "ada"
    assert json.loads(home.ok("api", "/schema", "--graph", "work/kb"))["actor"] == "ada"
    assert (
        "403: policy denies 'change'"
        in home.error("api", "/mutate", "-d", "{}", "--graph", "work/kb")["message"]
    )
    first = home.token("work")
    wait_for(lambda: gate.status("GET", "/schema", token=first) == 401)
    home.ok("api", "/schema", "--graph", "work/kb")
    assert "refresh_token" in real.events and "revoked" not in real.events
    home.ok("logout", "work")
    assert (
        real.events[-1] == "revoked"
        and home.error("api", "/schema", "--graph", "work/kb")["exit"] == 5
    )
    assert {seen.method for seen in upstream.requests} == {"GET"}


async def test_an_allowlist_may_have_comments_and_a_likely_slip_is_named(local, home):
    signer, guest = Signer(ISSUER), "cy_x.test#EXT#@contoso.test"
    write(home.cwd / "actors", f"ada  # note\nbob\t#note\n{guest}\n- dee\n")
    configure(home, publish(home, signer.public) | {"allowed_actors_path": "actors"}, mode="oidc")
    warnings = (await local.ok("gate_open"))["warnings"]
    assert ["'- dee' is read as one actor" in each for each in warnings if "shut out" in each] == [
        True
    ]
    for name in ("ada", "bob", guest):
        assert await actor(local, signer.token(sub=name)) == name
    assert await actor(local, signer.token(sub="cy_x.test")) is None
