"""macOS cannot be run here. These tests have keyring's real bindings call a stand-in for the system.

In it, adding a duplicate is an error, and so is updating a missing item. A locked keychain raises a
dialog, unless user interaction has been turned off.
"""

import ctypes
import ctypes.util
import functools
import importlib.util
import plistlib
import sys
from pathlib import Path

import keyring
import pytest

from omnigraph_credd.host.caller import Caller
from omnigraph_credd.stores.keychains import macos
from omnigraph_credd.wire.errors import LockedError
from tests.support.home import BIN, write


class System:
    """Security and CoreFoundation. A pointer is an index into `objects`."""

    kCFTypeDictionaryKeyCallBacks = kCFTypeDictionaryValueCallBacks = None

    def __init__(self):
        self.objects, self.items = [None], {}
        self.is_locked, self.may_ask, self.dialogs, self.fails_writes = False, True, 0, False
        for name in dir(self):
            if name.startswith(("CF", "Sec")):  # As on a library, each takes attributes.
                setattr(self, name, functools.partial(getattr(self, name)))

    def new(self, thing):
        self.objects.append(thing)
        return len(self.objects) - 1

    def at(self, pointer):
        return self.objects[getattr(pointer, "value", pointer)]

    def CFStringCreateWithCString(self, _, text, encoding):
        return self.new(text.decode())

    def CFNumberCreate(self, _, kind, number):
        return self.new(number._obj.value)

    def CFDataCreate(self, _, data, size):
        return self.new(data[:size])

    def CFDictionaryCreate(self, _, keys, values, *rest):
        return self.new(
            {self.at(key): self.at(value) for key, value in zip(keys, values, strict=True)}
        )

    def CFDataGetBytePtr(self, data):
        return ctypes.cast(ctypes.c_char_p(self.at(data)), ctypes.c_void_p).value

    def CFDataGetLength(self, data):
        return len(self.at(data))

    def SecKeychainSetUserInteractionAllowed(self, state):
        self.may_ask = bool(state.value)

    def _item(self, query):
        """The item's key, and the status so far."""
        asked = self.at(query)
        assert asked["kSecClass"] == "kSecClassGenericPassword"
        key = asked["kSecAttrService"], asked["kSecAttrAccount"]
        if self.is_locked and not self.may_ask:
            return key, -25308
        self.dialogs += self.is_locked
        return key, 0 if key in self.items else -25300

    def SecItemCopyMatching(self, query, result):
        key, status = self._item(query)
        if status == 0:
            result._obj.value = self.new(self.items[key])
        return status

    def SecItemAdd(self, query, _):
        key, status = self._item(query)
        return self._write(key, query) if status == -25300 else status or -25299

    def SecItemUpdate(self, query, change):
        key, status = self._item(query)
        return status or self._write(key, change)

    def SecItemDelete(self, query):
        key, status = self._item(query)
        if status == 0:
            del self.items[key]
        return status

    def _write(self, key, attributes):
        if self.fails_writes:
            return -34  # errSecDiskFull
        self.items[key] = self.at(attributes)["kSecValueData"]
        assert isinstance(self.items[key], bytes)
        return 0


@pytest.fixture
def system():
    return System()


@pytest.fixture
def mac(system, monkeypatch):
    path = Path(keyring.__file__).parent / "backends" / "macOS" / "api.py"
    specification = importlib.util.spec_from_file_location("api", path)
    api = importlib.util.module_from_spec(specification)
    with monkeypatch.context() as patch:
        patch.setattr(ctypes.util, "find_library", lambda name: name)
        patch.setattr(ctypes, "CDLL", lambda _: system)
        specification.loader.exec_module(api)
    api.k_ = lambda name: ctypes.c_void_p(system.new(name))
    return lambda may_prompt=False: macos.MacKeychain(api, may_prompt=may_prompt)


def test_an_item_is_changed_in_place_so_that_a_failed_write_keeps_it(system, mac):
    for value in ("first", "second"):
        mac().set("s", "a", value)
    system.fails_writes = True
    with pytest.raises(Exception, match="-34"):
        mac().set("s", "a", "third")
    assert mac().get("s", "a") == "second"
    for _ in range(2):
        mac().delete("s", "a")
    assert mac().get("s", "a") is None


def test_a_dialog_opens_only_with_leave(system, mac):
    mac().set("s", "a", "T")
    system.is_locked = True
    for action in (
        lambda k: k.get("s", "a"),
        lambda k: k.set("s", "a", "U"),
        lambda k: k.delete("s", "a"),
    ):
        with pytest.raises(LockedError):
            action(mac())
    assert system.dialogs == 0 and mac(may_prompt=True).get("s", "a") == "T" and system.dialogs == 1


def test_a_person_at_a_mac_has_no_display_variable(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert Caller(interactive=True).sees_dialogs
    assert not Caller(interactive=True, env={"SSH_CONNECTION": "a 1 b 22"}).sees_dialogs
    assert not Caller().sees_dialogs


@pytest.mark.parametrize(
    ("printed", "account", "found"),
    [
        ('"ada"', "ada", "theirs"),
        ('0x7A6FC3AB  "zo\\303\\253"', "zoë", "theirs"),
        ('"omnigraph-credd-0123"', "omnigraph-credd-0123", None),
    ],
)
def test_another_tools_item_is_found_under_any_account(
    mac, monkeypatch, tmp_path, printed, account, found
):
    listing = write(
        tmp_path / "listing", f'attributes:\n    "acct"<blob>={printed}\n    "svce"<blob>="team"\n'
    )
    script = (
        f'#!/bin/sh\n[ "$*" = "find-generic-password -s team" ] && cat "{listing}" || exit 44\n'
    )
    monkeypatch.setattr(macos, "SECURITY", write(tmp_path / "security", script, 0o700))
    mac().set("team", account, "theirs")
    assert (mac().find("team"), mac().find("absent")) == (found, None)


# As launchctl is reported to behave: a job stays loaded for a while after `bootout`, and until it
# has gone, `bootstrap` fails with status 5.
LAUNCHCTL = """\
    #!/bin/sh
    cd "$(dirname "$0")"
    case $1 in
      bootstrap) [ ! -e job ] || { echo Bootstrap failed: 5 >&2; exit 5; }; echo running > job ;;
      bootout) [ -e job ] || exit 3; echo SIGTERMed > job; (sleep 1; rm job) >/dev/null 2>&1 & exit 36 ;;
      print) cat job || exit 113 ;;
    esac
    """


def test_setup_launchd_writes_an_agent_that_runs_the_daemon(home):
    assert "no launchctl" in home.cred("setup", "launchd").stderr
    folder = write(home.root / "bin" / "launchctl", LAUNCHCTL, 0o700).parent
    home.env["PATH"] += f":{folder}"
    home.start()
    (path,) = map(Path, home.json("setup", "launchd")["files"])
    assert path.parent == home.user / "Library" / "LaunchAgents" and home.pid is None
    agent = plistlib.loads(path.read_bytes())
    assert agent["Label"] == path.stem and agent["ProgramArguments"] == [
        str(BIN / "omnigraph-credd")
    ]
    assert agent["EnvironmentVariables"] == {"OMNIGRAPH_HOME": str(home.path)}
    assert Path(agent["StandardErrorPath"]).parent.is_dir()
    home.ok("setup", "launchd")
    assert (folder / "job").read_text() == "running\n"
    home.ok("setup", "launchd", "--remove")
    assert not path.exists() and not (folder / "job").exists()
