"""Follows a recipe of docs/providers.md as it is written."""

import base64
import json
import re
import subprocess

from tests.support.docs import blocks, filled_in
from tests.support.gate import Gate
from tests.support.home import URL, write

HOST = URL.removeprefix("https://")


def claims_of(token):
    return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))


def expire(home):
    """Makes each sign-in in the credentials file due for a refresh."""
    write(
        home.credentials,
        re.sub(r"(expires|issued)_at = \d+", r"\1_at = 1", home.credentials.read_text()),
    )


def follow_login(home, person, *command, input=""):
    """Runs a `login` while `person` does what it says. The result has what it `began` with."""
    login = home.spawn(*command, stdin=subprocess.PIPE)
    login.stdin.write(input)
    login.stdin.close()
    said, begun = "", None
    for line in login.stderr:
        said += line
        if line.startswith(("and enter the code", "If the provider refuses")):
            code = re.search(r"enter the code (\S+)", said)
            begun = {"url": re.search(r"Open (\S+)", said)[1], "user_code": code and code[1]}
            page = person(begun)
            assert begun["user_code"] or "You can close this tab" in page, page
    done = subprocess.CompletedProcess(command, login.wait(), login.stdout.read(), said)
    done.began = begun
    assert "Traceback" not in said
    return done


class Recipe:
    def __init__(self, home, heading, blanks=None, internet=None):
        """`blanks` are replaced in the recipe's text. With an `internet`, the gate is at its URL."""
        self._home, self.heading, self._internet = home, heading, internet
        self.blanks = blanks or {}
        self.gate = None

    def text(self, language):
        return filled_in(blocks("providers.md", self.heading, language), self.blanks)

    def file(self, name):
        (found,) = (part for part in re.split(r"(?m)^(?=# )", self.text("yaml")) if name in part)
        return found

    def write_gate_file(self, **changes):
        """Each change sets a key of the issuer, or removes it with None."""
        text = self.file("omnigraph.yaml")
        for key, value in changes.items():
            text = re.sub(f"(?m)^      {key}: .*\n", "", text)
            text += "" if value is None else f"      {key}: {json.dumps(value)}\n"
        self._home.project(text)

    def start_gate(self, upstream, *flags, **changes):
        self.write_gate_file(**changes)
        tls = self._internet.certificate(HOST, self._home.root)
        self.gate = Gate(self._home, upstream.url, *tls, *flags)
        self._internet.route(HOST, self.gate.port)

    def write_client_file(self):
        write(self._home.path / "credd.yaml", self.file("credd.yaml"))

    def log_in(self, person, *flags, input=""):
        command = (*self.text("sh").split(), *flags)
        return follow_login(self._home, person, *command, input=input)

    def actor(self, **options):
        """As the upstream is told it, for a request through the gate."""
        return json.loads(self._home.ok("api", "/schema", "--server", "work", **options))["actor"]

    def explain(self, *flags, token=None):
        token = token or self._home.token("work")
        done = self._home.cred("explain", "--json", *flags, program="omnigraph-gate", input=token)
        assert token not in done.stdout + done.stderr
        return json.loads(done.stdout)
