"""A keyring back end that a test can slow down or hold. It keeps each item in a file."""

from tests.support.home import wait_for, write

_BACKEND = """
import pathlib, time
import keyring.backend

FOLDER = pathlib.Path(__file__).parent


def wait(action):
    (FOLDER / f"began-{action}").touch()
    while (FOLDER / f"hold-{action}").exists():
        time.sleep(0.01)
    time.sleep(float((FOLDER / "delay").read_text()))


def item(service):
    return FOLDER / ("item-" + service.replace("/", "-"))


class Keyring(keyring.backend.KeyringBackend):
    priority = 9

    def get_password(self, service, username):
        wait("get")
        return item(service).read_text() if item(service).exists() else None

    def set_password(self, service, username, password):
        wait("set")
        item(service).write_text(password)

    def delete_password(self, service, username):
        item(service).unlink()
"""


class SlowKeychain:
    def __init__(self, home):
        self._folder = write(home.root / "site" / "slow.py", _BACKEND).parent
        self.take(0)
        home.env |= {"PYTHONPATH": str(self._folder), "PYTHON_KEYRING_BACKEND": "slow.Keyring"}

    def take(self, seconds):
        write(self._folder / "delay", str(seconds))

    def hold(self, action):
        """From now on, `get` or `set` waits for `release`."""
        (self._folder / f"began-{action}").unlink(missing_ok=True)
        (self._folder / f"hold-{action}").touch()

    def wait_until_held(self, action):
        wait_for((self._folder / f"began-{action}").exists)

    def release(self, action):
        (self._folder / f"hold-{action}").unlink()

    @property
    def items(self):
        return [path.read_text() for path in self._folder.glob("item-*")]
