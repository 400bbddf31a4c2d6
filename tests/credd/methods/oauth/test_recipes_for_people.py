"""Each recipe for people, against a stand-in of its provider and a real gate."""

import httpx
import pytest

from tests.support.gate import policy
from tests.support.home import URL, write
from tests.support.idp import entra
from tests.support.idp.auth0 import Auth0
from tests.support.idp.cognito import Cognito
from tests.support.idp.dex import Dex
from tests.support.idp.gitlab import GitLab
from tests.support.idp.google import Google
from tests.support.idp.okta import Okta
from tests.support.idp.standin import DEVICE_GRANT, App
from tests.support.recipes import claims_of, expire

FIXED = ("http://localhost:8765/callback",)
ANY_PORT = ("http://127.0.0.1/callback",)
BROWSER = ("authorization_code", "refresh_token")
BOTH = (*BROWSER, DEVICE_GRANT)
SECRET = "GOCSPX-s3cret+of/the:client"
ENTRA = {"TENANT_ID": entra.TENANT, "CLIENT_ID": entra.CLIENT}
ADA_IN_ENTRA = entra.object_id("ada")


def an_entra(internet, **console):
    usual = {"token_version": 2, "public_client_flows": True, "roles": ["writers"]}
    app = App(entra.CLIENT, redirects=("http://localhost",))
    return entra.Entra(internet, app, only_admins_consent=True, **usual | console)


def an_auth0(internet, grants=BOTH, **console):
    usual = {"apis": [URL], "permissions": ["writers"], "rotation": True}
    return Auth0(internet, App("cli", None, FIXED, grants), **usual | console)


def a_gitlab(internet, grants=BOTH, **console):
    app = App("cli", None, ANY_PORT, grants)
    return GitLab(internet, app, **{"scopes": ["openid"], "groups": ["acme"]} | console)


def an_okta(internet, grants=BOTH, **console):
    app = App("cli", None, FIXED, grants)
    return Okta(internet, app, groups=["writers"], rotation_grace=0, **console)


def a_cognito(internet):
    app = App("cli", None, FIXED)
    return Cognito(
        internet, app, pool="us-east-1_X", scopes=["openid"], groups=["writers"], rotation=True
    )


RECIPES = {
    "Entra ID": (an_entra, ENTRA, ADA_IN_ENTRA, ["writers"]),
    "Google": (lambda internet: Google(internet, App("cli", SECRET)), {}, "ada@example.com", []),
    "Okta": (an_okta, {}, "ada@example.com", ["writers"]),
    "Auth0": (an_auth0, {}, "auth0|ada", ["writers"]),
    "Cognito": (a_cognito, {"POOL_ID": "us-east-1_X"}, "ada", ["writers"]),
    "GitLab": (a_gitlab, {}, "ada", ["acme"]),
    "Dex": (lambda internet: Dex(internet, App("omnigraph")), {}, "ada@example.com", ["writers"]),
}


def works_and_refreshes(home, provider, followed, actor):
    assert followed.actor() == actor and provider.refreshes == 0
    for refreshes in (1, 2):
        expire(home)
        assert followed.actor() == actor and provider.refreshes == refreshes


@pytest.mark.parametrize("flags", [[], ["--web"]], ids=["as written", "web"])
@pytest.mark.parametrize("heading", RECIPES)
def test_the_recipe_works_on_the_first_try(home, internet, recipe, upstream, heading, flags):
    make, blanks, actor, groups = RECIPES[heading]
    provider, followed = make(internet), recipe(heading, **blanks)
    followed.start_gate(upstream)
    done = followed.log_in(provider.act_as_person, *flags, input=SECRET + "\n")
    assert done.returncode == 0 and "no refresh token" not in done.stderr, done.stderr
    assert bool(done.began["user_code"]) == (not flags and heading not in ("Google", "Cognito"))
    works_and_refreshes(home, provider, followed, actor)
    assert followed.explain()["groups"] == groups
    assert home.holders(SECRET) == (["credentials"] if heading == "Google" else [])

    provider.end_all_grants()
    expire(home)
    assert home.token("work") == "!login_required"
    assert home.json("status")["servers"][0]["state"] == "login_required"
    # The second time, the name is enough. A client's secret is remembered too.
    followed.blanks = {followed.text("sh").split("work")[1]: ""} | followed.blanks
    assert followed.log_in(provider.act_as_person).returncode == 0
    assert followed.actor() == actor
    has_revocation = heading not in ("Entra ID", "Dex")
    assert home.json("logout", "work")["revoked"] is has_revocation
    assert home.holders(SECRET) == []


@pytest.mark.parametrize(
    ("heading", "make"), [("Okta", an_okta), ("Auth0", an_auth0), ("GitLab", a_gitlab)]
)
def test_a_client_without_the_device_grant_uses_the_browser(
    internet, recipe, upstream, heading, make
):
    provider, followed = make(internet, BROWSER), recipe(heading)
    followed.start_gate(upstream)
    done = followed.log_in(provider.act_as_person)
    assert done.returncode == 0 and "the device flow refuses this client" in done.stderr
    assert followed.actor() == RECIPES[heading][2]


@pytest.mark.parametrize(
    ("heading", "make", "blanks"),
    [
        (
            "Okta",
            lambda i: an_okta(i, org="https://sso.acme.test"),
            {"example.okta.com": "sso.acme.test"},
        ),
        (
            "Auth0",
            lambda i: an_auth0(i, domain="sso.acme.test"),
            {"acme.us.auth0.com": "sso.acme.test"},
        ),
        (
            "GitLab",
            lambda i: a_gitlab(i, url="https://git.acme.test"),
            {"gitlab.com": "git.acme.test"},
        ),
    ],
)
def test_a_provider_under_a_name_of_its_own_is_known_by_its_discovery(
    internet, recipe, upstream, heading, make, blanks
):
    provider, followed = make(internet), recipe(heading, **blanks)
    followed.start_gate(upstream)
    assert followed.log_in(provider.act_as_person, "--web").returncode == 0
    assert followed.actor() == RECIPES[heading][2]


def test_oktas_org_server_gives_the_gate_its_id_token(home, internet, recipe, upstream):
    provider, followed = an_okta(internet, server=None), recipe("Okta")
    followed.start_gate(
        upstream, issuer=provider.issuer, audience="cli", actor_claim="email", require=None
    )
    assert followed.log_in(provider.act_as_person).returncode == 0
    works_and_refreshes(home, provider, followed, "ada@example.com")


def test_a_google_client_for_tvs_signs_in_with_a_code(home, internet, recipe, upstream):
    provider, followed = Google(internet, App("cli", SECRET, grants=BOTH)), recipe("Google")
    followed.start_gate(upstream)
    assert followed.log_in(provider.act_as_person, input=SECRET).began["user_code"]
    works_and_refreshes(home, provider, followed, "ada@example.com")


def test_google_without_a_secret_is_refused_before_the_person_is_troubled(
    internet, recipe, upstream
):
    provider, followed = Google(internet, App("cli", SECRET)), recipe("Google")
    followed.start_gate(upstream)
    done = followed.log_in(provider.act_as_person)
    assert (done.returncode, done.began) == (2, None) and "--client-secret" in done.stderr


def test_a_google_account_from_outside_the_domain_is_told_which_claim(
    home, internet, recipe, upstream
):
    provider, followed = Google(internet, App("cli", SECRET), domain=None), recipe("Google")
    followed.start_gate(upstream)
    followed.log_in(provider.act_as_person, input=SECRET)
    error = home.error("api", "/schema", "--server", "work")
    assert "401" in error["message"] and "'hd' claim" in error["message"]
    assert "log in" not in error["hint"] and upstream.requests == []
    other_spelling = provider.sign(
        iss="accounts.google.com", aud="cli", hd="example.com", email="b@x"
    )
    assert followed.explain(token=other_spelling)["actor"] == "b@x"


def test_gitlabs_id_token_is_renewed_by_its_own_short_life(home, internet, recipe, upstream):
    provider, followed = a_gitlab(internet), recipe("GitLab")
    followed.start_gate(upstream)
    followed.log_in(provider.act_as_person)
    credential = home.json("token", "work")
    assert (
        provider.life == 7200
        and abs(credential["expires_at"] - claims_of(credential["token"])["exp"]) <= 1
    )


def test_an_opaque_token_gets_the_advice_to_send_the_id_token(home, internet, recipe, upstream):
    provider, followed = a_gitlab(internet), recipe("GitLab")
    followed.start_gate(upstream)
    followed.log_in(provider.act_as_person, "--send", "access_token")
    assert "--send id_token" in home.error("api", "/schema", "--server", "work")["hint"]
    assert "--send id_token" in followed.explain()["hint"]


def test_entras_v1_tokens_work_if_the_gate_names_their_issuer(home, internet, recipe, upstream):
    provider, followed = an_entra(internet, token_version=1), recipe("Entra ID", **ENTRA)
    followed.start_gate(upstream)
    followed.log_in(provider.act_as_person)
    assert "'iss' claim" in home.error("api", "/schema", "--server", "work")["message"]
    assert "requestedAccessTokenVersion" in followed.explain()["hint"]
    home.ok("logout", "work")
    (home.path / "credd.yaml").unlink()
    followed.start_gate(upstream, issuer=provider.v1_issuer)
    assert followed.log_in(provider.act_as_person).returncode == 0
    provider.refreshes = 0
    works_and_refreshes(home, provider, followed, ADA_IN_ENTRA)


def test_entra_gets_a_scope_with_every_refresh(home, internet, recipe, upstream):
    provider, followed = an_entra(internet), recipe("Entra ID", **ENTRA)
    followed.start_gate(upstream)
    scopes = ("--scope", f"api://{entra.CLIENT}/access", "--scope", "offline_access")
    followed.log_in(provider.act_as_person, *scopes, "--audience", URL)
    works_and_refreshes(home, provider, followed, ADA_IN_ENTRA)
    assert len(provider.refresh_tokens) == 3


def test_a_sign_in_that_entra_refused_under_0_2_0_works_again(home, internet, recipe, upstream):
    provider, followed = an_entra(internet), recipe("Entra ID", **ENTRA)
    followed.start_gate(upstream)
    followed.log_in(provider.act_as_person)
    left = f"scope = {entra.CLIENT}/access {entra.CLIENT}/.default\n"
    left += "refusal = invalid_scope: AADSTS70011\nrefused_at = 1\n"
    write(home.credentials, home.credentials.read_text().rstrip() + "\n" + left)
    assert followed.actor() == ADA_IN_ENTRA and provider.refreshes == 1


def test_entras_pointer_to_many_groups_is_explained(home, internet, recipe, upstream):
    provider, followed = an_entra(internet, groups=range(201)), recipe("Entra ID", **ENTRA)
    followed.start_gate(upstream, groups_claim="groups")
    followed.log_in(provider.act_as_person)
    error = home.error("api", "/mutate", "-d", "{}", "--server", "work")
    assert "403" in error["message"] and "only a pointer" in error["message"]
    assert "only a pointer" in followed.explain()["notes"][0]


@pytest.mark.parametrize(
    ("heading", "make", "flags", "setting"),
    [
        (
            "Entra ID",
            lambda i: an_entra(i, public_client_flows=False),
            [],
            "Allow public client flows",
        ),
        ("Entra ID", an_entra, ["--client-id", "other"], "--client-id"),
        ("Entra ID", an_entra, ["--resource", URL], "--resource false"),
        ("Entra ID", an_entra, ["--issuer", f"{entra.LOGIN}/common/v2.0"], "your tenant's id"),
        ("Auth0", lambda i: an_auth0(i, apis=[]), [], "create an API"),
        ("Okta", lambda i: an_okta(i, policy_grants=[]), ["--web"], "access policy"),
        ("Okta", an_okta, ["--scope", "openid", "--scope", "groups"], "without it: --scope openid"),
        (
            "Cognito",
            a_cognito,
            ["--scope", "openid", "--scope", "email"],
            "without it: --scope openid",
        ),
        (
            "Dex",
            RECIPES["Dex"][0],
            ["--web", "--scope", "openid", "--scope", "x"],
            "without it: --scope openid",
        ),
    ],
)
def test_a_refusal_names_the_setting_to_change(
    home, internet, recipe, upstream, heading, make, flags, setting
):
    provider, followed = make(internet), recipe(heading, **RECIPES[heading][1])
    followed.start_gate(upstream)
    done = followed.log_in(provider.act_as_person, *flags)
    assert done.returncode in (4, 5, 8) and setting in done.stderr.partition("hint:")[2], (
        done.stderr
    )
    assert not (home.path / "config.yaml").exists() and not home.credentials.exists()


def test_the_stand_ins_refuse_what_the_rfcs_defaults_would_send(home, internet, recipe, upstream):
    provider, followed = an_entra(internet), recipe("Entra ID", **ENTRA)
    followed.start_gate(upstream)
    assert (
        "AADSTS9010010" in followed.log_in(provider.act_as_person, "--provider", "generic").stderr
    )


def test_claimed_groups_count_in_a_policy(home, internet, recipe, upstream):
    provider, followed = a_cognito(internet), recipe("Cognito", POOL_ID="us-east-1_X")
    write(home.cwd / "p.yaml", policy(writers="change"))
    followed.blanks["version: 1"] = "version: 1\ngraphs: {kb: {storage: x, policy: {file: p.yaml}}}"
    followed.start_gate(upstream)
    followed.log_in(provider.act_as_person)
    home.ok("api", "/mutate", "-d", "{}", "--server", "work")
    refused = followed.gate.ask("GET", "/schema", token=home.token("work"))
    assert refused.status_code == httpx.codes.FORBIDDEN
