"""A program with no variables trusts only its own ancestors, which tell only their descendants."""

import os
import socket

import pytest

from omnigraph_cred.lease import finding
from tests.support.home import write


def test_agent_tells_no_process_that_is_not_its_descendant(lend):
    assert finding._answer_of(lend().process.pid) == b""


def test_a_socket_that_is_only_named_for_an_ancestor_is_not_asked(home):
    with socket.socket(socket.AF_UNIX) as impostor:
        impostor.bind(finding._address_of(os.getpid() + (1 << 23)))
        impostor.listen()
        assert finding._answer_of(os.getpid() + (1 << 23)) is None


@pytest.mark.parametrize("flaw", [None, "another user's", "open to others", "a link"])
def test_the_sandboxs_folder_counts_only_if_nobody_else_can_have_made_it(home, monkeypatch, flaw):
    folder = write(home.root / "lease" / finding.VARIABLES_FILE, '{"OMNIGRAPH_LEASE": "l"}').parent
    folder.chmod(0o777 if flaw == "open to others" else 0o700)
    if flaw == "a link":
        folder.symlink_to(folder.rename(folder.with_name("moved")))
    elif flaw == "another user's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    monkeypatch.setattr(finding, "SANDBOX_HOME", str(folder))
    assert finding.surrounding_lease() == (None if flaw else {"OMNIGRAPH_LEASE": "l"})
