"""All reading, writing and locking of files. But for `locked`, these calls block: use a thread.

Only regular files of a bounded size are read. A write is all or nothing, and is on the disk
when it returns.
"""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import shlex
import stat
import tempfile
from collections import deque
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import trio

from omnigraph_credd.conventions import finished_files, owners, text
from omnigraph_credd.conventions.system import try_lock
from omnigraph_credd.wire.address import make_private_folder
from omnigraph_credd.wire.errors import CredError

MAX_FILE = 8 << 20
_LOCK_SECONDS = 10
_LOCK_RETRY_SECONDS = 0.05
_TEMPORARY = ".credd-tmp-"
_DUE = f"{_TEMPORARY}due"
# The versions that this process has written last. Each is known to be finished.
_OWN_VERSIONS: deque[tuple[int, ...]] = deque(maxlen=64)

Stamp = tuple[int, int, int, int, int] | None
"""Changes whenever a file's content, mode or owner does. None stands for no file."""


def failure(verb: str, path: Path | str, error: OSError) -> CredError:
    cause = error.strerror
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        hint = "free some disk space and try again"
    elif error.errno in (errno.EMFILE, errno.ENFILE):
        hint = "too many files or connections are open; try again"
    elif error.errno in (errno.EBUSY, errno.EXDEV):
        cause = "it is mounted by itself, and so cannot be replaced"
        hint = "mount its folder instead of the single file"
    elif error.errno == errno.EROFS:
        hint = "make its file system writable, or set OMNIGRAPH_HOME to a folder on another"
    else:
        about_owner = (
            owners.ownership_hint(str(path)) if isinstance(error, PermissionError) else None
        )
        hint = about_owner or "check the path, its owner and its permissions"
    return CredError("unavailable", f"cannot {verb} {path}: {cause}", hint)


def stamp(path: Path | str) -> Stamp:
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise failure("read", path, error) from None
    return found.st_ctime_ns, found.st_mtime_ns, found.st_ino, found.st_size, found.st_mode


def check_private(path: Path, found: os.stat_result) -> None:
    """Refuse a file or folder that belongs to someone else, or that others can get at."""
    chmod = f"chmod {700 if stat.S_ISDIR(found.st_mode) else 600} {shlex.quote(str(path))}"
    if found.st_uid != os.geteuid():
        raise CredError(
            "insecure_permissions",
            f"{path} belongs to another user (uid {found.st_uid})",
            f"run: sudo chown {os.geteuid()} {shlex.quote(str(path))} && {chmod}",
        )
    if found.st_mode & 0o077:
        raise CredError(
            "insecure_permissions",
            f"{path} is open to other users (mode {stat.S_IMODE(found.st_mode):04o})",
            f"run: {chmod}",
        )


def read(
    path: Path, *, private: bool = False, code: str = "bad_config", finished: bool = False
) -> bytes | None:
    """A file's bytes, or None if there is no such file. `code` is for what is no file at all.

    With `finished`, it waits until a new version has stopped changing, and raises if it has not.
    """
    not_regular = CredError(code, f"{path} is not a regular file", "put a plain file in its place")
    try:
        # Opening a device can have effects of its own, so look first; then look again at what
        # was opened, since the name may have been swapped in between.
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise not_regular
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb") as file:
            found = os.fstat(file.fileno())
            if not stat.S_ISREG(found.st_mode):
                raise not_regular
            if private:
                check_private(path, found)
            data = file.read(MAX_FILE + 1) or b""
            if finished and not _is_finished(file.fileno(), found):
                raise finished_files.StillBeingWritten.at(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise failure("read", path, error) from None
    _check_size(path, data, "is")
    return data


def _is_finished(descriptor: int, as_read: os.stat_result) -> bool:
    version = finished_files.version_of(as_read)
    if version in _OWN_VERSIONS:
        return finished_files.version_of(os.fstat(descriptor)) == version
    return finished_files.stays_still(descriptor, as_read)


def wait_for_writer(path: Path) -> None:
    """Before an edit. Half a file that we replaced would lose its other half for good."""
    finished_files.patiently(lambda: read(path, finished=True))


def require(path: Path, data: bytes | None, code: str = "bad_config") -> bytes:
    """For a file that was named, and so has to exist."""
    if data is None:
        raise CredError(code, f"{path} does not exist", "check the path")
    return data


def decode(path: Path | str, data: bytes, code: str = "bad_config") -> str:
    try:
        return text.decode(data)
    except text.NotText as error:
        raise CredError(code, f"{path}:{error.line}: {error}", "save it as UTF-8") from None


def read_text(path: Path, code: str = "bad_config", *, private: bool = False) -> str:
    """The text of a file that has to exist."""
    return decode(path, require(path, read(path, private=private, code=code), code), code)


def text_or_empty(path: Path) -> str:
    """The text of a file that need not exist."""
    return decode(path, read(path) or b"")


def _check_size(path: Path, data: bytes, verb: str) -> None:
    if len(data) > MAX_FILE:
        raise CredError("too_large", f"{path} {verb} over the limit of 8 MiB", "keep less in it")


class Draft:
    """A file's next content, safely on the disk beside it but not yet in its place.

    As a context manager, it is discarded at the end unless it has been committed.
    """

    def __init__(
        self, path: Path, data: bytes, mode: int = 0o600, owner: tuple[int, int] | None = None
    ) -> None:
        """`owner` is a user and a group, for a file that another user's program reads."""
        _check_size(path, data, "would be")
        self._path = path
        # Renaming onto the link's target keeps a symbolic link a link.
        self._target = Path(os.path.realpath(path))
        self._temporary: str | None = None
        with self._or_discard():
            make_private_folder(str(self._target.parent))
            descriptor, self._temporary = tempfile.mkstemp(
                prefix=f".{self._target.name}{_TEMPORARY}", dir=self._target.parent
            )
            with open(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                if owner:
                    os.fchown(descriptor, *owner)
                os.fchmod(descriptor, mode)
                os.fsync(descriptor)
                _OWN_VERSIONS.append(finished_files.version_of(os.fstat(descriptor)))

    def __enter__(self) -> Draft:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def commit(self) -> None:
        assert self._temporary is not None
        with self._or_discard():
            os.replace(self._temporary, self._target)
            self._temporary = None
            _sync_folder(self._target.parent)

    def mark_as_due(self) -> None:
        """For the second of a pair, just before the first is committed. See `finish_pair`."""
        assert self._temporary is not None
        with self._or_discard():
            due = _due_draft_of(self._target)
            os.replace(self._temporary, due)
            self._temporary = str(due)
            _sync_folder(self._target.parent)

    def discard(self) -> None:
        if self._temporary is not None:
            with contextlib.suppress(OSError):
                os.unlink(self._temporary)
            self._temporary = None

    @contextlib.contextmanager
    def _or_discard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.discard()
            raise failure("write", self._path, error) from None


def write(path: Path, data: bytes, mode: int = 0o600) -> None:
    Draft(path, data, mode).commit()


def check_can_write(path: Path) -> None:
    """Raises if `write` would. The only sure test is to replace the file, so it is, with itself."""
    wait_for_writer(path)
    before = stamp(path)
    with Draft(path, (read(path) or b""), mode_of(path)) as draft:
        # Another program's write, if one has just come, is proof enough and must not be undone.
        if before is not None and stamp(path) == before:
            draft.commit()


def mode_of(path: Path) -> int:
    """The mode to rewrite a file with that holds no secret: the one it has."""
    found = stamp(path)
    return stat.S_IMODE(found[4]) if found else 0o600


def owner_of(path: Path) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_uid, found.st_gid


def remove(path: Path) -> bool:
    try:
        os.unlink(path)
        _sync_folder(path.parent)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise failure("remove", path, error) from None
    return True


def finish_pair(first: Path, second: Path) -> None:
    """If a daemon was killed between two files that change together, change the second now.

    It stays as it is if someone has edited it since.
    """
    target = Path(os.path.realpath(second))
    due = _due_draft_of(target)
    with contextlib.suppress(OSError):
        drafted_at = due.stat().st_mtime_ns
        is_edited = target.exists() and target.stat().st_ctime_ns > drafted_at
        if not (_drafts_of(first) or is_edited):
            os.replace(due, target)
            _sync_folder(target.parent)


def sweep(path: Path) -> None:
    """Remove the drafts of `path`, and of its backups, that a killed daemon left behind."""
    of_backups = _matching(path.with_name(f".{path.name}.bak"), f"*{_TEMPORARY}*")
    for draft in (*_drafts_of(path), *of_backups):
        with contextlib.suppress(OSError):
            os.unlink(draft)


def _drafts_of(path: Path) -> list[str]:
    target = Path(os.path.realpath(path))
    return _matching(target.with_name(f".{target.name}{_TEMPORARY}"), "*")


def _matching(start: Path, pattern: str) -> list[str]:
    return glob.glob(glob.escape(str(start)) + pattern)


def _due_draft_of(target: Path) -> Path:
    return target.with_name(f".{target.name}{_DUE}")


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Shared folders of virtual machines, and some network file systems, cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


@contextlib.asynccontextmanager
async def locked(path: Path) -> AsyncIterator[None]:
    """Hold a lock that other programs take too.

    The file stays afterwards. Removing it would let two programs lock two different files. A
    folder can be locked as well, by any user who may read it.
    """
    with contextlib.ExitStack() as stack:
        try:
            access = os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT
            descriptor = os.open(path, access | os.O_NONBLOCK, 0o600)
            stack.callback(os.close, descriptor)
            with trio.fail_after(_LOCK_SECONDS):
                while not try_lock(descriptor):
                    await trio.sleep(_LOCK_RETRY_SECONDS)
        except OSError as error:
            raise failure("lock", path, error) from None
        except trio.TooSlowError:
            raise CredError(
                "unavailable",
                f"another program has held {path} for {_LOCK_SECONDS} s, so nothing was changed",
                "let the omnigraph command that is running finish, and try again",
            ) from None
        yield
