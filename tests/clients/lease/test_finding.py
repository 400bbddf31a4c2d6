"""A program with no variables finds its lease only in a folder that nobody else can have made."""

import os
import tempfile

import pytest

from omnigraph_cred.lease import finding
from tests.support.home import write


@pytest.fixture
def folder(home, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(home.root))
    path = home.root / f"{finding.home_prefix(os.getppid())}x"
    write(path / finding.VARIABLES_FILE, '{"OMNIGRAPH_LEASE": "l"}').parent.chmod(0o700)
    return path


def test_an_ancestors_folder_is_found(folder):
    assert finding.surrounding_lease() == {"OMNIGRAPH_LEASE": "l"}


def test_not_if_another_user_owns_it(folder, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert finding.surrounding_lease() is None


def test_not_if_it_is_open_to_others_or_is_a_link(folder):
    folder.chmod(0o777)
    assert finding.surrounding_lease() is None
    folder.chmod(0o700)
    folder.symlink_to(folder.rename(folder.with_name("moved")))
    assert finding.surrounding_lease() is None


def test_not_if_an_earlier_process_of_that_number_left_it(folder):
    folder.rename(folder.with_name(f"omnigraph-lease-{os.getppid()}-1-x"))
    assert finding.surrounding_lease() is None
