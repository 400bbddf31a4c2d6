"""A new store, or a new operation, takes three source files. These tests add one of each to a copy."""

import shutil

import pytest

from tests.support.home import ROOT, URL, write

pytestmark = pytest.mark.afresh

TOY_STORE = """
import json

from omnigraph_credd.host import files
from omnigraph_credd.stores.base import Entry


class ToyStore:
    def __init__(self, path):
        self.path = path

    def _read(self):
        return json.loads(files.read(self.path) or "{}")

    async def check_reachable(self, caller):
        self._read()

    async def get(self, key, caller):
        values = self._read().get(key)
        return values and Entry.of(values)

    async def put(self, key, entry, caller):
        files.write(self.path, json.dumps(self._read() | {key: entry.reveal()}).encode())

    async def check_can_put(self, key, caller):
        files.check_can_write(self.path)

    async def delete(self, key, caller):
        rest = {other: values for other, values in self._read().items() if other != key}
        files.write(self.path, json.dumps(rest).encode())

    def forget(self):
        pass
"""


@pytest.fixture
def source(home):
    """A copy of the source, which this home's commands and daemon run."""
    copy = home.root / "source"
    for package in (ROOT / "omnigraph_credd", ROOT / "clients" / "omnigraph_cred"):
        shutil.copytree(package, copy / package.name)
    home.env["PYTHONPATH"] = str(copy)
    return copy


def add(path, text, *, after=None):
    """At the end of the file, unless `after` says where."""
    old = path.read_text()
    assert after is None or old.count(after) == 1
    path.write_text(old.replace(after, after + text) if after else old + text)


def test_a_store_needs_its_file_its_registration_and_its_name(home, source):
    daemon, toy = source / "omnigraph_credd", home.path / "credentials.toy"
    write(daemon / "stores" / "toy.py", TOY_STORE)
    registry = daemon / "stores" / "combined.py"
    add(registry, "from omnigraph_credd.stores.toy import ToyStore\n")
    add(registry, '"toy": ToyStore(home / "credentials.toy"),', after='"file": self.file,')
    add(daemon / "wire" / "__init__.py", '"toy": "the toy box", ', after="STORES = {")

    said = home.ok("login", "prod", "--url", URL, "--store", "toy", input="first\n")
    assert "The token is in the toy box." in said
    assert home.ok("token", "prod") == "first\n"
    assert home.json("status")["servers"][0]["store"] == "toy"

    home.ok("login", "test", "--url", f"{URL}/test", "--store", "file", input="second\n")
    assert home.json("move", "--to", "toy")["moved"] == [{"name": "test", "from": "file"}]
    assert "second" not in home.credentials.read_text()
    assert home.ok("token", "test") == "second\n"
    assert "prod, test: in the toy box" in home.ok("lock")
    assert home.json("unlock")["unlocked"] == ["toy"]

    home.ok("logout", "prod")
    assert "first" not in toy.read_text()
    assert home.cred("token", "prod").returncode == 3

    write(home.path / "credd.yaml", "credentials: {store: toy}")
    assert home.json("login", "prod", input="third\n")["store"] == "toy"
    toy.chmod(0o644)
    assert f"{toy} is open to other users" in home.cred("doctor").stdout
    assert "Kept in the toy box: prod, test.\n" in home.ok("uninstall")


def test_an_operation_needs_its_message_its_handler_and_its_caller(home, source):
    add(
        source / "omnigraph_credd" / "wire" / "messages.py",
        "class ShoutReply(TypedDict):\n    text: str\n"
        "class Shout(Request[ShoutReply], kw_only=True):\n    text: str\n",
    )
    add(
        source / "omnigraph_credd" / "daemon" / "ops" / "control.py",
        "@operation(messages.Shout)\n"
        "async def shout(call, request):\n    return {'text': request.text.upper()}\n",
    )
    add(
        source / "omnigraph_cred" / "cli" / "daemon.py",
        "@daemon.command()\n"
        "def shout():\n    print(base.daemon().call(op.Shout, text='hello')['text'])\n",
    )
    assert home.ok("daemon", "shout") == "HELLO\n"
    assert home.json("audit")["records"][-1]["op"] == "shout"
