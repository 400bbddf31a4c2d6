"""Real keychains with their real dialogs, under Xvfb."""

import contextlib
import shutil
import time

import pytest

from omnigraph_credd.stores.keychains import secret_service
from tests.support.desktop import Desktop, Gnome, KeePassXC, KWallet
from tests.support.home import URL, need
from tests.support.keychain import AWKWARD
from tests.support.providers import ScriptedProvider
from tests.support.terminal import Terminal

ACCESS, UNLOCK = "Access Request", "Unlock Login Keyring"
HOST = {"protocol": "https", "host": "git.test"}
NO_DISPLAY = {"DISPLAY": None}
NOBODY_THERE = [NO_DISPLAY, {"SSH_CONNECTION": "a 1 b 22"}, {"OMNIGRAPH_AGENT_MODE": "1"}]
WAITING = "Waiting for the keychain: answer its dialog on your desktop."


@pytest.fixture
def start(home):
    with contextlib.ExitStack() as stack:

        def run(kind, **settings):
            desktop = stack.enter_context(contextlib.closing(kind()))
            home.env |= desktop.env
            return desktop.start(**settings)

        yield run


def at_terminal(home, *arguments, **options):
    return Terminal(home, "omnigraph-cred", *arguments, **options)


def is_refused_without_a_dialog(home, desktop, title):
    for env in NOBODY_THERE:
        assert home.token("prod", env=env) == "!locked"
        assert at_terminal(home, "token", "prod", env=env).finish() == 5
    for command in ("status", "doctor"):
        home.cred(command)
    assert desktop.windows(title) == []


@pytest.mark.parametrize(
    ("kind", "settings"), [(Gnome, {}), (KeePassXC, {"ConfirmAccessItem": "false"}), (KWallet, {})]
)
def test_a_script_stores_rotates_and_reads_awkward_secrets(home, start, kind, settings):
    desktop = start(kind, **settings)
    for token in ("first", AWKWARD):
        assert home.json("login", "prod", "--url", URL, input=token + "\n")["store"] == "keychain"
    home.git("store", **HOST, username="CORP\\me", password="{PASSWORD} é")
    home.kill()
    assert (home.token("prod"), desktop.items("omnigraph:prod")) == (AWKWARD, 1)
    assert home.git("get", **HOST) == {"username": "CORP\\me", "password": "{PASSWORD} é"}
    assert (
        at_terminal(home, "logout", "prod").finish() == 0 and desktop.items("omnigraph:prod") == 0
    )


def test_kwallet_is_never_sent_a_secret_under_a_key_that_it_derives_otherwise(start, monkeypatch):
    def two_bad_ones_first():
        session = usual()
        if len(opened) % 3 == 0:
            session.my_private_key = 0  # The shared secret is then 1, which KWallet cannot know.
        elif len(opened) % 3 == 1:
            session.my_public_key = 0xFFA0 << 1008
        opened.append(session)
        return session

    usual, opened = secret_service.Session, []
    monkeypatch.setattr(secret_service, "Session", two_bad_ones_first)
    monkeypatch.setattr(secret_service, "_connections", {})
    with secret_service.connect([start(KWallet).address]) as connection:
        wallet = secret_service.SecretService(connection, may_prompt=False)
        wallet.set("service", "account", "value")
        assert wallet.get("service", "account") == "value" and len(opened) >= 6


def test_gnome_keyrings_dialog_is_for_a_person_who_may_take_their_time(home, start):
    desktop = start(Gnome)
    home.login()
    desktop.expect_dialogs()
    desktop.lock()
    home.ok("lock")
    is_refused_without_a_dialog(home, desktop, UNLOCK)
    cancelled = at_terminal(home, "token", "prod")
    desktop.answer(UNLOCK, "Escape")
    assert cancelled.finish() == 5 and "locked" in cancelled.screen
    person = at_terminal(home, "token", "prod")
    desktop.wait_for_dialog(UNLOCK)
    # A script that asks meanwhile gives up after 4 s. The dialog outlasts that.
    assert "dialog has not been answered" in home.error("token", "prod", env=NO_DISPLAY)["message"]
    desktop.answer(UNLOCK, "Return", text="login password")
    assert person.finish() == 0 and person.screen.splitlines() == [WAITING, "T"]


def test_keepassxc_asks_only_a_person_and_remembers_their_yes_until_lock(home, start):
    desktop = start(KeePassXC)
    assert home.login().returncode == 0
    home.ok("lock")
    is_refused_without_a_dialog(home, desktop, ACCESS)
    assert home.login(token="by a script", env=NO_DISPLAY).returncode == 5
    assert desktop.windows(ACCESS) == []
    denied = at_terminal(home, "token", "prod")
    desktop.answer(ACCESS, "Escape")
    assert denied.finish() == 5 and "allow the reading" in denied.screen

    person = at_terminal(home, "token", "prod")
    desktop.wait_for_dialog(ACCESS)
    time.sleep(5)  # Longer than a keychain has when it shows no dialog.
    desktop.answer(ACCESS, "Return")
    assert person.finish() == 0 and person.screen.splitlines() == [WAITING, "T"]
    assert home.login(token="rotated").returncode == 0 and home.token("prod") == "rotated"
    home.ok("lock")
    assert home.token("prod", env=NO_DISPLAY) == "!locked"


@pytest.mark.parametrize("confirms", [False, True])
def test_keepassxc_deletes_for_a_person_and_later_what_a_script_had_to_leave(home, start, confirms):
    desktop = start(
        KeePassXC, Security=f"NoConfirmMoveEntryToRecycleBin={str(not confirms).lower()}"
    )
    for name in ("prod", "other"):
        home.login(name, "T", f"{URL}/{name}")
    home.ok("lock")
    by_script = home.cred("logout", "other")
    assert by_script.returncode == 0 and "allow the deletion" in by_script.stderr
    assert home.token("other") == "!no_credential" and desktop.items("omnigraph:other") == 1
    for command, name in ((["logout", "prod"], "prod"), (["unlock"], "other")):
        person = at_terminal(home, *command)
        if confirms:
            desktop.answer("recycle bin", "shift+Tab", "space")
        assert person.finish() == 0 and "warning" not in person.screen
        assert desktop.items(f"omnigraph:{name}") == 0


def test_keepassxc_gets_a_refreshed_sign_in_or_none_is_spent(home, start):
    desktop = start(KeePassXC)
    with ScriptedProvider() as provider:
        provider.answers["/token"] = [provider.tokens(expires_in=0)]
        home.ok("login", "prod", "--url", URL, "--issuer", provider.url, "--client-id", "c")
        home.ok("lock")
        assert (
            home.token("prod", env=NO_DISPLAY) == "!locked" and len(provider.forms("/token")) == 1
        )
        person = at_terminal(home, "token", "prod")
        desktop.answer(ACCESS, "Return")
        assert person.finish() == 0 and person.screen.splitlines() == [WAITING, "access-2"]


def test_a_closed_kwallet_asks_only_a_person(home, start):
    desktop = start(KWallet)
    home.login()
    desktop.lock()
    home.ok("lock")
    is_refused_without_a_dialog(home, desktop, "KDE Wallet")
    person = at_terminal(home, "token", "prod")
    desktop.answer("KDE Wallet", "Escape")
    assert person.finish() == 5


def test_no_yes_outlasts_a_lock_that_came_while_a_dialog_was_open(home, start):
    desktop = start(KeePassXC)
    for name in ("prod", "other"):
        home.login(name, "T", f"{URL}/{name}")
    home.ok("lock")
    first = at_terminal(home, "token", "prod")
    desktop.answer(ACCESS, "Return")
    second = at_terminal(home, "token", "other")
    desktop.wait_for_dialog(ACCESS)
    home.ok("lock")
    assert home.token("prod", env=NO_DISPLAY) == "!locked"
    desktop.answer(ACCESS, "Return")
    assert (first.finish(), second.finish()) == (0, 0)
    assert home.token("prod", env=NO_DISPLAY) == "!locked"


def test_ides_with_a_display_and_no_terminal_share_one_dialog_of_the_keychains(home, start):
    desktop = start(Gnome)
    home.login()
    desktop.expect_dialogs()
    desktop.lock()
    home.ok("lock")
    ides = [home.spawn("omnigraph-cred", "token") for _ in range(2)]
    assert [ide.stderr.readline().strip() for ide in ides] == [WAITING] * 2
    desktop.wait_for_dialog(UNLOCK)
    assert len(desktop.windows(UNLOCK)) == 1
    desktop.answer(UNLOCK, "Return", text="login password")
    assert [ide.stdout.read() for ide in ides] == ["T\n"] * 2


@pytest.mark.parametrize(
    ("program", "title"), [("pinentry-gtk-2", "OmniGraph"), ("ssh-askpass", "OpenSSH")]
)
def test_a_real_dialog_unlocks_the_vault(home, program, title):
    need(program)
    with contextlib.closing(Desktop()) as desktop:
        home.env |= desktop.env
        if program == "ssh-askpass":
            home.env["SSH_ASKPASS"] = program
        else:
            (home.root / "pinentry").symlink_to(shutil.which(program))
            home.env["PATH"] = f"{home.root}:{home.env['PATH']}"
        home.ok("vault", "init", input="100%41 sure\n")
        home.login()
        home.ok("lock")
        cancelled = home.spawn("omnigraph-cred", "token")
        desktop.answer(title, "Escape")
        assert cancelled.wait() == 5 and "was cancelled" in cancelled.stderr.read()
        ide = home.spawn("omnigraph-cred", "token")
        desktop.answer(title, "Return", text="100%41 sure")
        assert ide.stdout.read() == "T\n"


def test_a_pinentry_that_needs_a_terminal_is_told_apart_from_a_cancel(home):
    need("pinentry-curses")
    (home.root / "pinentry").symlink_to(shutil.which("pinentry-curses"))
    home.ok("vault", "init", input="pass\n")
    home.login()
    home.ok("lock")
    error = home.error("token", env={"DISPLAY": ":987", "PATH": f"{home.root}:{home.env['PATH']}"})
    assert "could not open a window" in error["message"]
