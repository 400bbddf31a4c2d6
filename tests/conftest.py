import fcntl
import gc
import os
import signal
import socket
import threading
import types

import pytest
import trio
from hypothesis import HealthCheck, settings

from examples.upstream import Upstream
from omnigraph_cred import _starter
from omnigraph_credd.methods.oauth import device
from omnigraph_credd.stores import sealed
from tests.support import cheap_vault, forked
from tests.support.home import NO_OMNIGRAPH, Home, need
from tests.support.idp.internet import Internet
from tests.support.keychain import Keychain
from tests.support.lease import REAL, Agent
from tests.support.local import Local
from tests.support.newer_server import NewerServer
from tests.support.recipes import Recipe

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")

# A background job starts with some signals ignored, and so would the commands that tests send them
# to. A handler, even one that does nothing, is not inherited.
signal.signal(signal.SIGINT, signal.default_int_handler)
for number in (signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2):
    if signal.getsignal(number) is signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip is a failure in CI: {report.longrepr}"
    return report


@pytest.fixture
def home(tmp_path, monkeypatch, request):
    """A scratch home. The test's own process lives in it too, for the library's sake."""
    scratch = Home(tmp_path)
    scratch.forks &= not request.node.get_closest_marker("afresh")
    if scratch.forks:
        monkeypatch.setattr(_starter, "subprocess", forked.SUBPROCESS_FOR_STARTER)
    for name in list(os.environ):
        if name.startswith(
            ("OMNIGRAPH_", "DBUS_", "XDG_", "AWS_", "PYTHON_KEYRING")
        ) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name in ("HOME", "OMNIGRAPH_HOME"):
        monkeypatch.setenv(name, scratch.env[name])
    monkeypatch.setenv("PATH", str(NO_OMNIGRAPH), prepend=os.pathsep)
    monkeypatch.chdir(scratch.cwd)
    yield scratch
    scratch.close()


@pytest.fixture
async def local(home, nursery, monkeypatch):
    if home.forks:
        monkeypatch.setattr(sealed.Recipe, "fresh", cheap_vault.recipe)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        daemon = Local(home, nursery, ours)
        yield daemon
        daemon.services.forget()
        await daemon.services.stores.keychain.tidy()


@pytest.fixture
def upstream():
    with Upstream() as server:
        yield server


@pytest.fixture
def other():
    """A second server, which a secret of the first must never reach."""
    with Upstream() as server:
        yield server


@pytest.fixture
def bus():
    """A session bus on which no keychain runs yet."""
    need("dbus-daemon", "gnome-keyring-daemon", "secret-tool")
    keychain = Keychain()
    yield keychain
    keychain.close()


@pytest.fixture
def keychain(home, bus):
    home.env |= bus.env
    return bus.start()


@pytest.fixture(params=["file", "vault", "keychain"])
def store(request, home):
    """Each store in turn, set up so that logins go to it."""
    if request.param == "vault":
        home.ok("vault", "init", input="pass\n")
    elif request.param == "keychain":
        request.getfixturevalue("keychain")
    return request.param


@pytest.fixture
def lend(home, upstream):
    """Starts a lease on a server that the user has logged in to."""
    home.login(token=REAL, url=upstream.url)
    return lambda *flags, **options: Agent(home, *flags, **options)


@pytest.fixture
def server():
    """It knows the token `good`, and has the graphs `hr` and `kb`."""
    with NewerServer(token="good") as stand_in:
        yield stand_in


@pytest.fixture
def waits(monkeypatch):
    """The pauses of the device flow, which are noted instead of taken."""
    noted = []

    async def sleep(seconds):
        noted.append(seconds)
        await trio.lowlevel.checkpoint()

    monkeypatch.setattr(
        device, "trio", types.SimpleNamespace(sleep=sleep, move_on_after=trio.move_on_after)
    )
    return noted


@pytest.fixture
def internet(home):
    with Internet(home) as stand_ins:
        yield stand_ins


@pytest.fixture
def recipe(home, internet, tmp_path_factory):
    class TakingTurns(Recipe):
        """Only one login at a time, among all workers, can listen on a recipe's fixed port."""

        def log_in(self, *arguments, **options):
            with (tmp_path_factory.getbasetemp().parent / "fixed-port.lock").open("w") as lock:
                if self.heading in ("Okta", "Auth0", "Cognito"):
                    fcntl.flock(lock, fcntl.LOCK_EX)
                return super().log_in(*arguments, **options)

    return lambda heading, **blanks: TakingTurns(
        home, heading, {"CLIENT_ID": "cli"} | blanks, internet
    )


@pytest.fixture
def held(upstream):
    """Until it is set, the upstream holds each request that has the header X-Hold."""
    release = threading.Event()
    upstream.script = lambda seen: release.wait(60) and None if seen.headers["x-hold"] else None
    yield release
    release.set()


def pytest_collection_finish():
    """What has been imported by now stays, so the garbage collector need not keep looking at it."""
    gc.freeze()
