"""Proxies and private roots, for the CLI and for the daemon alike."""

import socket
import ssl

import httpx
import pytest
import trustme

from omnigraph_credd.conventions.network import NetworkSettings
from tests.support.home import free_port, need, wait_for, write
from tests.support.idp.internet import Internet
from tests.support.providers import ScriptedProvider

PROXY = "http://proxy.test:3128"
NAME = "graph.corp.test"


@pytest.mark.parametrize("variable", ["no_proxy", "NO_PROXY"])
@pytest.mark.parametrize(
    ("entry", "direct", "proxied"),
    [
        ("corp.test", "corp.test a.b.corp.test CORP.test.", "notcorp.test corp.test.evil.test"),
        (".Corp.test.", "corp.test a.corp.test", "acorp.test"),
        ("*.corp.test", "a.corp.test", "a.test"),
        ("corp.test:8443", "corp.test:8443 a.corp.test:8443", "corp.test corp.test:844"),
        ("corp.test:443", "corp.test", "corp.test:8443"),
        ("192.0.2.0/24", "192.0.2.7 192.0.2.255:8443", "192.0.3.1 a.test [2001:db8::1]"),
        ("192.0.2.7/24:8443", "192.0.2.9:8443", "192.0.2.9"),
        ("192.0.2.7", "192.0.2.7", "192.0.2.70"),
        ("2.7", "", "192.0.2.7"),
        ("2001:db8::/32", "[2001:db8::1]", "[2001:db9::1] 192.0.2.7"),
        ("2001:db8::1", "[2001:DB8:0::1]:8443", "[2001:db8::2]"),
        ("[2001:db8::1]:8443", "[2001:db8::1]:8443", "[2001:db8::1]"),
        ("a.test, b.test c.test,,", "a.test b.test c.test", "d.test"),
        ("x.test,*", "a.test 192.0.2.7", ""),
        ("., /33, [, :, 192.0.2.0/99, <local>", "localhost 127.0.0.2 [::1]", "a.test 192.0.2.7"),
    ],
)
def test_no_proxy(variable, entry, direct, proxied):
    settings = NetworkSettings(
        {"HTTPS_PROXY": PROXY, variable.swapcase(): "other.test", variable: entry}
    )
    for hosts, expected in ((direct + " other.test", None), (proxied, PROXY)):
        for host in hosts.split():
            proxy = settings.proxy_for(httpx.URL(f"https://{host}/"))
            assert (proxy and proxy.url) == expected, host


def test_the_lower_case_proxy_wins_unless_it_is_blank():
    url = httpx.URL("https://a.test")
    for lower, variable in (("lower.test:1", "https_proxy"), (" ", "HTTPS_PROXY")):
        env = {"https_proxy": lower, "HTTPS_PROXY": PROXY, "http_proxy": "plain.test"}
        assert NetworkSettings(env).proxy_for(url).variable == variable


def test_a_python_with_no_roots_of_its_own_gets_certifis(monkeypatch, tmp_path):
    bare = ssl.get_default_verify_paths()._replace(
        openssl_cafile=str(tmp_path / "none"), openssl_capath=str(tmp_path)
    )
    monkeypatch.setattr(ssl, "get_default_verify_paths", lambda: bare)
    assert len(NetworkSettings({}).tls_context().get_ca_certs()) > 50


@pytest.fixture
def site(home):
    """A server that is also a provider. It is on loopback, under a name that only our programs know."""
    resolver = f"""
        import socket
        real = socket.getaddrinfo
        socket.getaddrinfo = lambda host, *rest, **more: real(
            "127.0.0.1" if host in ({NAME!r}, {NAME.encode()!r}) else host, *rest, **more
        )
    """
    home.env["PYTHONPATH"] = write(home.root / "site" / "sitecustomize.py", resolver).parent
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(NAME).configure_cert(context)
    write(home.cwd / "corp.pem", authority.cert_pem.bytes())
    write(home.cwd / "other.pem", trustme.CA().cert_pem.bytes())
    home.env["SSL_CERT_FILE"] = "corp.pem"
    with ScriptedProvider(tls=context) as provider:
        provider.url = provider.url.replace("127.0.0.1", NAME)
        provider.answers["/x"] = [(200, {})] * 9
        yield provider


@pytest.fixture
def tinyproxy(home, site):
    """It cannot resolve the site's name, so it hands its tunnels to a stand-in that can."""
    need("tinyproxy")
    port, log, unchanged = free_port(), home.root / "tinyproxy.log", dict(home.env)
    internet = Internet(home)
    internet.route(NAME, site.server_port)
    beyond, home.env = home.env["https_proxy"].removeprefix("http://"), unchanged
    settings = f"""
        Port {port}
        Listen 127.0.0.1
        BasicAuth ada hunter2
        Upstream http {beyond}
        LogLevel Connect
        LogFile "{log}"
    """
    home.spawn("tinyproxy", "-d", "-c", write(home.root / "tinyproxy.conf", settings))

    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_for(is_up)
    with internet:
        yield port, lambda: log.read_text().count(f"CONNECT {NAME}")


@pytest.fixture(params=["the CLI", "the daemon"])
def send(request, home, site):
    """Makes requests to the site. Returns the error's text, or None."""
    job = ("--issuer", site.url, "--client-id", "c", "--grant", "client_credentials")
    commands = {
        "the CLI": ("api", "/x", "--server", site.url),
        "the daemon": (
            "login",
            "job",
            "--url",
            "https://g.test",
            *job,
            "--client-secret-from",
            "env:LANG",
        ),
    }

    def run(**env):
        done = home.cred(*commands[request.param], env=env)
        assert "hunter2" not in done.stderr and done.returncode in (0, 6, 7), done.stderr
        return done.stderr if done.returncode else None

    return run


def test_through_a_real_proxy_or_around_it(site, tinyproxy, send):
    port, tunnels = tinyproxy
    proxy = f"ada:hunter2@127.0.0.1:{port}"
    for bypass in (".corp.test", f"{NAME}:{site.server_port}"):
        assert send(HTTPS_PROXY=proxy, NO_PROXY=bypass) is None and tunnels() == 0
    assert (
        send(HTTPS_PROXY=f"HTTP://{proxy}/any/path", https_proxy=" ", no_proxy=f"{NAME}:1") is None
    )
    assert tunnels() > 0
    refused = send(https_proxy=f"127.0.0.1:{port}")
    assert "answered 407" in refused and "user and password in https_proxy" in refused


@pytest.mark.parametrize(
    ("env", "says"),
    [
        (
            {"HTTPS_PROXY": "http://ada:hunter2@127.0.0.1:1"},
            "the proxy 127.0.0.1:1 (from HTTPS_PROXY)",
        ),
        ({"https_proxy": "socks5://127.0.0.1:1"}, "https_proxy is not the URL"),
        ({"HTTPS_PROXY": "http://127.0.0.1:port"}, "HTTPS_PROXY is not the URL"),
        ({"HTTPS_PROXY": "http://hunter2:1/x@127.0.0.1:1"}, "HTTPS_PROXY is not the URL"),
        ({"SSL_CERT_FILE": "missing.pem"}, "missing.pem (SSL_CERT_FILE): No such file"),
        ({"SSL_CERT_FILE": "."}, "(SSL_CERT_FILE): not a regular file"),
        (
            {"SSL_CERT_FILE": "", "SSL_CERT_DIR": "missing"},
            "SSL_CERT_DIR names no folder",
        ),
        ({"SSL_CERT_FILE": "other.pem"}, "only the roots in SSL_CERT_FILE are trusted"),
        ({"SSL_CERT_FILE": " "}, "for a private CA, set SSL_CERT_FILE"),
    ],
)
def test_an_error_names_the_variable_at_fault(send, env, says):
    assert says in send(**env)


def test_the_daemons_own_roots_do_not_count(home, send):
    home.spawn("omnigraph-credd", env={"SSL_CERT_FILE": home.cwd / "corp.pem"})
    wait_for(lambda: home.pid)
    assert "CERTIFICATE_VERIFY_FAILED" in send(SSL_CERT_FILE=None)
