"""A running `omnigraph-gate`, and what its tests need."""

import functools
import hashlib
import json
import socket
import time

import httpx
import trio
from joserfc import jwk, jws

from tests.support.home import wait_for, write

PREFIX = "OMNIGRAPH_SERVER_BEARER_TOKEN"
ISSUER = "https://id.test/"
SCOPES = dict.fromkeys(("read", "export", "change", "maintain"), "branch_scope")


def policy(protected=("main",), **grants):
    """A policy in which each actor has its own group. A grant is `action` or `action:scope`."""
    rules = []
    for actor, granted in grants.items():
        for grant in granted.split():
            action, _, scope = grant.partition(":")
            scoped = {SCOPES.get(action, "target_branch_scope"): scope} if scope else {}
            rules.append(
                {
                    "id": f"{actor}-{action}",
                    "allow": {"actors": {"group": actor}, "actions": [action], **scoped},
                }
            )
    return json.dumps(
        {
            "version": 1,
            "groups": {a: [a] for a in grants},
            "protected_branches": protected,
            "rules": rules,
        }
    )


def tokens_for(home, *actors):
    """Each actor's token is `token-of-ACTOR`."""
    path = write(
        home.root / "tokens.json", json.dumps({actor: f"token-of-{actor}" for actor in actors})
    )
    home.env[PREFIX + "S_FILE"] = path
    return path


def serve_kb(home, **grants):
    tokens_for(home, *grants)
    write(home.cwd / "policy.yaml", policy(**grants))
    home.project("version: 1\ngraphs: {kb: {storage: kb.omni, policy: {file: policy.yaml}}}")


def cluster_files(change=lambda resources, files: None, ada="change"):
    texts = {"graphs": policy(ada=ada), "server": policy(ada="graph_list")}
    digests = {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()}
    files = {
        f"__cluster/resources/policy/{name}/{digests[name]}.yaml": text
        for name, text in texts.items()
    }
    resources = {
        **{f"graph.{name}": {"digest": "0", "extra": 1} for name in ("kb", "hr")},
        "query.kb.people": {"digest": "0"},
        "schema.kb": 7,
        "policy.graphs": {"digest": digests["graphs"], "applies_to": ["graph.kb"]},
        "policy.server": {"digest": digests["server"], "applies_to": ["cluster"]},
    }
    ledger = {"version": 1, "applied_revision": {"resources": resources}, "extra": 1}
    files["__cluster/state.json"] = ledger
    change(resources, files)
    return {
        path: text if isinstance(text, str) else json.dumps(text) for path, text in files.items()
    }


class Gate:
    def __init__(self, home, upstream, *flags, env=None):
        self._log = home.root / f"gate-{time.monotonic_ns():020}.log"
        with self._log.open("w") as log:
            command = ("omnigraph-gate", "serve", "--upstream", upstream, "--bind", "127.0.0.1:0")
            self.process = home.spawn(*command, *flags, env=env, stderr=log)
        wait_for(lambda: self.process.poll() is not None or '"listening"' in self.text, 60)
        assert self.process.poll() is None, self.text
        (self.listening,) = self.events("listening")
        self.url = self.listening["url"]
        self.port = httpx.URL(self.url).port
        self._client = httpx.Client(
            timeout=60, verify=False, limits=httpx.Limits(max_keepalive_connections=0)
        )

    @property
    def text(self):
        return self._log.read_text()

    def events(self, kind):
        records = [json.loads(line) for line in self.text.split("\n")[:-1]]
        assert not [record for record in records if record["event"] == "error"]
        return [record for record in records if record["event"] == kind]

    def ask(self, method, path, actor=None, token=None, headers=None, **options):
        token = token or (actor and f"token-of-{actor}")
        headers = ({"authorization": f"Bearer {token}"} if token else {}) | (headers or {})
        return self._client.request(method, self.url + path, headers=headers, **options)

    def status(self, *request, **options):
        return self.ask(*request, **options).status_code

    def open(self, data):
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=30)
        connection.sendall(data)
        return connection

    def raw_status(self, data):
        with self.open(data) as connection:
            return int(connection.recv(4096).split()[1])

    def metrics(self):
        return self._client.get(self.listening["metrics"] + "/metrics").text


def head(request, actor, *headers, body=b""):
    length = [f"Content-Length: {len(body)}"] if body else []
    lines = [
        f"{request} HTTP/1.1",
        "Host: gate",
        f"Authorization: Bearer token-of-{actor}",
        *headers,
        *length,
    ]
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + body


@functools.cache
def _rsa_key(issuer, kid):
    """RSA keys are slow to make, so tests that name the same issuer and key id share one."""
    return jwk.generate_key("RSA", 2048)


class Signer:
    """An issuer's key, and the tokens that it signs."""

    def __init__(self, issuer, kid="k1", alg="ES256"):
        self.issuer, self.kid, self.alg = issuer, kid, alg
        curve = {"ES256": ("EC", "P-256"), "EdDSA": ("OKP", "Ed25519")}.get(alg)
        self.key = jwk.generate_key(*curve) if curve else _rsa_key(issuer, kid)
        self.public = self.key.as_dict(private=False) | {"kid": kid}

    def token(self, header=None, **claims):
        usual = {
            "iss": self.issuer,
            "aud": "omnigraph",
            "sub": "ada",
            "exp": time.time() + 1_000_000,
        }
        payload = json.dumps(
            {name: value for name, value in (usual | claims).items() if value is not None}
        )
        registry = jws.JWSRegistry(algorithms=[self.alg], strict_check_header=False)
        return jws.serialize_compact(
            {"alg": self.alg, "kid": self.kid, **(header or {})},
            payload,
            self.key,
            registry=registry,
        )


async def actor(local, token):
    return (await local.ok("verify", token=token)).get("actor")


async def until(condition):
    with trio.fail_after(30):
        while not await condition():
            await trio.sleep(0.02)


async def until_actor(local, token, expected):
    async def reached():
        return await actor(local, token) == expected

    await until(reached)


_IGNORING = """
from omnigraph_credd import __main__
from omnigraph_credd.gate.shared import SharedGate
real = SharedGate.open
def ignoring(request, *rest):
    request.{field} = {absent}
    return real(request, *rest)
SharedGate.open = ignoring
__main__.main()
"""


def start_daemon_that_ignores(home, field, absent):
    """As one does that is older than this field of `gate_open`."""
    daemon = home.spawn("python", "-c", _IGNORING.format(field=field, absent=absent))
    assert "listens" in daemon.stderr.readline()
