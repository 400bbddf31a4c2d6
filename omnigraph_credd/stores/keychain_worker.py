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
from omnigraph_credd.stores.keychain import ACCOUNT_PREFIX
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.frames import Message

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


def _backend(request: Message) -> Any:
    has_service = _has_secret_service(request["buses"])
    name = request["backend"]
    if name and "SecretService" not in name:
        chosen = keyring.core.load_keyring(name)
    else:
        chosen = None if name else keyring.core.load_config()  # type: ignore[assignment]
    if chosen is not None and not isinstance(chosen, SecretService.Keyring):
        return chosen if _is_keychain(type(chosen)) else None
    if has_service:
        return SecretService.Keyring()  # type: ignore[no-untyped-call]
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


def _require_unlocked(backend: Any, prompt: bool) -> None:
    if not isinstance(backend, SecretService.Keyring):
        return
    if prompt:
        backend.get_preferred_collection().connection.close()  # type: ignore[no-untyped-call]
        return
    import secretstorage

    with contextlib.closing(secretstorage.dbus_init()) as connection:
        try:
            if secretstorage.Collection(connection).is_locked():
                raise _locked()
        except secretstorage.ItemNotFoundException:
            raise _locked() from None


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


def _act(request: Message) -> Message:
    if (backend := _backend(request)) is None:
        return {"present": False}
    _require_unlocked(backend, request.get("prompt", False))
    service, account, value = request.get("service", ""), request["account"], None
    match request["action"]:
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


def _handle(request: Message) -> Message:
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
