"""No value can damage a store."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.conventions import text
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.daemon.audit import AuditLog
from omnigraph_credd.host.caller import Peer
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.stores import ini
from omnigraph_credd.stores.base import FIELDS, Entry
from tests.support.home import URL, write
from tests.support.providers import ScriptedProvider
from tests.support.slow_keychain import SlowKeychain

OTHER = "[other]\ntoken = theirs\n"
awkward = st.text(
    st.sampled_from("a \t\n\r\0\x0b\x0c\x1c\x85\u2028\ufeff\udcff\"'[]=#;\\"), min_size=1
)


@given(st.sampled_from(FIELDS), awkward)
def test_a_value_reads_back_from_the_file_as_it_was_or_is_refused(field, value):
    entry = Entry.of({"token": "T", field: value})
    try:
        written = ini.with_entry(OTHER, "ours", entry)
    except ini.BadValue:
        assert set(value) & set("\n\r\0\udcff")
        return
    entries = ini.entries_in(text.decode(written.encode()))
    assert entries == {"other": Entry(token=Secret("theirs")), "ours": entry}


def configure(home, provider, client_id):
    oauth = f"      oauth:\n        issuer: {provider.url}\n        client_id: {client_id}"
    home.config(f"servers:\n  prod:\n    url: {URL}\n    auth:\n{oauth}".encode())


def test_a_yaml_blocks_line_break_is_no_part_of_a_client_id(home):
    write(home.credentials, OTHER)
    with ScriptedProvider() as provider:
        configure(home, provider, ">\n          og-cli\n")
        home.ok("login", "prod", "--store", "file")
        assert provider.forms("/token")[0]["client_id"] == "og-cli"
    assert home.token("prod") == "access-1" and home.credentials.read_text().startswith(OTHER)


def test_a_line_break_inside_a_value_is_refused_before_anyone_signs_in(home):
    with ScriptedProvider() as provider:
        for flag in ("--client-id", "--audience", "--scope"):
            login = ("login", "prod", "--url", URL, "--issuer", provider.url, "--client-id", "c")
            error = home.error(*login, flag, "a\n[other]")
            assert (error["code"], error["message"].split()[0]) == ("usage", flag)
        configure(home, provider, '"a\\n[other]"')
        error = home.error("login", "prod")
        assert error["code"] == "bad_config" and "client_id: holds a line break" in error["message"]
        assert provider.requests == []


@pytest.fixture
def earlier_sign_in(home):
    """What release 0.1.0 put into the keychain for `client_id: >`."""
    SlowKeychain(home)
    home.login()
    item = {"v": 1, "token": "T", "endpoint": URL, "issuer": "https://id.test", "client_id": "c\n"}
    write(home.root / "site" / "item-omnigraph:prod", json.dumps(item))
    oauth = {"issuer": "https://id.test", "client_id": "c\n"}
    home.config(json.dumps({"servers": {"prod": {"url": URL, "auth": {"oauth": oauth}}}}))
    home.ok("lock")


def test_an_earlier_sign_in_with_such_a_client_id_still_works(home, earlier_sign_in):
    assert home.token("prod") == "T"


def test_it_cannot_be_moved_into_the_file_where_it_would_not_fit(home, earlier_sign_in):
    write(home.credentials, OTHER)
    error = home.error("move", "--to", "file", "prod")
    assert error["code"] == "bad_request" and "client_id holds a line break" in error["message"]
    assert (home.credentials.read_text(), home.token("prod")) == (OTHER, "T")


def test_a_path_that_is_not_text_cannot_damage_the_audit_log(tmp_path):
    log = AuditLog(tmp_path / "audit.log", Clock())
    message = "cannot read /caf\udce9\n"
    assert log.write(Peer(1, "test"), "helper", "unavailable", {"message": message}) is None
    assert [record["message"] for record in log.tail(9, None)] == [message]
