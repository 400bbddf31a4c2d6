"""Adds mounts to a sandbox that bubblewrap has made. It runs as a script, outside that sandbox.

bubblewrap's time grows with the square of its mounts. It cannot mount on a symbolic link, or at all
once it has started. Whoever made a user namespace may join it with every capability, so this needs
no privilege.

Its argument is a descriptor of the sandbox's mounts, and its orders come on standard input. It
looks up every path in the sandbox's own view, so no link can make it show something new. Once it
has joined, it must import nothing: the files would be the sandbox's.
"""

import ctypes
import fcntl
import marshal
import os
import stat
import sys

# From <sys/mount.h> and <linux/nsfs.h>.
_READ_ONLY, _REMOUNT, _BIND, _RECURSIVE, _DETACH = 1, 32, 4096, 16384, 2
_GET_USER_NAMESPACE = 0xB701
# A remount must repeat these. `statvfs` gives them the same bits as `mount` does.
_KEPT_FLAGS = os.ST_NOSUID | os.ST_NODEV | os.ST_NOEXEC

_LIBC = ctypes.CDLL(None, use_errno=True)


def _check(result: int, path: bytes) -> None:
    if result != 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number), path)


def _mount(source: bytes | None, target: bytes, flags: int, kind: bytes | None = None) -> None:
    _check(_LIBC.mount(source, target, kind, ctypes.c_ulong(flags), None), target)


def _remount(path: bytes, flags: int) -> None:
    _mount(None, path, _REMOUNT | _BIND | flags | os.statvfs(path).f_flag & _KEPT_FLAGS)


def _join(mounts: int) -> None:
    """Afterwards the working directory lists our own descriptors, which the sandbox's cannot."""
    own_descriptors = os.open("/proc/self/fd", os.O_PATH)
    for namespace in (fcntl.ioctl(mounts, _GET_USER_NAMESPACE), mounts):
        _check(_LIBC.setns(namespace, 0), b"the sandbox's namespace")
    os.fchdir(own_descriptors)


def _fill(folder: bytes, original: bytes, names: list[bytes]) -> None:
    """Shows these entries of `original` in the empty `folder`, and takes `original` away."""
    _remount(folder, 0)
    for name in names:
        source, target = original + b"/" + name, folder + b"/" + name
        try:
            mode = os.lstat(source).st_mode
            if stat.S_ISLNK(mode):
                os.symlink(os.readlink(source), target)
                continue
            if stat.S_ISDIR(mode):
                os.mkdir(target)
            else:
                os.mknod(target)
            _mount(source, target, _BIND | _RECURSIVE)
        except FileNotFoundError:
            pass
    _remount(folder, _READ_ONLY)
    _check(_LIBC.umount2(original, _DETACH), original)


def _hold(folder: bytes, spare: bytes) -> None:
    """A folder cannot be renamed while any mount lies on it, even by way of another path.

    That other path is buried under `spare`. A mount on the usual path would make `git mv` fail.
    """
    above, name = os.path.split(folder)
    _mount(above, spare, _BIND | _RECURSIVE)
    _mount(b"tmpfs", spare + b"/" + name, _READ_ONLY, b"tmpfs")
    _mount(b"tmpfs", spare, _READ_ONLY, b"tmpfs")


def _freeze(path: bytes) -> None:
    """By way of a descriptor, so that a link is frozen itself, and not followed."""
    below = os.open(path, os.O_PATH | os.O_NOFOLLOW)
    _mount(b"%d" % below, b"%d" % below, _BIND | _RECURSIVE)
    above = os.open(path, os.O_PATH | os.O_NOFOLLOW)
    _remount(b"%d" % above, _READ_ONLY)
    os.close(below)
    os.close(above)


def main() -> None:
    filled, held, spare, frozen = marshal.load(sys.stdin.buffer)
    try:
        _join(int(sys.argv[1]))
        for folder, original, names in filled:
            _fill(folder, original, names)
        for folder in held:
            _hold(folder, spare)
        for path in frozen:
            _freeze(path)
    except OSError as error:
        os.write(2, os.fsencode(f"{os.fsdecode(error.filename or '')}: {error.strerror}"))
        os._exit(1)


if __name__ == "__main__":
    main()
