"""The macOS keychain. It is written from Apple's documentation, and has not been run on a Mac.

keyring's own back end deletes an item before it adds the new one, cannot look for an item of any
account, and lets the system open a dialog at any time. So this uses only its bindings.
"""

from __future__ import annotations

import contextlib
import ctypes
import re
import subprocess
from collections.abc import Iterator
from typing import Any

from omnigraph_credd.stores.keychains.base import ACCOUNT_PREFIX, locked

SECURITY = "/usr/bin/security"

_NOT_FOUND = -25300
# The person has cancelled, has given a wrong password, or would have had to be asked.
_NEEDS_PERSON = (-128, -25293, -25308)
# `security` prints text in quotes, and anything else in hexadecimal first.
_ACCOUNT = re.compile(r'(?m)^\s*"acct"<blob>=(?:0x([0-9A-F]+)|"(.*)"$)')


class MacKeychain:
    def __init__(self, api: Any, *, may_prompt: bool) -> None:
        """`api` is the module `keyring.backends.macOS.api`."""
        self._api = api
        api._sec.SecKeychainSetUserInteractionAllowed(ctypes.c_ubyte(may_prompt))

    def probe(self) -> None:
        pass

    def get(self, service: str, account: str) -> str | None:
        with self._errors():
            value: str | None = self._api.find_generic_password(
                None, service, account, not_found_ok=True
            )
        return value

    def find(self, service: str) -> str | None:
        """Without -w or -g, `security` prints only an item's attributes, and so asks nobody."""
        command = [SECURITY, "find-generic-password", "-s", service]
        listed = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
        found = _ACCOUNT.search(listed.stdout.decode(errors="replace"))
        if found is None:
            return None
        account = bytes.fromhex(found[1]).decode(errors="replace") if found[1] else found[2]
        return None if account.startswith(ACCOUNT_PREFIX) else self.get(service, account)

    def check_can_set(self, service: str, account: str) -> None:
        self.get(service, account)

    def set(self, service: str, account: str, value: str) -> None:
        api, data = self._api, self._data(value.encode())
        item = {
            "kSecClass": api.k_("kSecClassGenericPassword"),
            "kSecAttrService": service,
            "kSecAttrAccount": account,
        }
        query, change = api.create_query(**item), api.create_query(kSecValueData=data)
        status = api._sec.SecItemUpdate(ctypes.c_void_p(query), ctypes.c_void_p(change))
        if status == _NOT_FOUND:
            status = api.SecItemAdd(api.create_query(**item, kSecValueData=data), None)
        with self._errors():
            api.Error.raise_for_status(status)

    def delete(self, service: str, account: str) -> None:
        with self._errors(), contextlib.suppress(self._api.NotFound):
            self._api.delete_generic_password(None, service, account)

    def _data(self, data: bytes) -> ctypes.c_void_p:
        create = self._api._found.CFDataCreate
        create.restype = ctypes.c_void_p
        create.argtypes = (ctypes.c_void_p, ctypes.c_char_p, ctypes.c_long)
        return ctypes.c_void_p(create(None, data, len(data)))

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except self._api.Error as error:
            if error.args[0] in _NEEDS_PERSON:
                raise locked() from None
            raise
