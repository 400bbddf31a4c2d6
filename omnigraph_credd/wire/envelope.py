"""The fields that surround every reply. `messages` has what they surround."""

from typing import Literal, NotRequired, TypedDict


class Error(TypedDict):
    code: str
    message: str
    hint: str


class Question(TypedDict):
    id: str
    text: str


class LockedStore(TypedDict):
    store: Literal["vault", "keychain"]
    dialog: bool
    """Whether a dialog could open for this caller."""


class Envelope(TypedDict):
    """If `ok` is true, the fields of the operation's reply stand beside these."""

    id: object
    ok: bool
    warnings: NotRequired[list[str]]
    error: NotRequired[Error]
    need_env: NotRequired[list[str]]
    need_consent: NotRequired[Question]
    need_unlock: NotRequired[LockedStore]
    notice: NotRequired[str]
    """Why the reply is slow to come. This frame has only `id` besides, and the reply follows."""
