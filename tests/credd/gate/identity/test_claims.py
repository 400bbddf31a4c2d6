"""An issuer's claim settings, issuers that serve anyone, and `omnigraph-gate explain`."""

import json
import time

import pytest

from tests.support.gate import ISSUER, PREFIX, Gate, Signer, actor, policy, until_actor
from tests.support.home import write
from tests.support.providers import ScriptedProvider

GITHUB = "https://token.actions.githubusercontent.com"
WITH_POLICY = {"storage": "x", "policy": {"file": "policy.yaml"}}


def configure(home, issuer=ISSUER, graphs=None, auth=None, **settings):
    signer = Signer(issuer)
    write(home.cwd / "keys.json", json.dumps({"keys": [signer.public]}))
    write(home.cwd / "policy.yaml", policy(ada="read", writers="change"))
    oidc = {"issuer": issuer, "audience": "omnigraph", "jwks_offline_path": "keys.json"} | settings
    serve = {"auth": {"mode": "hybrid", "oidc": oidc} | (auth or {})}
    home.project(json.dumps({"version": 1, "graphs": graphs or {}, "serve": serve}))
    return signer


@pytest.mark.parametrize(
    ("settings", "passes", "fails", "claim"),
    [
        ({"audience": ["a", "b"]}, {"aud": ["x", "b"]}, {"aud": "a b"}, "aud"),
        ({"audience_claim": "cid"}, {"aud": None, "cid": "omnigraph"}, {}, "cid"),
        ({"require": {"o": "acme"}}, {"o": "acme"}, {"o": "acme-evil"}, "o"),
        ({"require": {"o": "acme"}}, {"o": ["x", "acme"]}, {}, "o"),
        ({"require": {"o": "acme"}}, {"o": "acme"}, {"o": {"acme": 1}}, "o"),
        ({"require": {"o": ["a", "b"], "p": "c"}}, {"o": "b", "p": "c"}, {"o": "a"}, "p"),
        ({"require": {"id": 123}}, {"id": "123"}, {"id": 1234}, "id"),
        ({"require": {"id": 1}}, {"id": 1}, {"id": True}, "id"),
        ({"require": {"ok": True}}, {"ok": True}, {"ok": False}, "ok"),
        ({"require": {"ok": "True"}}, {"ok": True}, {"ok": False}, "ok"),
        ({"require": {"ok": "yes"}}, {"ok": "true"}, {"ok": "false"}, "ok"),
        ({"require": {"ok": "FALSE"}}, {"ok": False}, {"ok": 0}, "ok"),
        ({"require": {"a.b": "x"}}, {"a": {"b": "x"}}, {"a.b": "y", "a": {"b": "x"}}, "a.b"),
        ({"require": {"k.io.ns": "x"}}, {"k.io": {"ns": "x"}}, {"k.io": "ns"}, "k.io.ns"),
        (
            {"require": {"email": "a@x"}},
            {"email": "a@x"},
            {"email": "a@x", "email_verified": False},
            "email_verified",
        ),
        ({"actor_claim": "user.name"}, {"user": {"name": "ada"}}, {"user": ["ada"]}, "user.name"),
        ({}, {}, {"cnf": {"jkt": "thumbprint"}}, "cnf"),
        ({}, {}, {"exp": 1}, "exp"),
        ({}, {}, {"nbf": 2**40}, "nbf"),
        ({}, {}, {"iss": ISSUER.rstrip("/")}, "iss"),
    ],
)
async def test_a_well_signed_token_is_told_the_claim_that_it_fails(
    local, home, settings, passes, fails, claim
):
    signer = configure(home, **settings)
    await local.ok("gate_open")
    assert await actor(local, signer.token(**passes)) == "ada"
    refused = await local.ok("verify", token=signer.token(**fails))
    assert (refused["outcome"], refused["claim"]) == ("unauthenticated", claim)
    forged = await local.ok("verify", token=Signer(ISSUER).token(**fails))
    assert forged["outcome"] == "unauthenticated" and "message" not in forged
    explained = await local.ok("gate_explain", token=signer.token(**fails))
    assert explained["claim"] == claim and explained["hint"]


@pytest.mark.parametrize(
    "blank", ["{o: }", "{o: ''}", "{o: []}", "{o: [a, '']}", "{o: {a: b}}", "[o]"]
)
async def test_a_blank_requirement_is_an_error_and_not_no_condition(local, home, blank):
    home.project(
        f"serve: {{auth: {{mode: oidc, oidc: {{issuer: '{ISSUER}', audience: a, require: {blank}}}}}}}"
    )
    error = await local.error("gate_open")
    assert error["code"] == "bad_config" and "require" in error["message"]


async def test_one_audience_is_still_shown_as_text(local, home):
    configure(home)
    shown = (await local.ok("config_view"))["config"]["serve"]["auth"]["oidc"]
    assert shown[0]["audience"] == "omnigraph"


async def test_nested_groups_join_the_policys(local, home):
    signer = configure(home, graphs={"kb": WITH_POLICY}, groups_claim="realm_access.roles")
    await local.ok("gate_open")
    for roles, outcome in ((["writers"], "allow"), (["/writers"], "deny")):
        token = signer.token(sub="u1", realm_access={"roles": roles})
        assert (await local.ok("verify", token=token, needs=[{"action": "change"}]))[
            "outcome"
        ] == outcome


@pytest.mark.parametrize(
    "issuer",
    [GITHUB, "https://gitlab.com", "https://accounts.google.com", "https://GitLab.com:443/"],
)
async def test_a_public_issuer_needs_something_that_keeps_strangers_out(local, home, issuer):
    write(home.cwd / "actors", "ada\n")
    tokens = str(write(home.cwd / "tokens.json", '{"ada": "t"}'))
    for unfenced in ({}, {"require": {}}, {"graphs": {"kb": WITH_POLICY, "hr": {"storage": "y"}}}):
        configure(home, issuer, **unfenced)
        error = await local.error("gate_open")
        assert error["code"] == "bad_config" and "anyone can get a token" in error["message"]
    for fence, flags in (
        ({"require": {"sub": "ada"}}, {}),
        ({"allowed_actors_path": "actors"}, {}),
        ({"graphs": {"kb": WITH_POLICY}}, {}),
        ({}, {"actor_tokens": tokens}),
    ):
        signer = configure(home, issuer, **fence)
        local.restart()
        assert "anyone" not in str((await local.ok("gate_open", **flags))["warnings"])
        outcomes = [
            (await local.ok("verify", token=signer.token(sub=name), needs=[{"action": "read"}]))[
                "outcome"
            ]
            for name in ("ada", "stranger")
        ]
        assert outcomes[0] == "allow" != outcomes[1]


async def test_a_requirement_that_a_stranger_can_meet_gets_a_warning(local, home):
    configure(home, GITHUB, require={"ref": "refs/heads/main"})
    assert "repository_owner_id" in str((await local.ok("gate_open"))["warnings"])


async def test_a_bundle_that_lifts_its_allowlist_lets_no_stranger_in(local, home):
    plane = {"bundle_url": "b.jws", "public_keys": ["b.pub"], "sync_interval": "50ms"}
    signer = configure(home, GITHUB, auth={"control_plane": plane})
    write(home.cwd / "actors", "ada\n")
    await local.ok("bundle_keygen", name="b")
    await local.ok("bundle_sign", key="b.key", out="b.jws", serial=1, allowlist="actors")
    await local.ok("gate_open")
    assert await actor(local, signer.token()) == "ada"
    await local.ok("bundle_sign", key="b.key", out="b.jws", serial=2)
    await until_actor(local, signer.token(), None)
    refused = await local.ok("verify", token=signer.token(sub="stranger"))
    assert "nothing keeps strangers out" in refused["reason"]


async def test_a_new_key_under_an_old_id_is_fetched_at_a_bounded_rate(local, home):
    with ScriptedProvider() as provider:
        old, new = Signer(provider.url), Signer(provider.url)
        provider.keys = [old.public]
        configure(home, provider.url, jwks_offline_path=None)
        await local.ok("gate_open")
        provider.keys = [new.public]
        await until_actor(local, new.token(), "ada")
        for _ in range(50):
            assert await actor(local, old.token()) is None
        assert [seen.path for seen in provider.requests].count("/jwks") == 2


async def test_a_token_file_goes_to_no_host_that_only_discovery_names(local, home, other):
    write(home.cwd / "token", "the-gates\r\n")
    other.script = lambda _: (403, {})
    with ScriptedProvider() as provider:
        provider.answers["/.well-known/openid-configuration"] = [
            provider.metadata(jwks_uri=other.url)
        ]
        configure(home, provider.url, jwks_offline_path=None, token_file="token")
        assert "`jwks_uri`" in (await local.error("gate_open"))["hint"]
        configure(
            home, provider.url, jwks_offline_path=None, token_file="token", jwks_uri=other.url
        )
        await local.error("gate_open")
    assert [seen.token for seen in provider.requests + other.requests] == [
        "the-gates",
        None,
        "the-gates",
    ]


def test_the_401_names_the_claim_but_no_setting_s_value_and_the_log_no_claim_s(home, upstream):
    signer = configure(home, audience="the-gates-own")
    gate = Gate(home, upstream.url)
    token = signer.token(aud="the-tokens-own")
    said = gate.ask("GET", "/schema", token=token).json()["error"]
    assert said == "invalid bearer token: its 'aud' claim does not name this gate's `audience`"
    error = home.error(
        "api", "/schema", "--server", gate.url, env={"OMNIGRAPH_BEARER_TOKEN": token}
    )
    assert said in error["message"] and "--audience" in error["hint"]
    assert (
        gate.events("decision")[0]["reason"] == "wrong audience" and "tokens-own" not in gate.text
    )


def test_explain(home):
    signer = configure(home, graphs={"kb": WITH_POLICY}, groups_claim="groups")

    def explain(token, *flags, **options):
        return home.cred("explain", *flags, program="omnigraph-gate", input=token + "\n", **options)

    good = explain("Bearer " + signer.token(sub="bob", groups=["writers", "\x1b[2Jsales"]))
    assert good.returncode == 0 and good.stdout.splitlines() == [
        "Actor: bob",
        r"Groups: \x1b[2Jsales, writers",
        "No policy names the actor bob.",
        r"No policy names these groups: \x1b[2Jsales",
    ]
    assert explain("static", env={PREFIX + "S_JSON": '{"ada": "static"}'}).stdout.startswith(
        "Actor: ada\n"
    )
    bad = explain(signer.token(aud="account", exp=time.time() + 99))
    assert (bad.returncode, bad.stdout) == (
        4,
        "Refused: wrong audience: its 'aud' claim is \"account\"\n",
    )
    assert "`audience` wants omnigraph" in bad.stderr
    assert "bad signature" in explain(Signer(ISSUER).token()).stdout
    tokens = write(home.root / "tokens.json", '{"ada": "t"}')
    assert (
        "no token for the upstream"
        in explain(signer.token(sub="bob"), "--actor-tokens", tokens).stdout
    )
    assert explain("").returncode == 2


async def test_a_dotenv_file_does_not_pass_for_a_token_file(local, home, other):
    write(home.cwd / ".env", "API_KEY=sk-123\n")
    configure(home, other.url, jwks_offline_path=None, token_file=".env")
    assert "no bearer token has" in (await local.error("gate_open"))["message"]
    assert other.requests == []
