"""The child process that talks to the OS keychain.

keyring would pick a back end once and open an unlock dialog whenever it liked. Here the back end
is picked for each call, since a keychain can come and go, and a dialog needs the caller's leave.
"""

from __future__ import annotations

import contextlib
import os
import sys
from typing import Any

import keyring.backend
import keyring.core
import keyring.errors
from keyring.backends import SecretService

from omnigraph_credd.host import worker
from omnigraph_credd.stores.keychain import ACCOUNT_PREFIX, Answer, Question
from omnigraph_credd.wire.errors import CredError

_NOT_KEYCHAINS = ("backends.null", "backends.fail", "backends.chainer", "keyrings.alt", "plaintext")


def _is_keychain(kind: type) -> bool:
    name = f"{kind.__module__}.{kind.__name__}".lower()
    return not any(mark in name for mark in _NOT_KEYCHAINS)


def _has_secret_service(buses: list[str]) -> bool:
    """Point the environment at the first of `buses` that has one. A bus that fails raises."""
    os.environ.pop("DBUS_SESSION_BUS_ADDRESS", None)
    if sys.platform != "linux":
        return False
    import secretstorage
    from jeepney.io.blocking import open_dbus_connection

    for address in buses:
        try:
            connection = open_dbus_connection(address, auth_timeout=None)
        except (FileNotFoundError, ConnectionRefusedError, RuntimeError, ValueError):
            continue  # A session that has ended, or an address that names no socket.
        os.environ["DBUS_SESSION_BUS_ADDRESS"] = address
        with connection:
            if secretstorage.check_service_availability(connection):
                return True
    return False


def _backend(request: Question) -> Any:
    has_service = _has_secret_service(request["buses"])
    name = request["backend"]
    if name and "SecretService" not in name:
        chosen = keyring.core.load_keyring(name)
    else:
        chosen = None if name else keyring.core.load_config()  # type: ignore[assignment]
    if chosen is not None and not isinstance(chosen, SecretService.Keyring):
        return chosen if _is_keychain(type(chosen)) else None
    if has_service:
        service = _SecretService()  # type: ignore[no-untyped-call]
        service.may_prompt = request["prompt"]
        return service
    keyring.backend.get_all_keyring()  # Loads the plug-ins.
    viable = filter(_is_keychain, keyring.backend.KeyringBackend.get_viable_backends())
    best = max(viable, key=lambda kind: kind.priority, default=None)
    return best() if best and best.priority >= 1 else None


def _locked() -> CredError:
    return CredError(
        "locked",
        "the keychain is locked, or has no default keyring yet",
        "unlock it on the desktop; for new logins without one, run: omnigraph-cred vault init",
    )


class _SecretService(SecretService.Keyring):
    """keyring's back end, with a dialog only on request."""

    may_prompt = False

    def get_preferred_collection(self) -> Any:
        import secretstorage
        from secretstorage.defines import SS_PATH
        from secretstorage.util import SERVICE_IFACE, DBusAddressWrapper

        with contextlib.ExitStack() as on_failure:
            connection = on_failure.enter_context(secretstorage.dbus_init())
            # gnome-keyring can abort if a connection's first request needs its record of that
            # client, which it makes a moment later. This request does not need it.
            DBusAddressWrapper(SS_PATH, SERVICE_IFACE, connection).get_property("Collections")
            try:
                collection = (
                    secretstorage.get_default_collection
                    if self.may_prompt
                    else secretstorage.Collection
                )(connection)
            except (secretstorage.ItemNotFoundException, secretstorage.PromptDismissedException):
                raise _locked() from None
            if self.may_prompt and collection.is_locked():
                collection.unlock()
            if collection.is_locked():
                raise _locked()
            on_failure.pop_all()
            return collection


def _find(backend: Any, service: str) -> str | None:
    if not isinstance(backend, SecretService.Keyring):
        found = backend.get_credential(service, None)
        return found.password if found and not found.username.startswith(ACCOUNT_PREFIX) else None
    # keyring would stop at the first item, which may be another home's.
    collection = backend.get_preferred_collection()  # type: ignore[no-untyped-call]
    with contextlib.closing(collection.connection):
        for item in collection.search_items({"service": service}):
            if not item.get_attributes().get("username", "").startswith(ACCOUNT_PREFIX):
                return str(item.get_secret().decode(errors="replace"))
    return None


def _act(request: Question) -> Answer:
    backend = _backend(request)
    if backend is None:
        return {"present": False, "value": None}

    service, account, value = request.get("service", ""), request["account"], None
    match request["action"]:
        case "probe" if isinstance(backend, _SecretService):
            backend.get_preferred_collection().connection.close()
        case "get":
            value = backend.get_password(service, account)
        case "find":
            value = _find(backend, service)
        case "set":
            backend.set_password(service, account, request["value"])
        case "delete":
            # Not by catching PasswordDeleteError, which some back ends raise for a refusal too.
            if backend.get_password(service, account) is not None:
                backend.delete_password(service, account)
    return {"present": True, "value": value}


def _handle(request: Question) -> Answer:
    try:
        return _act(request)
    except CredError:
        raise
    except (keyring.errors.KeyringLocked, keyring.errors.InitError):
        raise _locked() from None
    except Exception as error:
        raise CredError(
            "unavailable",
            f"the keychain failed ({type(error).__name__})",
            "check that it is running, and PYTHON_KEYRING_BACKEND if you have set it",
        ) from None


if __name__ == "__main__":
    worker.serve(_handle)
