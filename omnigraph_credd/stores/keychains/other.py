"""Any other back end of the keyring library. It decides about dialogs for itself."""

from __future__ import annotations

from keyring.backend import KeyringBackend

from omnigraph_credd.stores.keychains.base import ACCOUNT_PREFIX


class OtherKeychain:
    def __init__(self, backend: KeyringBackend) -> None:
        self._backend = backend

    def probe(self) -> None:
        pass

    def get(self, service: str, account: str) -> str | None:
        return self._backend.get_password(service, account)

    def find(self, service: str) -> str | None:
        found = self._backend.get_credential(service, None)
        return found.password if found and not found.username.startswith(ACCOUNT_PREFIX) else None

    def check_can_set(self, service: str, account: str) -> None:
        self.get(service, account)

    def set(self, service: str, account: str, value: str) -> None:
        self._backend.set_password(service, account, value)

    def delete(self, service: str, account: str) -> None:
        # Not by catching PasswordDeleteError, which some back ends raise for a refusal too.
        if self.get(service, account) is not None:
            self._backend.delete_password(service, account)
