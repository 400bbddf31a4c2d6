"""Start, run and stop. Every task of the daemon lives in the nurseries opened here."""

from __future__ import annotations

import contextlib
import gc
import logging
import logging.handlers
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

import trio

from omnigraph_credd.conventions import owners, system
from omnigraph_credd.daemon import home_lock, listener
from omnigraph_credd.daemon.connections import MAX_CONNECTIONS, Connections
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.daemon.upgrade import Install
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.logins import config_change
from omnigraph_credd.wire import VERSION, address, frames
from omnigraph_credd.wire.errors import CredError, as_told

log = logging.getLogger(__name__)

_TIDY_SECONDS = 0.5
# Time for running requests to finish at a stop.
_GRACE_SECONDS = 5
_PASSPHRASE_CREDENTIAL = "omnigraph-vault-passphrase"

# `credentials*` also covers the drafts that `omnigraph` writes, and an editor's backups.
_GITIGNORE = """\
# Written by omnigraph-credd. Secrets and state stay out of git.
# config.yaml and credd.yaml hold no secret, and may be committed.
/credentials*
/.credentials*
/vault*
/.env*
/*.key
/stores.json
/state/
/run/
/*.lock
/*.yaml.bak*
/.*.credd-tmp-*
"""


def run(report: int | None) -> int:
    """Run until stopped. A detached daemon tells the pipe `report` how its start went."""

    def tell(error: CredError | None = None) -> None:
        nonlocal report
        if report is not None:
            with contextlib.suppress(OSError), open(report, "wb") as pipe:
                pipe.write(frames.encode_reply({"error": error and error.as_dict()}))
            report = None

    try:
        address.supply_home()
        home = Path(address.home_path())
        path = Path(address.socket_path(str(home)))
        owners.check_home(str(home))
        is_detached = report is not None
        _prepare(home, detached=is_detached)
        home_lock.take(home, path)
        _write_gitignore(home)
        with contextlib.closing(listener.listen(path, home)) as socket:
            install = Install(is_detached=is_detached, is_activated=not socket.is_ours)
            trio.run(_serve, home, socket, install, tell)
        return 0
    except Exception as error:
        failure = as_told(error, "the daemon")
    tell(failure)
    log.error("%s", failure)
    return failure.exit_code


def _prepare(home: Path, *, detached: bool) -> None:
    os.umask(0o077)
    handler: logging.Handler = logging.StreamHandler()
    if detached:
        # A full disk or a read-only home must not keep tokens from being read.
        with contextlib.suppress(OSError):
            address.make_private_folder(str(home / "state"))
            handler = logging.handlers.RotatingFileHandler(
                address.log_path(str(home)), maxBytes=1 << 20, backupCount=1, errors="replace"
            )
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.raiseExceptions = False
    # Only our own records: those of libraries may quote URLs.
    ours = logging.getLogger("omnigraph_credd")
    ours.addHandler(handler)
    ours.setLevel(logging.INFO)
    system.harden()
    os.chdir("/")
    system.allow_descriptors(4 * MAX_CONNECTIONS)
    sys.setswitchinterval(system.SWITCH_SECONDS)


async def _serve(
    home: Path, socket: listener.Listener, install: Install, ready: Callable[[], None]
) -> None:
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    passphrase = Path(folder, _PASSPHRASE_CREDENTIAL) if folder else None
    if passphrase and not passphrase.exists():
        passphrase = None
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            services = Services(home, socket.path, Clock(), nursery, passphrase, install)
            services.stores.sweep()
            config_change.recover(services.loader)
            connections = Connections(services, nursery)

            async def stop_on_signal() -> None:
                await anext(aiter(signals))
                services.stopping.set()

            nursery.start_soon(stop_on_signal)
            nursery.start_soon(_tidy_regularly, services, socket)
            nursery.start_soon(_follow_files, services)
            async with trio.open_nursery() as accepting:
                accepting.start_soon(connections.accept, socket.socket)
                # Or the collection at exit would walk all that is loaded, and double a stop's time.
                gc.freeze()
                log.info("omnigraph-credd %s listens on %s", VERSION, socket.path)
                system.notify("READY=1")
                ready()
                await services.stopping.wait()
                accepting.cancel_scope.cancel()
            system.notify("STOPPING=1")
            socket.close()
            services.leases.end_all("stop")
            with trio.move_on_after(_GRACE_SECONDS):
                while services.requests_running:
                    await trio.sleep(0.01)
            await services.grants.settle(Caller())
            services.audit.end_series()
            nursery.cancel_scope.cancel()
    log.info("stopped")


async def _tidy_regularly(services: Services, socket: listener.Listener) -> None:
    lock = Path(address.lock_path(str(services.home)))
    held = listener.identity(lock)
    while True:
        await trio.sleep(_TIDY_SECONDS)
        if services.stopping.is_set():
            return
        if socket.is_gone() or listener.identity(lock) != held:
            log.info("the socket or the lock was deleted")
            services.stopping.set()
        await services.tidy()


async def _follow_files(services: Services) -> None:
    """Apart from the tidying, since it may have to wait for a file's writer."""
    while True:
        await trio.sleep(_TIDY_SECONDS)
        await services.keep_last_good_current()


def _write_gitignore(home: Path) -> None:
    """One that is there is the user's own, and stays as it is. So does a read-only home."""
    path = home / ".gitignore"
    if not os.path.lexists(path):
        files.sweep(path)
        with contextlib.suppress(CredError):
            files.write(path, _GITIGNORE.encode())
