"""The fields that surround every reply. `messages` has what they surround."""

from typing import NotRequired, TypedDict


class Error(TypedDict):
    code: str
    message: str
    hint: str


class Question(TypedDict):
    id: str
    text: str


class Envelope(TypedDict):
    """If `ok` is true, the fields of the operation's reply stand beside these."""

    id: object
    ok: bool
    warnings: NotRequired[list[str]]
    error: NotRequired[Error]
    need_env: NotRequired[list[str]]
    need_consent: NotRequired[Question]
