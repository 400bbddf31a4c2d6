"""A desktop under Xvfb: the real dialogs of gnome-keyring, KeePassXC and KWallet, on a private bus."""

import base64
import os
import re
import subprocess
import uuid
from pathlib import Path

import pytest
from jeepney import DBusAddress, message_bus, new_method_call
from jeepney.io.blocking import open_dbus_connection

from tests.support.home import need, wait_for, write
from tests.support.keychain import Keychain

PROMPTER = Path("/usr/libexec/gcr-prompter")


class Desktop(Keychain):
    """A person's part is played by xdotool."""

    def __init__(self):
        need("Xvfb", "xdotool", "dbus-daemon")
        super().__init__()
        self._programs = []
        told, telling = os.pipe()
        # Without -noreset, Xvfb restarts when xdotool leaves, and drops a dialog that is connecting.
        options = ["-noreset", "-nolisten", "tcp", "-screen", "0", "1024x768x24"]
        command = ["Xvfb", "-displayfd", str(telling), *options]
        self._programs.append(
            subprocess.Popen(command, pass_fds=[telling], stderr=subprocess.DEVNULL)
        )
        os.close(telling)
        with open(told) as number:
            self.env["DISPLAY"] = f":{number.readline().strip()}"
        self._own |= self.env | {"NO_AT_BRIDGE": "1", "LANG": "C.UTF-8", "GIO_USE_VFS": "local"}

    def open(self, *command, input=b""):
        program = self._spawn(*command)
        self._programs.append(program)
        program.stdin.write(input)
        program.stdin.close()
        return program

    def has_name(self, name):
        with open_dbus_connection(self.address) as connection:
            return connection.send_and_get_reply(message_bus.NameHasOwner(name)).body[0]

    def windows(self, title):
        return self._run("xdotool", "search", "--onlyvisible", "--name", title).stdout.split()

    def wait_for_dialog(self, title):
        return wait_for(lambda: self.windows(title), 60)[-1]

    def answer(self, title, *keys, text=None):
        """Waits for a dialog, types `text` and presses `keys` in it, and waits until it is gone."""
        window = self.wait_for_dialog(title)
        self._run("xdotool", "windowfocus", "--sync", window, "sleep", "0.3")
        if text:
            self._run("xdotool", "type", text)
        self._run("xdotool", "key", *keys)
        wait_for(lambda: window not in self.windows(title))

    def close(self):
        for program in reversed(self._programs):
            # KeePassXC would first ask about saving. Xvfb has a socket to remove.
            program.terminate() if program.args[0] == "Xvfb" else program.kill()
            program.wait()
        super().close()


class Gnome(Desktop):
    def start(self):
        need("gnome-keyring-daemon")
        if not PROMPTER.exists():
            pytest.skip("gcr is not installed")
        return super().start()

    def expect_dialogs(self):
        """The prompter would be started on demand on a real bus. It leaves when it is idle."""
        self.open("env", "GCR_PERSIST=1", PROMPTER)
        wait_for(lambda: self.has_name("org.gnome.keyring.SystemPrompter"))


class KeePassXC(Desktop):
    """With its defaults, it asks before each program reads an item."""

    def start(self, **settings):
        """`settings` are those of its section FdoSecrets, or `Security` for that section's lines."""
        need("keepassxc", "keepassxc-cli")
        lines = [f"{key}={value}" for key, value in settings.items() if key != "Security"]
        config = write(
            self.folder / "keepassxc.ini",
            "[General]\nSingleInstance=false\nUpdateCheckMessageShown=true\n"
            f"[Security]\n{settings.get('Security', '')}\n"
            "[FdoSecrets]\nEnabled=true\nShowNotification=false\n" + "\n".join(lines) + "\n",
        )
        database = self._new_database()
        self.open("keepassxc", "--config", config, "--pw-stdin", database, input=b"pw\n")
        wait_for(self._is_unlocked, 60)
        return self

    def _new_database(self):
        """One whose root group is exposed to the Secret Service, which only its XML can say."""
        first, database = self.folder / "first.kdbx", self.folder / "db.kdbx"
        quick = ("--set-password", "--decryption-time", "100")
        self._run("keepassxc-cli", "db-create", *quick, first, input="pw\npw\n")
        xml = self._run("keepassxc-cli", "export", first, input="pw\n").stdout
        root = uuid.UUID(bytes=base64.b64decode(re.search(r"<Group>\s*<UUID>(.*?)<", xml)[1]))
        item = f"<Item><Key>FDO_SECRETS_EXPOSED_GROUP</Key><Value>{{{root}}}</Value></Item>"
        xml = re.sub("<CustomData/>|(?=</Meta>)", f"<CustomData>{item}</CustomData>", xml, count=1)
        self._run(
            "keepassxc-cli",
            "import",
            *quick,
            write(self.folder / "db.xml", xml),
            database,
            input="pw\npw\n",
        )
        return database


class KWallet(Desktop):
    def start(self):
        """The wallet is opened as it is at a login, by the hash of a password."""
        need("kwalletd5")
        write(self.folder / ".config" / "kwalletrc", "[Wallet]\nFirst Use=false\n")
        # The first login makes the wallet. Only from the second on is it a Secret Service's.
        for _ in range(2):
            self.stop()
            wait_for(lambda: not self.has_name("org.kde.kwalletd5"))
            self.daemon = self.open("kwalletd5")
            wait_for(lambda: self.has_name("org.kde.kwalletd5"), 60)
            self._call("pamOpen", "sayi", "kdewallet", bytes(range(56)), 0)
        return self

    def lock(self):
        self._call("closeAllWallets", None)

    def _call(self, method, signature, *body):
        wallet = DBusAddress("/modules/kwalletd5", "org.kde.kwalletd5", "org.kde.KWallet")
        with open_dbus_connection(self.address) as connection:
            connection.send(new_method_call(wallet, method, signature, body))
            connection.send_and_get_reply(new_method_call(wallet, "wallets"))
