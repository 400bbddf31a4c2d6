"""What the daemon asks of its worker, and the worker of a keychain."""

from __future__ import annotations

from typing import Literal, NotRequired, Protocol, TypedDict

from omnigraph_credd.wire.errors import CredError

ACCOUNT_PREFIX = "omnigraph-credd-"


class Action(TypedDict):
    action: Literal["probe", "get", "find", "check_can_set", "set", "delete"]
    service: NotRequired[str]
    value: NotRequired[str]
    only_over: NotRequired[str]
    """With `set`: change the item only if it still has this value."""


class KeychainQuestion(Action):
    """What `keychain_worker` is asked."""

    account: str
    buses: list[str]
    backend: str | None
    prompt: bool


class KeychainAnswer(TypedDict):
    present: bool
    value: str | None


class Keychain(Protocol):
    """Each is made for one question, and told whether that may open a dialog."""

    def probe(self) -> None:
        """Raises if it is locked."""

    def get(self, service: str, account: str) -> str | None: ...

    def find(self, service: str) -> str | None:
        """An item of any account but ours."""

    def check_can_set(self, service: str, account: str) -> None:
        """Raises if `set` would need a dialog that it cannot have."""

    def set(self, service: str, account: str, value: str) -> None:
        """If it fails, the item is as it was."""

    def delete(self, service: str, account: str) -> None: ...


def locked() -> CredError:
    return CredError(
        "locked",
        "the keychain is locked, or has no default keyring yet",
        "unlock it on the desktop; for new logins without one, run: omnigraph-cred vault init",
    )


def needs_approval(action: str, service: str) -> CredError:
    return CredError(
        "locked",
        f"the keychain wants a person to allow the {action} of {service}",
        "run the command at a terminal on the desktop, and allow it there; or turn off the "
        "keychain's confirmations",
    )
