"""Keycloak's recipe, and what its defaults do without it, with the real Keycloak."""

import json
import re
import types
import uuid

import httpx
import pytest

from omnigraph_credd.stores.ini import entries_in
from tests.interop.keycloak import DEVICE_FLOW, audience_mapper, groups_mapper
from tests.support.gate import Gate, policy
from tests.support.home import URL, free_port, write
from tests.support.real_server import TOKENS
from tests.support.recipes import Recipe, claims_of, expire, follow_login

# Keycloak takes a minute or more to start, which counts against the first test.
pytestmark = pytest.mark.timeout(600)

SECRET = "s3cret+of/the:client"
CONFIDENTIAL = {"publicClient": False, "secret": SECRET, "serviceAccountsEnabled": True}


@pytest.fixture
def set_up(home, keycloak, upstream):
    """A realm and a gate, by the recipe unless the arguments say otherwise."""

    def run(*flags, server=upstream.url, gate=None, mappers=None, **client):
        address = f"127.0.0.1:{free_port()}"
        url = f"http://{address}"
        mappers = [audience_mapper(url), groups_mapper()] if mappers is None else mappers
        realm = keycloak.realm(**{"attributes": DEVICE_FLOW, "protocolMappers": mappers} | client)
        blanks = {"https://id.example.com/realms/REALM": realm.issuer, URL: url}
        recipe = Recipe(home, "Keycloak", blanks)
        recipe.write_gate_file(**gate or {})
        if "--cluster" in flags:  # Such a gate takes `serve.auth` from the operator's file.
            (home.cwd / "omnigraph.yaml").rename(home.path / "credd.yaml")
        recipe.gate = Gate(home, server, "--bind", address, *flags)
        return realm, recipe

    return run


def stored(home):
    return types.SimpleNamespace(**entries_in(home.credentials.read_text())["work"].reveal())


def is_alive(realm, refresh_token):
    form = {"grant_type": "refresh_token", "refresh_token": refresh_token, "client_id": "omnigraph"}
    return httpx.post(f"{realm.issuer}/protocol/openid-connect/token", data=form).is_success


@pytest.mark.parametrize("flags", [[], ["--web"]], ids=["as written", "web"])
def test_the_recipe_with_a_client_that_requires_pkce(home, set_up, flags):
    realm, recipe = set_up(attributes=DEVICE_FLOW | {"pkce.code.challenge.method": "S256"})
    done = recipe.log_in(realm.act_as_person, *flags)
    assert done.returncode == 0 and bool(done.began["user_code"]) == (not flags), done.stderr
    tokens = set()
    for _ in range(3):
        assert recipe.actor() == "ada"
        tokens.add(stored(home).refresh_token)
        expire(home)
    assert len(tokens) == 3 and "writers" in recipe.explain()["groups"]
    last = stored(home).refresh_token
    assert home.json("logout", "work")["revoked"] and not is_alive(realm, last)


def test_a_new_client_has_no_device_flow_so_the_browser_is_used(set_up):
    realm, recipe = set_up(attributes={})
    done = recipe.log_in(realm.act_as_person)
    assert "The flow is disabled for the client" in done.stderr and recipe.actor() == "ada"


def test_with_no_audience_mapper_the_user_is_told_to_add_one(home, set_up):
    realm, recipe = set_up(mappers=[])
    recipe.log_in(realm.act_as_person)
    error = home.error("api", "/schema", "--server", "work")
    assert "401" in error["message"] and "'aud' claim" in error["message"]
    assert "audience mapper" in error["hint"] and "log in again" not in error["hint"]
    refused = recipe.explain()
    assert refused["message"].endswith('is "account"') and "audience mapper" in refused["hint"]
    (client,) = realm.admin("GET", "/clients?clientId=omnigraph").json()
    realm.admin(
        "POST", f"/clients/{client['id']}/protocol-mappers/models", audience_mapper(recipe.gate.url)
    )
    assert recipe.actor() == "ada"


@pytest.mark.parametrize("flags", [[], ["--web"]], ids=["device", "web"])
def test_a_user_without_the_offline_role_is_told_which_scope_to_leave_out(home, set_up, flags):
    realm, recipe = set_up()
    realm.person = "bob"
    done = recipe.log_in(realm.act_as_person, *flags)
    assert done.returncode == 8 and "refused the scope offline_access" in done.stderr, done.stderr
    advised = re.search("without it: (.*)", done.stderr)[1].split()
    assert recipe.log_in(realm.act_as_person, *flags, *advised).returncode == 0
    expire(home)
    assert recipe.actor() == "bob"


def test_an_unknown_scope_is_picked_out_of_all_that_keycloak_lists(set_up):
    realm, recipe = set_up()
    scopes = ("--scope", "openid", "--scope", "nonsense", "--scope", "email")
    said = recipe.log_in(realm.act_as_person, "--web", *scopes).stderr
    assert "refused the scope nonsense" in said and "--scope openid --scope email" in said


def test_subjects_roles_and_groups_as_keycloak_writes_them(home, set_up):
    realm, recipe = set_up(gate={"actor_claim": None})
    recipe.log_in(realm.act_as_person)
    assert uuid.UUID(recipe.actor())
    recipe.blanks["version: 1"] = "version: 1\ngraphs: {kb: {storage: x, policy: {file: p.yaml}}}"
    write(home.cwd / "p.yaml", policy(writers="change", editors="export"))
    recipe.write_gate_file()
    assert "writers" not in recipe.explain()["unnamed_groups"]
    recipe.write_gate_file(groups_claim="groups")
    explained = recipe.explain()
    assert (
        explained["unnamed_groups"] == ["/editors"] and "Full group path" in explained["notes"][0]
    )


def test_a_disabled_user_is_not_shown_as_signed_in(home, set_up):
    realm, recipe = set_up()
    recipe.log_in(realm.act_as_person)
    realm.set_enabled("ada", False)
    expire(home)
    assert "User disabled" in home.error("token", "work")["message"]
    status = home.cred("status")
    assert "not signed in" in status.stdout and "User disabled" in status.stderr
    assert "signed in as" not in status.stdout and "until" not in status.stdout


def test_a_new_sign_in_revokes_only_another_persons(home, set_up):
    realm, recipe = set_up()
    recipe.log_in(realm.act_as_person)
    first = stored(home).refresh_token
    recipe.log_in(realm.act_as_person)
    assert is_alive(realm, first)
    adas, realm.person = stored(home).refresh_token, "bob"
    recipe.log_in(realm.act_as_person, "--scope", "openid")
    expire(home)
    assert not is_alive(realm, adas) and recipe.actor() == "bob"


def test_a_client_with_a_secret_signs_a_person_in(home, set_up):
    realm, recipe = set_up(**CONFIDENTIAL)
    without = recipe.log_in(realm.act_as_person)
    assert without.began is None and "--client-secret" in without.stderr
    done = recipe.log_in(
        realm.act_as_person, "--issuer", realm.issuer, "--client-secret", input=SECRET
    )
    assert done.returncode == 0, done.stderr
    expire(home)
    assert recipe.actor() == "ada" and home.holders(SECRET) == ["credentials"]
    assert home.json("logout", "work")["revoked"]


def test_a_job_with_a_client_secret(home, set_up):
    realm, recipe = set_up(**CONFIDENTIAL)
    blanks = {
        "https://id.example.com": realm.issuer,
        URL: recipe.gate.url,
        "CLIENT_ID": "omnigraph",
    }
    Recipe(home, "Jobs with a client secret", blanks).write_client_file()
    assert (
        "`client_secret`" in home.error("token", "work", env={"GRAPH_CLIENT_SECRET": "x"})["hint"]
    )
    assert recipe.actor(env={"GRAPH_CLIENT_SECRET": SECRET}) == "service-account-omnigraph"


def test_the_id_token_can_be_sent_instead(home, set_up):
    realm, recipe = set_up(mappers=[], gate={"audience": "omnigraph"})
    recipe.log_in(realm.act_as_person, "--send", "id_token")
    expire(home)
    assert recipe.actor() == "ada" and claims_of(home.token("work"))["typ"] == "ID"


def test_a_sign_in_as_release_0_1_0_stored_it_goes_on_refreshing(home, set_up):
    realm, recipe = set_up()
    recipe.log_in(realm.act_as_person)
    write(
        home.credentials, re.sub("(?m)^(scope|subject_id) = .*\n", "", home.credentials.read_text())
    )
    for _ in range(2):
        expire(home)
        assert recipe.actor() == "ada"


@pytest.mark.parametrize("mode", ["gate decides", "upstream decides"])
def test_a_commit_bears_the_name_of_the_person_who_signed_in(home, set_up, real, mode):
    tokens = write(home.root / "tokens.json", json.dumps(TOKENS))
    flags = ["--cluster", real.cluster] if mode == "gate decides" else ["--upstream-decides"]
    realm, recipe = set_up("--actor-tokens", tokens, *flags, server=real.url)
    assert recipe.log_in(realm.act_as_person).returncode == 0

    mutate = ("omnigraph", "mutate", "add", "--server", "work", "--graph", "kb")
    done = home.cred(
        "exec", "--server", "work", "--", *mutate, "--params", json.dumps({"name": mode})
    )
    assert done.returncode == 0, done.stderr
    commits = real.ask("GET", "/graphs/kb/commits", params={"branch": "main"}).json()["commits"]
    newest = max(commits, key=lambda commit: commit["manifest_version"])
    assert mode in real.people() and newest["actor_id"] == "ada"
    assert "token-of-" not in recipe.gate.text + done.stdout + done.stderr

    realm.person = "bob"
    login = ("omnigraph-cred", "login", "work", "--scope", "openid")
    assert follow_login(home, realm.act_as_person, *login).returncode == 0
    error = home.error("query", "people", "--graph", "work/kb")
    assert "403" in error["message"] and "--actor-tokens" in error["message"]
