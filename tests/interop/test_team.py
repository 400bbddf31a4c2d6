"""docs/team.md as it is written, with the real Keycloak, OmniGraph and nginx."""

import contextlib
import json
import ssl

import httpx
import pytest
import trustme

from tests.interop.keycloak import DEVICE_FLOW, audience_mapper
from tests.support.docs import each_block, filled_in, stand_in_for
from tests.support.gate import policy
from tests.support.home import ROOT, URL, Home, end, free_port, need, wait_for, write
from tests.support.real_server import TOKENS, RealServer, with_omnigraph
from tests.support.recipes import follow_login

# Keycloak takes a minute or more to start.
pytestmark = pytest.mark.timeout(900)

NGINX = """
daemon off; master_process off; pid {0}/nginx.pid; error_log stderr; events {{}}
http {{
  access_log off; client_body_temp_path {0}; proxy_temp_path {0};
  fastcgi_temp_path {0}; uwsgi_temp_path {0}; scgi_temp_path {0};
  {1}
}}
"""


class Team:
    """The operator works in `home`, and Ada in a home of her own."""

    def __init__(self, home, keycloak):
        self.home, self.adas = home, with_omnigraph(Home(home.root / "ada"))
        self.server = RealServer(home)
        self.server_tokens = write(home.cwd / "server-tokens.json", json.dumps(TOKENS))
        self.put_on_server("server.policy.yaml", policy(gate="graph_list"))
        port = free_port()
        self.url = f"https://127.0.0.1:{port}"
        self.realm = keycloak.realm(
            attributes=DEVICE_FLOW, protocolMappers=[audience_mapper(self.url)]
        )
        self.blanks = {
            "http://127.0.0.1:9000": self.server.url,
            "https://id.example.com/realms/REALM": self.realm.issuer,
            URL: self.url,
            "listen 443": f"listen 127.0.0.1:{port}",
            "/etc/omnigraph": str(home.root),
            **{each: str(free_port()) for each in ("8081", "8082")},
        }
        stand_in_for(home, "gh", 'cat > "$HOME/ci-token"')
        authority = trustme.CA()
        issued = authority.issue_cert("127.0.0.1")
        write(home.root / "gate.pem", issued.cert_chain_pems[0].bytes())
        write(home.root / "gate.key", issued.private_key_pem.bytes())
        roots = write(self.adas.cwd / "company-ca.pem", authority.cert_pem.bytes())
        self.tls = ssl.create_default_context(cafile=roots)
        self.gate_pids = set()

    def local(self, text):
        return filled_in(text, self.blanks)

    def blocks(self, heading):
        return list(map(self.local, each_block("team.md", heading, "sh")))

    def follow(self, script, who=None, **options):
        done = (who or self.home).run("sh", "-ec", script, **options)
        self.gate_pids |= {int(path.read_text()) for path in self.home.cwd.glob("gate-*.pid")}
        assert done.returncode == 0, done.stderr
        return done

    def start_nginx(self):
        example = self.local((ROOT / "examples" / "gate" / "nginx.conf").read_text())
        config = write(self.home.root / "nginx.conf", NGINX.format(self.home.root, example))
        self.home.spawn("nginx", "-e", "stderr", "-c", config)
        wait_for(lambda: self.ask("GET", "/healthz", "none") == 200)

    def put_on_server(self, name, text):
        write(self.server.cluster / name, text)
        self.server.run("cluster apply --config cluster --as ada")
        self.server.restart(self.server_tokens)

    def give_role(self, name, role):
        self.realm.admin("POST", "/roles", {"name": role})
        (user,) = self.realm.admin("GET", f"/users?username={name}").json()
        found = self.realm.admin("GET", f"/roles/{role}").json()
        self.realm.admin("POST", f"/users/{user['id']}/role-mappings/realm", [found])

    @property
    def ci_token(self):
        return (self.home.user / "ci-token").read_text().strip()

    def ask(self, method, path, token, **options):
        headers = {"authorization": f"Bearer {token}", "x-forwarded-for": "10.6.6.6"}
        # It comes from another address than nginx does, and so is no proxy to be believed.
        transport = httpx.HTTPTransport(verify=self.tls, local_address="127.0.0.2")
        with (
            httpx.Client(transport=transport, timeout=120) as client,
            contextlib.suppress(httpx.ConnectError),
        ):
            return client.request(method, self.url + path, headers=headers, **options).status_code

    def add(self, token, name, branch):
        body = {"params": {"name": name}, "branch": branch}
        return self.ask("POST", "/graphs/kb/queries/add", token, json=body)

    def head_of(self, branch):
        commits = self.server.ask("GET", f"/graphs/kb/commits?branch={branch}").json()["commits"]
        return max(commits, key=lambda commit: commit["created_at"])

    def close(self):
        for pid in self.gate_pids:
            end(pid)
        self.adas.close()


@pytest.fixture
def team(home, keycloak):
    need("nginx", "curl")
    with contextlib.closing(Team(home, keycloak)) as team:
        yield team


def rows_in(output):
    return [line.split()[1:] for line in output.splitlines() if not line.startswith("TIME")]


def test_the_guide_from_setting_up_to_the_question(home, team):
    first_files, service, gates = team.blocks("Set up")
    assert "Graphs: kb" in team.follow(first_files, input="token-of-gate\n").stdout
    assert "Graph kb: policy" in team.follow(service).stdout
    home.env["OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"] = home.cwd / "tokens.json"
    team.follow(gates)
    logs = sorted(home.cwd.glob("gate-*.log"))
    wait_for(lambda: all('"listening"' in path.read_text() for path in logs), 60)
    team.start_nginx()

    team.give_role("ada", "maintainers")
    login, work = team.blocks("Add a person")[0].split("\n", 1)
    done = follow_login(team.adas, team.realm.act_as_person, *login.split())
    assert done.returncode == 0, done.stderr
    shown = team.follow(work, team.adas).stdout
    assert "accepted" in shown and "Grace" in shown
    as_the_gate = team.head_of("main")
    assert as_the_gate["actor_id"] == "gate"
    assert (team.add(team.ci_token, "Bot", "dev"), team.add(team.ci_token, "Bot", "main")) == (
        200,
        403,
    )

    actors, new_gates = team.blocks("Commits under each person's name")
    assert "Restart the OmniGraph server" in team.follow(actors).stderr
    servers_own = json.loads((team.server.cluster / "kb.policy.yaml").read_text())
    servers_own["groups"]["gate"] += ["sso:ada", "ci"]
    team.put_on_server("kb.policy.yaml", json.dumps(servers_own))
    team.follow(new_gates)
    adas_token = team.adas.token("work")
    assert team.add(adas_token, "Alan", "main") == 200
    as_herself = team.head_of("main")
    assert as_herself["actor_id"] == "sso:ada"

    old = team.ci_token
    team.follow(*team.blocks("Rotate a token"))
    wait_for(lambda: [team.ask("GET", "/branches", team.ci_token) for _ in range(4)] == [200] * 4)
    assert team.ci_token != old and team.add(old, "Old", "dev") == 200
    # The real server reads a list in which a token overlaps, and no write is lost around it.
    team.follow("omnigraph-gate actors rotate sso:ada --actor-tokens server-tokens.json; sleep 2")
    assert team.add(adas_token, "Before", "dev") == 200
    team.server.restart(team.server_tokens)
    assert team.add(adas_token, "After", "dev") == 200
    assert team.head_of("dev")["actor_id"] == "sso:ada"

    team.follow(team.blocks("Remove a person")[0] + "sleep 2")
    assert [team.add(adas_token, "Late", "main") for _ in logs] == [403, 403]
    error = team.adas.error("status", "--check")
    assert "deny list" in error["message"] and "operator" in error["hint"]

    changed, refused = team.blocks("Who changed main, and who was refused?")[0].splitlines()
    by_ada = ["sso:ada", "written", "200", "change", "kb", "main", "add"]
    assert rows_in(team.follow(changed).stdout) == [
        [*by_ada, "127.0.0.1", as_the_gate["graph_commit_id"]],
        [*by_ada, "127.0.0.2", as_herself["graph_commit_id"]],
    ]
    rows = rows_in(team.follow(refused).stdout)
    place = ["kb", "main", "add", "127.0.0.2", "-"]
    assert ["ci", "refused", "403", "change", *place] in rows
    assert rows.count(["sso:ada", "refused", "403", "invoke_query", *place]) == 2
    assert all('"request"' in path.read_text() for path in logs)
