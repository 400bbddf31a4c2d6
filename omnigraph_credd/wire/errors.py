"""Every failure has a stable code, a message that names the cause, and a hint.

None of the three may hold a secret: they are shown, logged and sent as they are.
"""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Self

    from omnigraph_credd.wire.messages import Failure

RESTART = "run: omnigraph-cred daemon restart"


class CredError(Exception):
    """A failure. As with `OSError`, the code picks the subclass that is raised."""

    exit_code = 1
    retry_after: int | None = None
    """The seconds before another try can work, if that is known."""

    def __new__(cls, code: str, message: str, hint: str = "") -> Self:
        kind: Any = _KINDS.get(code, cls) if cls is CredError else cls
        error: Self = super().__new__(kind, code, message, hint)
        return error

    def __init__(self, code: str, message: str, hint: str = "") -> None:
        self.code = code
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message} ({self.hint})" if self.hint else self.message

    def copy(self) -> CredError:
        """For keeping, or raising again: the original's traceback would hold memory, and grow."""
        return with_retry_after(CredError(self.code, self.message, self.hint), self.retry_after)

    def as_dict(self) -> Failure:
        told: Failure = {"code": self.code, "message": self.message, "hint": self.hint}
        if self.retry_after is not None:
            told["retry_after"] = self.retry_after
        return told


def with_retry_after(error: CredError, seconds: int | None) -> CredError:
    error.retry_after = seconds
    return error


class UsageError(CredError):
    """The request itself is wrong."""

    exit_code = 2


class NotFoundError(CredError):
    """There is no such credential, server, graph, branch or lease."""

    exit_code = 3


class RefusedError(CredError):
    """It is not safe to release that secret, or to merge or discard that branch."""

    exit_code = 4


class LockedError(CredError):
    """A person has to unlock a store or sign in."""

    exit_code = 5


class ConfigError(CredError):
    """A config file or a store cannot be read."""

    exit_code = 6


class UnavailableError(CredError):
    """Something outside is down or full; the same call may work later."""

    exit_code = 7


class RemoteError(CredError):
    """A server answered with an error."""

    exit_code = 8


_KINDS: dict[str, type[CredError]] = {
    "internal": CredError,
    "usage": UsageError,
    "bad_request": UsageError,
    "too_large": UsageError,
    "no_credential": NotFoundError,
    "unknown_server": NotFoundError,
    "unknown_graph": NotFoundError,
    "unknown_lease": NotFoundError,
    "unknown_branch": NotFoundError,
    "endpoint_mismatch": RefusedError,
    "untrusted": RefusedError,
    "ambiguous": RefusedError,
    "insecure_permissions": RefusedError,
    "branch_moved": RefusedError,
    "branch_in_use": RefusedError,
    "locked": LockedError,
    "login_required": LockedError,
    "bad_config": ConfigError,
    "damaged_store": ConfigError,
    "unavailable": UnavailableError,
    "remote_error": RemoteError,
    "merge_conflict": RemoteError,
}


def describe_bug(error: BaseException) -> str:
    """Name an unexpected exception and its place. Its text is left out: it may quote a secret."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    locations = []
    step = error.__traceback__
    while step:
        locations.append(f"{step.tb_frame.f_globals.get('__name__')}:{step.tb_lineno}")
        step = step.tb_next
    return f"{type(error).__name__} at {' < '.join(locations[:-5:-1])}"


def as_told(error: BaseException, what: str) -> CredError:
    """Any exception as a user is told of it. Only a fault of our own is called a bug."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, CredError):
        return error
    if isinstance(error, OSError):
        # Such as no descriptor left, which can strike anywhere, even in an import.
        path = f" ({error.filename})" if isinstance(error.filename, str) else ""
        cause = f"{error.strerror or type(error).__name__}{path}"
        hint = "check the path, the free disk space and the limits on open files, and try again"
    elif isinstance(error, MemoryError):
        cause, hint = "out of memory", "free some, or raise the limit, and try again"
    elif isinstance(error, RuntimeError) and "can't start new thread" in str(error):
        cause, hint = "no more threads are allowed", "raise the limit on processes, or on memory"
    elif isinstance(error, ImportError):
        cause = f"the module {error.name} cannot be loaded"
        hint = f"after an upgrade, {RESTART}; otherwise install it again"
    else:
        message = f"{what} failed: {describe_bug(error)}"
        return CredError("internal", message, "this is a bug; please report it")
    return CredError("unavailable", f"{what} cannot go on: {cause}", hint)
