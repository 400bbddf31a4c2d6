"""A running program takes a file only once its writer has finished. A command takes it as it is."""

import contextlib
import os
import time

import pytest
import trio

from omnigraph_credd.conventions import finished_files
from omnigraph_credd.conventions.finished_files import StillBeingWritten
from omnigraph_credd.gate.admin.list_files import NameFile
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.last_good import LastGood
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.stores.file import FileStore
from omnigraph_credd.wire.errors import CredError


@pytest.fixture
def path(tmp_path):
    """A file that was finished long ago."""
    path = tmp_path / "file"
    path.write_text("old")
    os.utime(path, (1e9 + 0.5, 1e9 + 0.5))
    return path


@pytest.fixture
def meanwhile(monkeypatch):
    """Each function in this list runs in turn, in place of one of the reader's pauses."""
    steps, sleep = [], time.sleep
    monkeypatch.setattr(finished_files, "STILL_SECONDS", 3)

    def pause(seconds):
        if steps:
            steps.pop(0)()
        else:
            sleep(seconds)
        if not steps:
            monkeypatch.setattr(finished_files, "STILL_SECONDS", 0)

    monkeypatch.setattr(time, "sleep", pause)
    return steps


def append(path, text):
    with path.open("a") as file:
        file.write(text)


async def test_half_a_file_is_seen_by_a_command_and_never_by_a_running_program(path, meanwhile):
    watched = Watched(path, lambda data: data)
    path.write_text("first")
    assert await watched.load_for(Caller()) == b"first"
    meanwhile.append(lambda: append(path, " second"))
    assert await watched.load_for(Caller(file_use="finished")) == b"first second"


async def test_one_that_has_a_last_good_version_does_not_wait_for_the_writer(path, meanwhile):
    watched, last_good = Watched(path, lambda data: data), LastGood()
    caller = Caller(file_use="last_good")
    assert await last_good.unless_loaded(lambda: watched.load_for(caller), caller) == b"old"
    path.write_text("first")
    meanwhile.append(lambda: append(path, " second"))
    assert await last_good.unless_loaded(lambda: watched.load_for(caller), caller) == b"old"
    said = f"{path} is still being written; the last good version stays in force"
    assert caller.warnings == [said]


@pytest.mark.parametrize("begin", [os.unlink, lambda path: os.truncate(path, 0)])
async def test_a_writer_may_begin_by_removing_or_emptying_the_file(path, meanwhile, begin):
    watched = Watched(path, lambda data: data)
    await watched.load_finished()
    begin(path)
    with contextlib.suppress(FileNotFoundError):
        os.utime(path, (1e9 + 0.5, 1e9 + 0.5))  # A file's time changes only after its size.
    meanwhile.append(lambda: path.write_text("new"))
    assert await watched.load_finished() == b"new"


async def test_a_file_that_stays_away_is_gone(path):
    watched = Watched(path, lambda data: data)
    await watched.load_finished()
    path.unlink()
    assert await watched.load_finished() is None


async def test_renames_that_never_stop_hold_up_no_version(path, monkeypatch):
    def rename_another(_):
        path.with_name("draft").write_text("later")
        path.with_name("draft").replace(path)

    path.write_text("new")
    monkeypatch.setattr(time, "sleep", rename_another)
    assert await Watched(path, lambda data: data).load_finished(is_patient=False) == b"new"


async def test_a_file_that_never_stops_changing_is_an_error(path, monkeypatch):
    monkeypatch.setattr(finished_files, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(finished_files, "STILL_SECONDS", 60)
    monkeypatch.setattr(time, "sleep", lambda _: append(path, "x"))
    path.write_text("x")
    with pytest.raises(StillBeingWritten, match=r"is still being written.*rename"):
        await Watched(path, lambda data: data).load_finished()


async def test_an_old_file_and_one_that_we_wrote_are_not_waited_for(path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it waited"))
    watched = Watched(path, lambda data: data)
    assert await watched.load_finished() == b"old"
    files.write(path, b"ours")
    assert await watched.load_finished() == b"ours"


async def test_both_kinds_of_reader_share_one_parse(path):
    watched = Watched(path, lambda data: [data])
    assert await watched.load() is await watched.load_finished()


async def test_a_reading_that_is_under_way_does_not_undo_a_logout_or_a_lock():
    last_good, caller = LastGood(), Caller(file_use="last_good")

    async def slow_reading():
        last_good.set(None)
        await trio.lowlevel.checkpoint()
        return "secret"

    async def broken():
        raise CredError("damaged_store", "a typo")

    await last_good.unless_loaded(slow_reading, caller)
    with pytest.raises(CredError, match="a typo"):
        await last_good.unless_loaded(broken, caller)


async def remove_a(path):
    await FileStore(path).delete("a", Caller())


async def try_writing(path):
    await trio.to_thread.run_sync(files.check_can_write, path)


async def edit_list(path):
    files.write(path, NameFile(path).text().encode())


@pytest.mark.parametrize("edit", [remove_a, try_writing, edit_list])
async def test_an_edit_of_ours_lets_another_writer_finish_first(path, meanwhile, edit):
    path.chmod(0o600)
    with path.open("w") as writer:
        print("[a]\ntoken = A\n[b]\ntoken = first", end="", file=writer, flush=True)
        meanwhile.append(lambda: print("-second", file=writer, flush=True))
        await edit(path)
    assert "token = first-second\n" in path.read_text()
