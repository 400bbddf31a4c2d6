"""The keychains that are reached through the keyring library."""

from __future__ import annotations

import keyring.backend
import keyring.core
import keyring.errors
from keyring.backend import KeyringBackend
from keyring.backends import SecretService, macOS

from omnigraph_credd.stores.keychains.base import ACCOUNT_PREFIX, Keychain, KeychainQuestion
from omnigraph_credd.stores.keychains.macos import MacKeychain

LOCKED = (keyring.errors.KeyringLocked, keyring.errors.InitError)
_NOT_KEYCHAINS = ("backends.null", "backends.fail", "backends.chainer", "keyrings.alt", "plaintext")


def _is_keychain(kind: type) -> bool:
    name = f"{kind.__module__}.{kind.__name__}".lower()
    return not any(mark in name for mark in _NOT_KEYCHAINS)


def _chosen_by_user(name: str | None) -> KeyringBackend | None:
    """None also if that is the Secret Service, which we speak to ourselves."""
    if name and "SecretService" in name:
        return None
    chosen = keyring.core.load_keyring(name) if name else keyring.core.load_config()
    return None if isinstance(chosen, SecretService.Keyring) else chosen


def _best_installed() -> KeyringBackend | None:
    keyring.backend.get_all_keyring()  # Loads the plug-ins.
    viable = filter(_is_keychain, KeyringBackend.get_viable_backends())
    best = max(viable, key=lambda kind: kind.priority, default=None)
    return best() if best and best.priority >= 1 else None


def choose(request: KeychainQuestion, service: Keychain | None) -> Keychain | None:
    """The user's choice, else the Secret Service if it is there, else the best installed."""
    chosen = _chosen_by_user(request["backend"])
    if service and chosen is None:
        return service
    backend = chosen or _best_installed()
    if backend is None or not _is_keychain(type(backend)):
        return None
    if isinstance(backend, macOS.Keyring):
        from keyring.backends.macOS import api

        return MacKeychain(api, may_prompt=request["prompt"])
    return _LibraryKeychain(backend)


class _LibraryKeychain:
    """Any back end for which we have no code of our own."""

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
