"""Sends every operation to a real daemon, often enough to see each field that a reply can have."""

import json
import socket

from examples.upstream import Upstream
from tests.support.gate import ISSUER, Signer, policy, tokens_for
from tests.support.home import URL, wait_for, write
from tests.support.providers import ScriptedProvider
from tests.support.replies import check_type

# In these maps the keys are data, such as a graph's id, and not field names.
KEYED = {"graphs", "keys", "failures", "left", "variables", "attributes", "env", "home_files"}
KEYED |= {"client_ids"}
# These hold whatever the user's config, or a record of any release, holds.
FREE = {"config", "value", "records"}


def fields_in(value, path=""):
    """The path of each field, with `*` for any key of a keyed map."""
    name = path.rpartition(".")[2]
    if name in FREE:
        return
    if isinstance(value, list):
        for item in value:
            yield from fields_in(item, path)
    elif isinstance(value, dict):
        for key, child in value.items():
            below = f"{path}.{'*' if name in KEYED else key}".lstrip(".")
            if name not in KEYED:
                yield below
            yield from fields_in(child, below)


class Tour:
    def __init__(self, home):
        self.home = home
        self.replies = []
        """Pairs of an operation's name and one of its replies."""
        with home.raw() as self._raw, ScriptedProvider() as provider:
            self._credentials()
            self._signing_in(provider)
            self._lease()
            self._branches()
            self._config()
            self._stores()
            self._policies_and_bundles()
            self._gate()
            self._gates_files(provider)
            self._daemon()

    def call(self, op, *, ok=True, env=None, over=None, **fields):
        context = {"cwd": str(self.home.cwd), "env": self.home.environment(env)}
        reply = (over or self._raw).call(op, **context, **fields)
        assert reply["ok"] == ok, reply
        if ok:
            check_type(op, reply)
        self.replies.append((op, reply))
        return reply

    def _credentials(self):
        write(self.home.path / "pem", "text")
        source = {"file": "pem"}
        prompts = {"command": ["echo", "T"], "terminal": True, "timeout": "1m"}
        servers = {
            "mutual": {
                "url": "https://mutual.test",
                "auth": {"mtls": {"cert": source, "key": source}},
                "ca_file": "pem",
                "ca_only": True,
            },
            "prompting": {"url": "https://c.test", "auth": {"bearer": {"token": prompts}}},
            "sourced": {"url": "https://b.test", "auth": {"bearer": {"token": {"env": "B"}}}},
        }
        self.home.config(json.dumps({"servers": servers}))
        self.call("store", server="prod", url=URL, token="T", store="file")
        self.call("get", server="mutual")
        self.call("get", server="sourced", more_env=True, ok=False)
        self.call("get", server="prompting", commands={}, ok=False)
        self._raw.send("get", server="prompting", env=self.home.environment(), notices=True)
        self.replies.append(("get", self._raw.reply()))
        assert self._raw.reply()["ok"]
        self.call("locate", server="prod", branch="review", for_child=True)
        self.call("prepare_exec", server="prod")
        request = json.dumps({"version": 1, "purpose": "data", "endpoint": URL})
        self.call("helper", request=request.encode())
        self.call("server_contract", url=URL)
        entry = {"protocol": b"https", "host": b"git.test", "username": b"u", "password": b"p"}
        self.call("git_store", attributes=entry)
        self.call("git_get", attributes=entry)
        self.call("store", server="openai", url="https://api.openai.com", token="K", store="file")
        self.call("status")
        self.call("server_remove", server="openai")
        self.call("git_erase", attributes=entry)
        self.call("name_login", url=URL)
        self.call("server_list")
        with Upstream() as server:
            self.call("try_token", server="near", url=server.url, token="T")
            self.call("store", server="near", url=server.url, token="T", store="file")
            self.call("try_server", server="near")
        self.call("server_rename", server="near", to="gone")
        self.call("server_remove", server="gone")

    def _signing_in(self, provider):
        who = {"server": "work", "url": "https://work.test", "store": "file"}
        self.call("login_plan", **who)
        named = {"authorization_servers": [ISSUER], "omnigraph_client_ids": {ISSUER: "c"}}
        metadata = (200, {"resource": provider.url, **named})
        provider.answers["/.well-known/oauth-protected-resource"] = [metadata]
        self.call("login_plan", server="new", url=provider.url, discover=True)
        self.call("sign_in_plan", **who, issuer=provider.url, client_id="c")
        job = {"issuer": provider.url, "client_id": "c", "grant": "client_credentials"}
        self.call("sign_in_job", **who | job | {"server": "job"}, client_secret="s")
        self.call("sign_in_begin", **who, issuer=provider.url, client_id="c")
        self.call("sign_in_finish")
        token = self.call("get", server="work")["credential"]["token"]
        provider.answers["/token"] = [(429, b"", {"retry-after": "30"})]
        self.call("get", server="work", rejected=token, ok=False)

    def _lease(self):
        relay = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["agent"]}
        lease = self.call("lease_open", graph="prod/kb", **relay)["lease"]
        self.call("lease_judge", kind="schema")
        self.call("lease_refused", route="GET (unknown)", status=404)
        self.call("lease_host", host="a.test:443", reason="it is not listed")
        self.call("preset_get", name="claude")
        self.call("lease_credential", lease=lease)
        self.call("leases")
        self.call("lease_log", lease=lease)
        self.call("lease_revoke", lease=lease)
        self.call("lease_wait", lease=lease)
        self.call("lease_close")
        # These two have the fields that a bearer token's credential lacks.
        for server in ("mutual", "work"):
            with self.home.raw() as raw:
                opened = self.call("lease_open", graph=f"{server}/kb", over=raw, **relay)
                self.call("lease_credential", lease=opened["lease"])
        self.call("erase", server="work")

    def _branches(self):
        relay = {"proxy_url": "http://127.0.0.1:1", "proxy_token": "t", "command": ["agent"]}
        with self.home.raw() as lent, self.home.raw() as person:
            url = self.call("lease_open", graph="prod/kb", write="work", over=lent, **relay)["url"]
            branch, review = (
                {"url": url, "name": "work"},
                {"commit": "c", "target_commit": None, "changes": ""},
            )
            self.call("branch_made", over=lent, **branch)
            self.call("branch_reviewed", over=person, review={"target": "main", **review}, **branch)
            self.call("branches", url=url)
            self.call("branch_gone", **branch)

    def _config(self):
        storage = {"uri": "s3://b/g", "region": "r", "endpoint": "https://s3.test", "profile": "p"}
        project = {"graphs": {"local": {"storage": storage}}, "defaults": {"graph": "nowhere"}}
        path = self.home.project(json.dumps(project))
        self.call("config_view", origins=True)
        self.call("config_view", resolved=True, graph="local")
        for env in (None, {"B": "b"}):
            self.call("config_view", resolved=True, graph="sourced/kb", env=env)
        self.call("config_check")
        self.home.project("graphs: {g: {uri: https://theirs.test, bearer_token_env: C}}")
        self.call("get", graph="g", env={"C": "c"}, consents=[], ok=False)
        self.call("config_migrate")
        path.unlink()
        self.call("use", graph="prod/kb")
        self.call("default")
        self.call("status")
        self.call("prepare_query", kind="query", name="people")
        self.call("setup_omnigraph")

    def _stores(self):
        self.call("vault_init", passphrase="one")
        self.call("move", to="vault")
        self.call("vault_passwd", passphrase="one", new_passphrase="two")
        self.call("stored")
        self.call("lock")
        self.call("get", server="prod", ok=False)
        askpass = write(self.home.root / "askpass", "#!/bin/sh\necho two\n", 0o700)
        env = self.home.environment({"DISPLAY": ":987", "SSH_ASKPASS": askpass})
        self._raw.send("unlock", env=env, interactive=True, notices=True, dialog=True)
        self.replies.append(("unlock", self._raw.reply()))
        assert self._raw.reply()["ok"]
        self.call("unlock", passphrase="two")

    def _policies_and_bundles(self):
        write(self.home.cwd / "policy.yaml", policy(ada="change"))
        question = {"actor": "ada", "action": "change"}
        cases = {"version": 1, "cases": [{"id": "c", "expect": "allow", **question}]}
        write(self.home.cwd / "cases.yaml", json.dumps(cases))
        self.call("policy_check", file="policy.yaml")
        self.call("policy_explain", file="policy.yaml", **question)
        self.call("policy_test", file="policy.yaml", tests="cases.yaml")
        self.call("bundle_keygen", name="b")
        self.call("bundle_sign", key="b.key", out="b.jws", serial=1)
        self.call("bundle_verify", file="b.jws", public_keys=["b.pub"])

    def _gate(self):
        tokens = tokens_for(self.home, "ada")
        self.call("actors_rotate", actor="ada")
        signer = Signer(ISSUER)
        write(self.home.cwd / "keys.json", json.dumps({"keys": [signer.public]}))
        oidc = {"issuer": ISSUER, "audience": "omnigraph", "jwks_offline_path": "keys.json"}
        oidc |= {"groups_claim": "groups", "client_id": "c"}
        project = {
            "graphs": {"kb": {"storage": "kb.omni", "policy": {"file": "policy.yaml"}}},
            "serve": {"auth": {"mode": "hybrid", "oidc": oidc}},
        }
        self.home.project(json.dumps(project))
        earlier = {"source": str(self.home.cwd / "omnigraph.yaml"), "graphs": {}}
        flags = {"actor_tokens": str(tokens), "no_reads_without_policy": True}
        opened = self.call("gate_open", upstream="prod", earlier=earlier, **flags)
        with self.home.raw() as raw:
            self.call("gate_join", gate=opened["gate"], over=raw)
        self.call("verify", token=signer.token(aud="another"))
        self.call("verify", token=signer.token(hasgroups=True), needs=[{"action": "export"}])
        for token in ("token-of-ada", "a stranger's"):
            self.call("gate_explain", token=token)
        write_once = {"token": "token-of-ada", "needs": [{"action": "change"}], "admit": 1}
        self.call("release", slot=self.call("verify", **write_once)["slot"])
        self.call("gate_health")
        project["graphs"]["hr"] = project["graphs"]["kb"]
        self.home.project(json.dumps(project))
        wait_for(lambda: "graphs" in self.call("verify", token="token-of-ada"))

    def _gates_files(self, provider):
        self.call("gate_init", folder="new", graphs=["kb"], issuer=provider.url, audience="a")
        self.call("actors_add", config="new", actor="ci", with_token=True)
        self.call("actors_remove", config="new", actor="ci")
        self.call("actors_list", config="new")

    def _daemon(self):
        self.call("erase_all")
        self.home.credentials.chmod(0o644)
        self.call("doctor")
        self.call("audit")
        self.call("hello", version="0")
        self.call("info")
        self.call("stop")
        assert self._raw.socket.recv(1, socket.MSG_PEEK) == b""
