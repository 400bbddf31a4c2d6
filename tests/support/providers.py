"""Identity providers: the real oidc-provider, and a scripted one for quirks and outages."""

import html
import itertools
import json
import re
import shutil
import subprocess
from urllib.parse import parse_qsl

import httpx
import pytest

from examples.upstream import Upstream
from tests.support.home import ROOT, need

_FOLDER = ROOT / "tests" / "oidc"


class RealProvider:
    def __init__(self, home, life=3600):
        need("node")
        if not (_FOLDER / "node_modules" / "oidc-provider").exists():
            pytest.skip("oidc-provider is not installed; `make test` does that where npm is")
        self._home = home
        streams = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.child = home.spawn(shutil.which("node"), _FOLDER / "provider.mjs", life, **streams)
        self.issuer = next(
            line for line in self.child.stdout if line.startswith("issuer ")
        ).split()[1]

    @property
    def events(self):
        return httpx.get(f"{self.issuer}/test/events").json()

    def begin(self, *arguments):
        """Start `login`, and return it with what it tells the person."""
        login = self._home.spawn("omnigraph-cred", "login", *arguments, "--json")
        return login, json.loads(login.stderr.readline())["sign_in"]

    def act_as_person(self, begun, who="ada", deny=False):
        """Fill in the provider's own pages, as a browser would."""
        with httpx.Client(follow_redirects=True, verify=False) as browser:
            page = browser.get(begun["url"])
            while form := re.search(r'<form[^>]* action="([^"]+)"', page.text):
                if deny and (abort := re.search(r'href="([^"]+/abort)"', page.text)):
                    browser.get(abort[1])
                    return
                fields = dict(re.findall(r'name="(\w+)" value="([^"]*)"', page.text))
                fields.pop("abort", None)
                fields |= {"login": who, "password": "any"} if 'name="login"' in page.text else {}
                fields |= (
                    {"user_code": begun["user_code"]} if 'name="user_code"' in page.text else {}
                )
                page = browser.post(page.url.join(html.unescape(form[1])), data=fields)

    def sign_in(self, *arguments, who="ada"):
        login, begun = self.begin(*arguments)
        self.act_as_person(begun, who)
        assert login.wait() == 0, login.stderr.read()
        return json.loads(login.stdout.read())


class ScriptedProvider(Upstream):
    """Answers by the book, unless `answers[path]` has something queued."""

    def __init__(self, **options):
        super().__init__(**options)
        self.answers = {}
        self.keys = []
        self.script = self._answer
        self._numbers = itertools.count(1)

    def forms(self, path):
        return [dict(parse_qsl(seen.body.decode())) for seen in self.requests if seen.path == path]

    def tokens(self, **changes):
        n = next(self._numbers)
        body = {
            "access_token": f"access-{n}",
            "refresh_token": f"refresh-{n}",
            "token_type": "Bearer",
            "expires_in": 3600,
        }
        return 200, {key: value for key, value in (body | changes).items() if value is not None}

    def device(self, **changes):
        body = {
            "device_code": "d",
            "user_code": "U",
            "verification_uri": f"{self.url}/go",
            "expires_in": 600,
            "interval": 1,
        }
        return 200, {key: value for key, value in (body | changes).items() if value is not None}

    def metadata(self, **changes):
        names = {
            "token": "token",
            "device_authorization": "device",
            "revocation": "revoke",
            "authorization": "auth",
        }
        endpoints = {f"{name}_endpoint": f"{self.url}/{path}" for name, path in names.items()}
        return 200, {"issuer": self.url, "jwks_uri": f"{self.url}/jwks", **endpoints, **changes}

    def _answer(self, seen):
        if queue := self.answers.get(seen.path):
            queued = queue.pop(0)
            return queued() if callable(queued) else queued
        usual = {
            "/.well-known/openid-configuration": self.metadata,
            "/token": self.tokens,
            "/device": self.device,
            "/revoke": lambda: (200, b""),
            "/jwks": lambda: (200, {"keys": self.keys}),
        }
        return usual.get(seen.path, lambda: (404, b""))()
