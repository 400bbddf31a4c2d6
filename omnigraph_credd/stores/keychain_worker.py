"""The child process that talks to the OS keychain.

keyring would pick a back end once and open an unlock dialog whenever it liked. Here the back end
is picked for each call, since a keychain can come and go, and a dialog needs the caller's leave.
"""

from __future__ import annotations

import os
import sys

from omnigraph_credd.host import library_child
from omnigraph_credd.stores.keychains import installed
from omnigraph_credd.stores.keychains.base import Keychain, KeychainAnswer, KeychainQuestion, locked
from omnigraph_credd.wire.errors import CredError


def _secret_service(request: KeychainQuestion) -> Keychain | None:
    """It also points the environment at the caller's bus, for any other back end."""
    os.environ.pop("DBUS_SESSION_BUS_ADDRESS", None)
    if sys.platform != "linux":
        return None
    from omnigraph_credd.stores.keychains import secret_service

    if request["buses"]:
        os.environ["DBUS_SESSION_BUS_ADDRESS"] = request["buses"][0]
    connection = secret_service.connect(request["buses"])
    return connection and secret_service.SecretService(connection, may_prompt=request["prompt"])


def _act(request: KeychainQuestion) -> KeychainAnswer:
    service = _secret_service(request)
    needs_library = installed.may_be_chosen(request) if service else installed.has_others(request)
    if not needs_library:
        return _act_on(service, request)
    from omnigraph_credd.stores.keychains import library

    try:
        return _act_on(library.choose(request, service), request)
    except library.LOCKED:
        raise locked() from None


def _act_on(keychain: Keychain | None, request: KeychainQuestion) -> KeychainAnswer:
    if keychain is None:
        return {"present": False, "value": None}
    service, account, value = request.get("service", ""), request["account"], None
    match request["action"]:
        case "probe":
            keychain.probe()
        case "get":
            value = keychain.get(service, account)
        case "find":
            value = keychain.find(service)
        case "check_can_set":
            keychain.check_can_set(service, account)
        case "set":
            if "only_over" not in request or keychain.get(service, account) == request["only_over"]:
                keychain.set(service, account, request["value"])
        case "delete":
            keychain.delete(service, account)
    return {"present": True, "value": value}


def _handle(request: KeychainQuestion) -> KeychainAnswer:
    try:
        return _act(request)
    except CredError:
        raise
    except Exception as error:
        raise CredError(
            "unavailable",
            f"the keychain failed ({type(error).__name__})",
            "check that it is running, and PYTHON_KEYRING_BACKEND if you have set it",
        ) from None


if __name__ == "__main__":
    library_child.serve(_handle)
