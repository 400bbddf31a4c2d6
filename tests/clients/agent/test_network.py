"""A closed network, with real clients inside it. Every name leads to loopback, or nowhere."""

import os
import shlex
import socket
import ssl
import threading

import pytest
import trustme

from examples.upstream import Upstream
from omnigraph_cred.agent import host_proxy
from omnigraph_credd.conventions.network import NetworkSettings
from omnigraph_credd.core.hosts import AllowedHosts, Host, HostRule
from tests.support.home import free_port, need, wait_for, write
from tests.support.lease import REAL, Agent

CURL = "curl -sS -m 20"


@pytest.fixture
def names(home):
    """What runs a command on a machine that knows these names, and looks up no other."""
    need("curl")
    hosts = "127.0.0.1 localhost site.test a.site.test api.anthropic.com\n"
    files = {"hosts": hosts, "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n"}
    mounts = [("--ro-bind", write(home.root / n, text), f"/etc/{n}") for n, text in files.items()]
    return "bwrap", "--dev-bind", "/", "/", "--die-with-parent", *mounts[0], *mounts[1]


@pytest.fixture
def site(home):
    """An HTTPS server with a private authority, which the user trusts."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("site.test", "far.test").configure_cert(context)
    home.env["CURL_CA_BUNDLE"] = write(home.user / "ca.pem", authority.cert_pem.bytes())
    home.env["SSL_CERT_FILE"] = home.env["CURL_CA_BUNDLE"]
    with Upstream(tls=context) as server:
        yield server


def host_lines(home, agent):
    records = home.json("leases", "log", agent.run("echo $OMNIGRAPH_LEASE")[1])["records"]
    return [(r["route"], r["outcome"]) for r in records if r["route"].startswith("HOST")]


@pytest.mark.parametrize("preset", [(), ("--preset", "strict")])
def test_only_the_lease_and_the_listed_hosts_are_reached(home, confine, names, site, other, preset):
    secure, plain = f"site.test:{site.server_port}", f"site.test:{other.server_port}"
    agent = confine(*preset, f"--allow-host={secure}", f"--allow-host={plain}", under=names)
    assert agent.run("readlink /proc/self/ns/net")[1] != os.readlink("/proc/self/ns/net")
    assert "Ada" in agent.run("omnigraph-cred query people")[1]
    assert '"/one"' in agent.run(f"{CURL} https://{secure}/one https://{secure}/two")[1]
    assert agent.run(f"{CURL} -u me:own -H 'Host: else.test' -d body http://{plain}/x?y")[0] == 0
    (seen,) = other.requests
    assert (seen.path, seen.body, seen.headers["host"]) == ("/x?y", b"body", plain)
    assert seen.headers["authorization"] == "Basic bWU6b3du"

    assert "Failed to connect" in agent.run(f"{CURL} {other.url}")[1]
    assert "response 403" in agent.run(f"{CURL} https://else.test/")[1]
    refused = agent.run(f"{CURL} http://{plain}/ http://site.test:81/ -o /dev/null")[1]
    assert refused.endswith("the user can allow it with --allow-host site.test:81")
    assert host_lines(home, agent) == [
        *((f"HOST {secure}", "opened"), (f"HOST {plain}", "opened")),
        *(("HOST else.test:443", "blocked"), ("HOST site.test:81", "blocked")),
    ]
    said = agent.finish()
    assert "flag:\n  --allow-host else.test\n  --allow-host site.test:81\n" in said
    assert "1 request: 1 allowed" in said and len(other.requests) == 2


def test_a_name_that_leads_to_a_private_address_needs_the_users_own_word(confine, names, other):
    port = other.server_port
    for listed, is_reached in {
        (f"*.site.test:{port}",): False,
        (f"*.site.test:{port}", f"127.0.0.1:{port}"): True,
        (f"a.site.test:{port}",): True,
    }.items():
        agent = confine(*(f"--allow-host={host}" for host in listed), under=names)
        said = agent.run(f"{CURL} http://a.site.test:{port}/there")[1]
        assert ("/there" if is_reached else "it leads to a private address") in said
        agent.finish()
    agent = confine("--preset", "claude", under=names)
    assert "it leads to a private address" in agent.run(f"{CURL} http://api.anthropic.com/")[1]
    agent.finish()


async def test_it_connects_to_the_address_that_was_judged(monkeypatch):
    """A second look at this name would lead to 127.0.0.1."""

    async def first_look(host):
        return ["127.0.0.2"]

    async def note(host, refused_for):
        assert refused_for is None

    monkeypatch.setattr(host_proxy, "_addresses_of", first_look)
    with socket.create_server(("127.0.0.2", 0)) as listener:
        listed = f"localhost:{listener.getsockname()[1]}"
        allowed = AllowedHosts([HostRule.parse(listed)])
        proxy = host_proxy.HostProxy(allowed, NetworkSettings({}), note, None)
        _, plain = await proxy._open(Host.parse(listed))
        plain.close()
        with listener.accept()[0] as accepted:
            assert accepted.getsockname()[0] == "127.0.0.2"


def test_a_listed_port_of_this_machine_is_at_its_usual_address(confine):
    """Its server speaks first, and answers only after the client has finished sending."""

    def serve():
        with listener.accept()[0] as connection:
            connection.sendall(b"hello ")
            received = b"".join(iter(lambda: connection.recv(65536), b""))
            threading.Event().wait(0.6)
            connection.sendall(b"%d" % len(received))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        threading.Thread(target=serve, daemon=True).start()
        agent = confine("--allow-host", f"localhost:{port}", "--allow-host", "127.0.0.1")
        client = f"import socket; s = socket.create_connection(('127.0.0.1', {port}))"
        client += "; s.sendall(bytes(3000000)); s.shutdown(1); print(s.makefile().read())"
        assert agent.run(f'python -c "{client}"') == (0, "hello 3000000")
    assert "most programs will not reach 127.0.0.1; list it with a port" in agent.finish()


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        ("GET / HTTP/1.1\\r\\nHost: site.test", 400),
        ("GET ftp://site.test/ HTTP/1.1\\r\\nHost: site.test", 400),
        ("CONNECT 0x7f.1:443 HTTP/1.1\\r\\nHost: site.test", 400),
        ("CONNECT site.test%00.x:443 HTTP/1.0", 400),
        ("GET http://site.test@else.test/ HTTP/1.1\\r\\nHost: site.test", 400),
        ("GET http://else.test/ HTTP/1.1\\r\\nHost: site.test", 403),
        ("CONNECT site.test:22 HTTP/1.0", 403),
        ("CONNECT nowhere.test:443 HTTP/1.0", 502),
    ],
)
def test_a_request_that_names_no_listed_host_plainly_goes_nowhere(confine, names, request_, status):
    agent = confine("--allow-host=site.test", "--allow-host=nowhere.test", under=names)
    send = f"exec 3<>/dev/tcp/127.0.0.1/${{HTTP_PROXY##*:}}; printf %b '{request_}\\r\\n\\r\\n' >&3"
    said = agent.run(shlex.join(["bash", "-c", f"{send}; head -1 <&3"]))
    assert said[1].startswith(f"HTTP/1.1 {status} ")
    agent.finish()


def test_the_network_ends_with_the_lease(home, confine, names, site):
    started, release = threading.Event(), threading.Event()
    site.script = lambda _: started.set() or (release.wait(60) and None)
    agent = confine("--allow-host", f"site.test:{site.server_port}", under=names)
    lease = agent.run("echo $OMNIGRAPH_LEASE")[1]
    fetch = f"{CURL} https://site.test:{site.server_port}/"
    agent.run(f"({fetch}; echo cut $?) >/tmp/out 2>&1 &")
    assert started.wait(30)
    home.ok("leases", "revoke", lease)
    wait_for(lambda: "cut 5" in agent.run("cat /tmp/out")[1])
    assert "response 401" in agent.run(fetch)[1] and len(site.requests) == 1
    assert "this lease has ended" in agent.run("omnigraph-cred query people")[1]
    release.set()
    agent.finish()


@pytest.fixture
def company(home, site):
    """tinyproxy, with a password. Only it knows the name far.test."""
    need("tinyproxy")
    port = free_port()
    settings = f"Port {port}\nListen 127.0.0.1\nBasicAuth me PASS-WORD\nLogLevel Connect\n"
    hosts = write(home.root / "its hosts", "127.0.0.1 far.test\n")
    lookups = write(home.root / "its lookups", "hosts: files\n")
    mounts = ("--ro-bind", hosts, "/etc/hosts", "--ro-bind", lookups, "/etc/nsswitch.conf")
    command = ("tinyproxy", "-d", "-c", write(home.root / "tinyproxy.conf", settings))
    home.spawn("bwrap", "--dev-bind", "/", "/", "--die-with-parent", *mounts, *command)
    wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
    url = f"http://me:PASS%2DWORD@127.0.0.1:{port}"
    return {"HTTPS_PROXY": url, "http_proxy": url}


def test_the_companys_proxy_and_authority_apply(strict, names, site, other, company):
    secure, plain = f"far.test:{site.server_port}", f"far.test:{other.server_port}"
    flags = (f"--allow-host={secure}", f"--allow-host={plain}", "--pass-env=HTTPS_PROXY")
    agent = strict(*flags, under=names, env=company)
    assert agent.run(f"{CURL} https://{secure}/one http://{plain}/two")[1].count('"path"') == 2
    assert "tinyproxy" in str(other.requests[0].headers.get_all("via"))
    assert (
        "PASS" not in agent.run("env")[1] and not other.requests[0].headers["proxy-authorization"]
    )
    agent.finish()


@pytest.mark.parametrize("scheme", ["https", "http"])
def test_the_lease_reaches_its_server_through_it(home, names, site, other, company, scheme):
    server = site if scheme == "https" else other
    home.login(token=REAL, url=f"{scheme}://far.test:{server.server_port}")
    agent = Agent(home, "--write", "new", sandbox=True, under=names, env=company)
    ask = f'{CURL} -H "authorization: Bearer $OMNIGRAPH_TOKEN" $OMNIGRAPH_SERVER/queries'
    assert "add_person" in agent.run(ask)[1] and server.requests[-1].token == REAL
    agent.finish()


def test_its_refusal_is_told_without_its_password(home, names, site, company):
    home.login(token=REAL, url=f"https://far.test:{site.server_port}")
    env = {"HTTPS_PROXY": company["HTTPS_PROXY"].replace("PASS", "WRONG"), "NO_PROXY": "own.test"}
    agent = Agent(home, sandbox=True, under=names, env=env)
    said = agent.refusal("GET /queries", status=502)
    assert "(from HTTPS_PROXY) answered 40" in said and "WRONG" not in said
    assert agent.run("echo $NO_PROXY $no_proxy")[1].split() == ["own.test,127.0.0.1"] * 2
    agent.finish()


def test_the_proxy_itself_may_speak_tls(home, names, site):
    """The stand-in is the proxy here, and is sent a whole URL."""
    home.login(token=REAL, url="http://far.test")
    env = {"HTTP_PROXY": f"https://site.test:{site.server_port}"}
    agent = Agent(home, sandbox=True, under=names, env=env)
    assert agent.status("GET /schema") == 200
    assert site.requests[-1].path == "http://far.test/graphs/kb/schema"
    agent.finish()
