"""A release writes a home with its own programs, and today's programs open it."""

from tests.support.home import URL
from tests.support.providers import ScriptedProvider

HOST = {"protocol": "https", "host": "git.test"}


def test_every_kind_of_login_and_state_opens(home, keychain, old):
    with ScriptedProvider() as provider:
        provider.answers["/token"] = [provider.tokens(expires_in=0), provider.tokens(expires_in=0)]
        home.ok("vault", "init", input="pass\n", env=old)
        for store in ("file", "vault", "keychain"):
            url = f"https://{store}.test"
            assert home.login(store, f"in-{store}", url, "--store", store, env=old).returncode == 0
        home.ok("login", "sso", "--url", URL, "--issuer", provider.url, "--client-id", "c", env=old)
        home.git("store", **HOST, username="ada", password="é p", env=old)
        home.ok("use", "vault/kb", env=old)
        home.ok("daemon", "stop", env=old)

        assert home.token("vault") == "!locked"
        home.ok("unlock", input="pass\n")
        for store in ("file", "vault", "keychain"):
            assert home.token(store) == home.token(f"https://{store}.test/x") == f"in-{store}"
        assert home.token() == "in-vault"
        assert home.git("get", **HOST) == {"username": "ada", "password": "é p"}
        assert home.token("sso").startswith("access-")
        assert provider.forms("/token")[1]["refresh_token"] == "refresh-1"
    assert home.json("audit", "-n", "99")["records"][0]["op"] == "vault_init"
    assert home.cred("doctor").returncode == 0


def test_a_login_stays_bound_to_the_endpoint_that_the_release_gave_it(home, old):
    home.login(env=old)
    home.ok("daemon", "stop", env=old)
    config = home.path / "config.yaml"
    config.write_text(config.read_text().replace(URL, "https://moved.test"))
    assert home.token("prod") == "!endpoint_mismatch"
