"""The Secret Service of Linux desktops: gnome-keyring, KeePassXC and KWallet.

The service answers a request with a *prompt* if it may have to ask the person. Nothing appears
until the prompt is run, so that is what needs the caller's leave, for items as for collections.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import secretstorage
from jeepney import (
    DBusAddress,
    DBusErrorResponse,
    Message,
    MessageType,
    message_bus,
    new_method_call,
)
from jeepney.io.blocking import DBusConnection, open_dbus_connection
from secretstorage.defines import ALGORITHM_DH, SS_PATH, SS_PREFIX
from secretstorage.dhcrypto import DH_PRIME_1024, Session
from secretstorage.util import SERVICE_IFACE, DBusAddressWrapper, add_match_rules, exec_prompt

from omnigraph_credd.stores.keychains.base import ACCOUNT_PREFIX, locked, needs_approval

_NO_PROMPT = "/"
_KEY_BYTES = 128
_SESSION_TRIES = 16
# As the keyring library writes it, which made the items of release 0.1.0.
_APPLICATION = "Python keyring library"

# KeePassXC remembers a person's yes for one connection, so each is kept.
_connections: dict[str, DBusConnection] = {}


def connect(buses: list[str]) -> DBusConnection | None:
    """To the first of `buses` that has the service. A bus that fails raises."""
    for address in set(_connections) - set(buses):
        _connections.pop(address).close()
    for address in buses:
        if address in _connections:
            try:
                if secretstorage.check_service_availability(_connections[address]):
                    return _connections[address]
                continue
            except OSError:
                _connections.pop(address).close()  # That session has ended, or begun afresh.
        try:
            connection = _connections[address] = open_dbus_connection(address, auth_timeout=None)
        except (FileNotFoundError, ConnectionRefusedError, RuntimeError, ValueError):
            continue  # A session that has ended, or an address that names no socket.
        add_match_rules(connection)
        if secretstorage.check_service_availability(connection):
            return connection
    return None


class SecretService:
    def __init__(self, connection: DBusConnection, *, may_prompt: bool) -> None:
        self._connection = connection
        self._may_prompt = may_prompt
        self._service = DBusAddressWrapper(SS_PATH, SERVICE_IFACE, connection)

    def probe(self) -> None:
        self._collection()

    def get(self, service: str, account: str) -> str | None:
        return self._read_first(self._items(service, account), service)

    def find(self, service: str) -> str | None:
        items = self._collection().search_items({"service": service})
        others = [item for item in items if not _account_of(item).startswith(ACCOUNT_PREFIX)]
        return self._read_first(others, service)

    def check_can_set(self, service: str, account: str) -> None:
        for item in self._items(service, account):
            if not self._open(item, item.item_path):
                raise needs_approval("change", service)

    def set(self, service: str, account: str, value: str) -> None:
        # KeePassXC always answers with a prompt. It shows nothing unless the old item is locked.
        self.check_can_set(service, account)
        collection = self._collection()
        label = f"{service} ({account})"  # A dialog has room only for its beginning.
        attributes = {"application": _APPLICATION, "service": service, "username": account}
        try:
            with self._session_for(collection):
                new = collection.create_item(label, attributes, value.encode(), replace=True)
        except secretstorage.PromptDismissedException:
            raise needs_approval("change", service) from None
        # One that was saved by hand has other attributes, and so was not replaced.
        for item in self._items(service, account):
            if item.item_path != new.item_path:
                self._delete(item, service)

    def delete(self, service: str, account: str) -> None:
        for item in self._items(service, account):
            self._delete(item, service)

    def _collection(self) -> secretstorage.Collection:
        # gnome-keyring can abort if a connection's first request needs its record of that
        # client, which it makes a moment later. This request does not need it.
        self._service.get_property("Collections")
        try:
            if self._may_prompt:
                collection = secretstorage.get_default_collection(self._connection)
            else:
                collection = secretstorage.Collection(self._connection)
        except (secretstorage.ItemNotFoundException, secretstorage.PromptDismissedException):
            raise locked() from None
        if collection.is_locked() and _is_open_wallet(self._connection, collection.get_label()):
            collection.unlock()
        if not self._open(collection, collection.collection_path):
            raise locked()
        return collection

    def _items(self, service: str, account: str) -> list[secretstorage.Item]:
        return list(self._collection().search_items({"service": service, "username": account}))

    def _open(self, thing: secretstorage.Collection | secretstorage.Item, path: str) -> bool:
        """Whether it is now unlocked. A keyring with a blank password opens with no prompt."""
        if not thing.is_locked():
            return True
        _unlocked, prompt = self._service.call("Unlock", "ao", [path])
        return self._run(prompt) and not thing.is_locked()

    def _run(self, prompt: str) -> bool:
        """Whether there was nothing to ask, or the person has agreed."""
        if prompt == _NO_PROMPT:
            return True
        if self._may_prompt:
            is_dismissed, _result = exec_prompt(self._connection, prompt)
            return not is_dismissed
        return False

    def _read_first(self, items: list[secretstorage.Item], service: str) -> str | None:
        if not items:
            return None
        if not self._open(items[0], items[0].item_path):
            raise needs_approval("reading", service)
        with self._session_for(items[0]):
            return items[0].get_secret().decode(errors="replace")

    def _delete(self, item: secretstorage.Item, service: str) -> None:
        """KeePassXC deletes an item that we may not read. Others want it unlocked first."""
        remote = DBusAddressWrapper(item.item_path, f"{SS_PREFIX}Item", self._connection)
        try:
            (prompt,) = remote.call("Delete", "")
        except DBusErrorResponse:
            if not self._open(item, item.item_path):
                raise needs_approval("deletion", service) from None
            (prompt,) = remote.call("Delete", "")
        if not self._run(prompt):
            raise needs_approval("deletion", service)

    @contextlib.contextmanager
    def _session_for(self, user: secretstorage.Collection | secretstorage.Item) -> Iterator[None]:
        """The service would keep each one for as long as the connection lasts."""
        user.session = self._encrypted_session()
        try:
            yield
        finally:
            if user.session:
                self._close(user.session)

    def _encrypted_session(self) -> Session | None:
        """None if the service offers none. The library then opens a plain one.

        KWallet derives another key than the library does if our public key begins with the byte
        0xFF, or the shared secret with a zero. It could then store garbage in place of the item.
        """
        for _ in range(_SESSION_TRIES):
            session = Session()
            ours = session.my_public_key.to_bytes(_KEY_BYTES, "big")
            if ours[0] == 0xFF:
                continue
            try:
                (_, answer), path = self._service.call(
                    "OpenSession", "sv", ALGORITHM_DH, ("ay", ours)
                )
            except DBusErrorResponse:
                return None
            session.object_path, theirs = path, int.from_bytes(answer, "big")
            shared = pow(theirs, session.my_private_key, DH_PRIME_1024)
            if shared.to_bytes(_KEY_BYTES, "big")[0]:
                session.set_server_public_key(theirs)
                return session
            self._close(session)
        return None

    def _close(self, session: Session) -> None:
        if session.object_path:
            remote = DBusAddressWrapper(
                session.object_path, f"{SS_PREFIX}Session", self._connection
            )
            with contextlib.suppress(DBusErrorResponse, secretstorage.SecretStorageException):
                remote.call("Close", "")


def _account_of(item: secretstorage.Item) -> str:
    return item.get_attributes().get("username", "")


def _is_open_wallet(connection: DBusConnection, wallet: str) -> bool:
    """KWallet calls a wallet locked until a first prompt has run, even one that the login opened.

    Only its own interface tells whether that prompt would have to ask for a password. This is
    False if the Secret Service is not KWallet's.
    """
    service = _ask_bus(connection, message_bus.GetNameOwner("org.freedesktop.secrets"))
    for program in ("kwalletd5", "kwalletd6"):
        if (
            service
            and _ask_bus(connection, message_bus.GetNameOwner(f"org.kde.{program}")) == service
        ):
            address = DBusAddress(f"/modules/{program}", service, "org.kde.KWallet")
            return _ask_bus(connection, new_method_call(address, "isOpen", "s", (wallet,))) is True
    return False


def _ask_bus(connection: DBusConnection, question: Message) -> object:
    answer = connection.send_and_get_reply(question)
    return None if answer.header.message_type is MessageType.error else answer.body[0]
