"""The ways out of a sandbox that no mount can close: the terminal, sockets, and namespaces.

The command shares our terminal, so that job control works. It must not be able to type into it,
or the user's shell would run that text afterwards. An abstract socket belongs to the network,
which stays open. From Linux 6.12 Landlock can hide those. On an older kernel, if the session bus
or the display has one, the command gets no Unix sockets at all.

A mount keeps a file from being renamed only for those who share that mount. With a user namespace
of its own, a program could leave the mounts behind, so a closed sandbox allows none.
"""

from __future__ import annotations

import ctypes
import errno
import platform
import socket
import termios
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from omnigraph_cred.sandbox import first_process, protected_paths
from omnigraph_credd.wire.errors import CredError

_SESSION_SOCKETS = ("@/tmp/.X11-unix/", "@/tmp/dbus-")
# The architecture whose programs also run on this one. The rules have to hold for those too.
_ALSO_RUNS = {"x86_64": b"x86", "aarch64": b"arm"}

# From <seccomp.h>.
_ALLOW, _FAIL_WITH, _MASKED_EQUAL = 0x7FFF0000, 0x00050000, 7
# The kernel reads only this much of these arguments, so the upper half must not hide one.
_INT = 0xFFFFFFFF
_NEW_USER_NAMESPACE = 0x10000000


class Rule(NamedTuple):
    """A system call that fails. With `argument`, only if its bits in `mask` are `value`."""

    name: str
    error: int = errno.EPERM
    argument: int | None = None
    value: int = 0
    mask: int = _INT


class _Comparison(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("mask", ctypes.c_uint64),
        ("value", ctypes.c_uint64),
    )


def must_forbid_unix_sockets() -> bool:
    if first_process.can_scope():
        return False
    has_abstract_bus = any(
        "abstract" in settings for _, settings in protected_paths.bus_addresses()
    )
    return has_abstract_bus or any(
        s.startswith(_SESSION_SOCKETS) for s in protected_paths.bound_sockets()
    )


def rules(*, forbid_unix_sockets: bool, forbid_namespaces: bool) -> Iterator[Rule]:
    for request in (termios.TIOCSTI, termios.TIOCLINUX):
        yield Rule("ioctl", argument=1, value=request)
    # The kernel's own keyring is inherited, and some keychains keep secrets there.
    for name in ("add_key", "keyctl", "request_key"):
        yield Rule(name)
    if forbid_unix_sockets:
        yield Rule("socket", errno.EAFNOSUPPORT, argument=0, value=socket.AF_UNIX)
        yield Rule("io_uring_setup", errno.ENOSYS)  # It has its own way to open a socket.
    if forbid_namespaces:
        for name in ("unshare", "clone"):
            yield Rule(name, argument=0, value=_NEW_USER_NAMESPACE, mask=_NEW_USER_NAMESPACE)
        # A filter cannot read the flags of this one. Programs then fall back to `clone`.
        yield Rule("clone3", errno.ENOSYS)


def write_filter(listed: Iterable[Rule], descriptor: int) -> None:
    """Has libseccomp compile the rules, into the form that bubblewrap loads."""
    try:
        library = ctypes.CDLL("libseccomp.so.2")
    except OSError:
        message = "the sandbox needs libseccomp, which is not installed"
        raise CredError("unavailable", message, "install libseccomp2 or libseccomp") from None
    library.seccomp_init.restype = ctypes.c_void_p
    context = ctypes.c_void_p(library.seccomp_init(_ALLOW))
    try:
        other = _ALSO_RUNS.get(platform.machine())
        if other:
            library.seccomp_arch_add(context, library.seccomp_arch_resolve_name(other))
        for name, error, argument, value, mask in listed:
            number = library.seccomp_syscall_resolve_name(name.encode())
            count = int(argument is not None)
            comparison = ctypes.byref(_Comparison(argument or 0, _MASKED_EQUAL, mask, value))
            action = _FAIL_WITH | error
            _check(library.seccomp_rule_add_array(context, action, number, count, comparison))
        _check(library.seccomp_export_bpf(context, descriptor))
    finally:
        library.seccomp_release(context)


def _check(result: int) -> None:
    if result != 0:
        message = f"libseccomp cannot make the sandbox's filter (error {-result})"
        raise CredError("unavailable", message, "upgrade it to 2.5 or later")
