"""Against nginx, which demands a client certificate."""

import json

import pytest
import trustme

from tests.support.home import free_port, need, wait_for, write

NGINX = """
daemon off; master_process off; pid {0}/nginx.pid; error_log stderr; events {{}}
http {{
  access_log off;
  client_body_temp_path {0}; proxy_temp_path {0}; fastcgi_temp_path {0}; uwsgi_temp_path {0}; scgi_temp_path {0};
  server {{
    listen 127.0.0.1:{1} ssl; listen 127.0.0.1:{2} ssl;
    ssl_certificate {0}/server.pem; ssl_certificate_key {0}/server.pem;
    ssl_client_certificate {0}/ca.pem; ssl_verify_client on;
    location /away {{ return 302 https://127.0.0.1:{2}/; }}
    location / {{ add_header Set-Cookie session=1; return 200 "$ssl_client_verify"; }}
  }}
}}
"""


@pytest.fixture
def nginx(home):
    need("nginx")
    authority, folder, ports = trustme.CA(), home.root / "nginx", (free_port(), free_port())
    client = authority.issue_cert("ada@example.com")
    write(folder / "ca.pem", authority.cert_pem.bytes())
    write(
        folder / "server.pem",
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes(),
    )
    write(folder / "client.pem", client.cert_chain_pems[0].bytes())
    home.spawn(
        "nginx", "-e", "stderr", "-c", write(folder / "nginx.conf", NGINX.format(folder, *ports))
    )
    wait_for((folder / "nginx.pid").exists)
    home.env |= {
        "KEY": client.private_key_pem.bytes().decode(),
        "TMPDIR": home.user,
        "OMNIGRAPH_SERVER": "prod",
    }
    mtls = {"cert": {"file": f"{folder}/client.pem"}, "key": {"command": ["printenv", "KEY"]}}
    server = {
        "url": f"https://127.0.0.1:{ports[0]}",
        "ca_file": f"{folder}/ca.pem",
        "auth": {"mtls": mtls},
    }

    def configure(**changes):
        home.config(json.dumps({"servers": {"prod": server | changes}}))

    configure()
    return configure


def test_api_passes_with_a_key_from_a_command_that_touches_no_disk(home, nginx):
    assert home.ok("api", "/") == "SUCCESS"
    assert home.holders(home.env["KEY"].splitlines()[1]) == []
    assert "PRIVATE" not in str(home.error("token"))
    nginx(auth=None)
    assert "400" in home.error("api", "/")["message"]


def test_the_proxy_gives_a_plain_client_mtls(home, nginx):
    assert home.ok("exec", "--proxy", "--", "omnigraph-cred", "api", "/x") == "SUCCESS"


def test_the_proxy_keeps_a_session_that_the_certificate_earned(home, nginx):
    assert "session=1" in home.ok("api", "-i", "/x")
    assert "session=1" not in home.ok("exec", "--proxy", "--", "omnigraph-cred", "api", "-i", "/x")


def test_a_redirect_to_another_endpoint_gets_no_certificate(home, nginx):
    error = home.error("api", "/away", env={"SSL_CERT_FILE": home.root / "nginx" / "ca.pem"})
    assert "answered 400" in error["message"]


def test_the_servers_certificate_is_always_checked(home, nginx):
    nginx(ca_file=None)
    assert "CERTIFICATE_VERIFY_FAILED" in home.error("api", "/")["message"]
    nginx(ca_file="absent.pem")
    assert home.error("api", "/")["code"] == "bad_config"


def test_a_key_that_does_not_fit_is_a_clear_error(home, nginx):
    stranger = trustme.CA().issue_cert("x@example.com").private_key_pem.bytes().decode()
    for key in (stranger, "not a key"):
        assert "belong together" in home.error("api", "/", env={"KEY": key})["hint"]


def test_status_check_shows_the_client_certificate(home, nginx):
    """nginx answers 200 to a client with a certificate, and 400 to one without."""
    assert "answered 200" in home.error("status", "--check")["message"]
