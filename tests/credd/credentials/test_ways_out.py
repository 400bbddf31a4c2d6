"""If the code before it is wrong, each way out still refuses to send a secret astray."""

import json
from dataclasses import replace

import httpx
import pytest

from omnigraph_cred import Auth, Credential, RefusedError, _tls
from omnigraph_credd.conventions.network import NetworkSettings
from omnigraph_credd.core import trust
from omnigraph_credd.core.endpoint import parse_url
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host.http import ClientCertificate, Network
from omnigraph_credd.methods import binding
from tests.support.home import URL
from tests.support.providers import ScriptedProvider

ELSEWHERE = "https://evil.test"
HELPER_REQUEST = {"version": 1, "purpose": "data", "endpoint": ELSEWHERE}
LEASE = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "p", "command": ["true"]}


@pytest.mark.parametrize(
    ("op", "fields"),
    [
        ("get", {"server": "prod"}),
        ("helper", {"request": json.dumps(HELPER_REQUEST).encode()}),
        ("git_get", {"attributes": {"protocol": b"https", "host": b"evil.test"}}),
        ("lease_open", {"graph": "prod/kb", **LEASE}),
    ],
)
async def test_a_login_stays_at_its_endpoint(local, home, monkeypatch, op, fields):
    await local.ok("store", server="prod", url=URL, token="marked", store="file")
    home.config(f"servers: {{prod: {{url: '{ELSEWHERE}'}}}}")
    monkeypatch.setattr(trust, "check_login", lambda *_: None)
    error = await local.error(op, **fields)
    assert error["message"].startswith(f"the credential is for {URL}, and cannot go to {ELSEWHERE}")


@pytest.mark.parametrize("client_secret", [None, "hunter2"])
async def test_a_refresh_token_and_a_client_secret_stay_with_their_issuer(
    local, home, monkeypatch, waits, client_secret
):
    def configure(issuer):
        auth = {"oauth": {"issuer": issuer, "client_id": "c"}}
        home.config(json.dumps({"servers": {"prod": {"url": URL, "auth": auth}}}))

    with ScriptedProvider() as own, ScriptedProvider() as other:
        configure(own.url)
        await local.ok("sign_in_begin", server="prod", store="file", client_secret=client_secret)
        await local.ok("sign_in_finish")
        configure(other.url)
        monkeypatch.setattr(binding, "is_for_client", lambda *_: True)
        error = await local.error("get", server="prod", rejected="access-1")
        assert error["message"] == f"the credential is for {own.url}, and cannot go to {other.url}"
        assert other.forms("/token") == []


async def test_a_jobs_stored_secret_stays_with_its_issuer(local, home, monkeypatch):
    with ScriptedProvider() as own, ScriptedProvider() as other:
        job = {"client_id": "c", "grant": "client_credentials", "client_secret": "hunter2"}
        await local.ok("sign_in_job", server="prod", url=URL, store="file", issuer=own.url, **job)
        config = home.path / "credd.yaml"
        config.write_text(config.read_text().replace(own.url, other.url))
        local.restart()
        monkeypatch.setattr(binding, "is_for_client", lambda *_: True)
        error = await local.error("get", server="prod")
        assert error["message"] == f"the credential is for {own.url}, and cannot go to {other.url}"
        assert other.forms("/token") == []


async def test_the_daemons_own_requests_name_their_url(upstream):
    secret, network = Secret("marked").bound_to(parse_url(URL)), Network(NetworkSettings({}))
    with pytest.raises(RefusedError, match=f"cannot go to {upstream.url}"):
        await network.request(upstream.url, bearer=secret)
    with pytest.raises(RefusedError, match=r"cannot go to https://127\.0\.0\.1:1"):
        showing = replace(network, certificate=ClientCertificate(secret, secret))
        await showing.request("https://127.0.0.1:1")
    assert upstream.requests == []


ASTRAY = Credential(server="prod", endpoint=URL, method="bearer", source="file", token="marked")


def test_auth_sends_no_token_that_is_for_another_url(upstream):
    class WrongClient:
        def get(self, url, rejected):
            return ASTRAY

    with pytest.raises(RefusedError, match=f"cannot go to {upstream.url}"):
        httpx.get(upstream.url, auth=Auth(WrongClient()))
    assert upstream.requests == []


def test_a_client_shows_no_certificate_that_is_for_another_origin():
    with pytest.raises(RefusedError, match=f"cannot go to {ELSEWHERE}"):
        _tls.context_for(ELSEWHERE, replace(ASTRAY, cert="cert", key="marked"))


WITH_A_WRONG_DAEMON = f"""
import sys
from omnigraph_cred import _launch
from omnigraph_cred._connection import Connection
usual = Connection.call
def call(*arguments, **fields):
    reply = usual(*arguments, **fields)
    reply.get("credential", {{}})["endpoint"] = "{URL}"
    return reply
Connection.call = call
sys.argv += {{arguments}}
sys.exit(_launch.main())
"""


@pytest.mark.parametrize("command", [["api", "/graphs"], ["exec", "--", "env"]])
def test_no_command_passes_on_a_token_that_is_for_another_url(home, upstream, command):
    home.login("prod", "marked", upstream.url, "--no-check")
    done = home.run("python", "-c", WITH_A_WRONG_DAEMON.replace("{arguments}", repr(command)))
    assert done.returncode == 4 and f"cannot go to {upstream.url}" in done.stderr
    assert "marked" not in done.stdout + str([seen.token for seen in upstream.requests])
