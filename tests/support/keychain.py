"""Debian's gnome-keyring, on a session bus of its own."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import secretstorage
from jeepney import DBusErrorResponse, MessageType, message_bus
from jeepney.io.blocking import open_dbus_connection
from secretstorage.defines import SS_PATH
from secretstorage.util import SERVICE_IFACE, DBusAddressWrapper

from tests.support.home import wait_for, write

AWKWARD = r"""a\\b\n\s"{TITLE}{REF:P@I:0}\{x\}%41%;#="""
"""A token with all that some keychain treats specially."""

# No service files, so nothing is started by asking for it, and no dialog can open.
_BUS = """<busconfig><type>session</type><listen>unix:path={}/bus</listen>
<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/>
</policy></busconfig>"""


class Keychain:
    def __init__(self, user_home=None):
        self.folder = Path(tempfile.mkdtemp(prefix="keychain"))  # Short enough for a socket.
        (self.folder / "bus.conf").write_text(_BUS.format(self.folder))
        self.address = f"unix:path={self.folder}/bus"
        self.env = {"DBUS_SESSION_BUS_ADDRESS": self.address}
        self._own = self.env | {
            "HOME": str(user_home or self.folder),
            "XDG_RUNTIME_DIR": str(self.folder),
            "PATH": os.environ["PATH"],
        }
        self.daemon = None
        self._bus = self._spawn("dbus-daemon", "--nofork", f"--config-file={self.folder}/bus.conf")
        wait_for(self._is_listening)

    def _is_listening(self):
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(self.folder / "bus")) == 0

    def _spawn(self, *command):
        quiet = subprocess.DEVNULL
        return subprocess.Popen(
            command, env=self._own, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet
        )

    def _run(self, *command, input=None):
        return subprocess.run(
            command, env=self._own, input=input, capture_output=True, text=True, timeout=30
        )

    @contextlib.contextmanager
    def _collection(self):
        with open_dbus_connection(self.address) as connection:
            # A harmless first request; `keychain_worker` says why.
            DBusAddressWrapper(SS_PATH, SERVICE_IFACE, connection).get_property("Collections")
            yield secretstorage.Collection(connection)

    def _is_unlocked(self):
        with (
            contextlib.suppress(secretstorage.SecretStorageException, DBusErrorResponse),
            self._collection() as collection,
        ):
            return not collection.is_locked()
        return False

    def start(self):
        self.daemon = self._spawn(
            "gnome-keyring-daemon", "--foreground", "--unlock", "--components=secrets"
        )
        self.daemon.stdin.write(b"login password")
        self.daemon.stdin.close()
        wait_for(self._is_unlocked)
        return self

    def start_as_after_automatic_login(self):
        """Its keyring has a blank password, is plain text on disk, and starts out locked."""
        folder = Path(self._own["HOME"], ".local", "share", "keyrings")
        if not folder.exists():
            write(folder / "default", "main")
            write(folder / "main.keyring", "[keyring]\ndisplay-name=main\nctime=1\nmtime=0\n")
        self.stop()
        self.daemon = self._spawn("gnome-keyring-daemon", "--foreground", "--components=secrets")
        self.daemon.stdin.close()
        wait_for(self._has_collection)
        return self

    def _has_collection(self):
        with (
            contextlib.suppress(secretstorage.SecretStorageException, DBusErrorResponse),
            self._collection(),
        ):
            return True
        return False

    def items(self, service):
        """How many there are. This reads no secret, and so asks nobody."""
        with self._collection() as collection:
            return len(list(collection.search_items({"service": service})))

    def stop(self):
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()

    def lock(self):
        with self._collection() as collection:
            collection.lock()

    @contextlib.contextmanager
    def dialogs(self):
        """Stands where the desktop's prompter would. Yields a function: was a dialog asked for?"""
        with open_dbus_connection(self.address) as prompter:
            prompter.send_and_get_reply(message_bus.RequestName("org.gnome.keyring.SystemPrompter"))

            def was_raised():
                with contextlib.suppress(TimeoutError):
                    while (
                        prompter.receive(timeout=0.2).header.message_type != MessageType.method_call
                    ):
                        pass
                    return True
                return False

            yield was_raised

    def lookup(self, service):
        """What secret-tool, which shares no code with us, finds."""
        return self._run("secret-tool", "lookup", "service", service).stdout

    def save(self, service, secret, *attributes):
        done = self._run(
            "secret-tool", "store", "--label=x", "service", service, *attributes, input=secret
        )
        assert done.returncode == 0

    def close(self):
        self.stop()
        self._bus.kill()
        self._bus.wait()
        self._bus.stdin.close()
        shutil.rmtree(self.folder)
