"""Which hosts a closed sandbox reaches."""

import pytest

from omnigraph_credd.core.endpoint import BadUrl
from omnigraph_credd.core.hosts import HOW_TO_WRITE, AllowedHosts, Host, HostRule


def allowing(*entries, is_users=True):
    return AllowedHosts([HostRule.parse(entry, is_users=is_users) for entry in entries])


@pytest.mark.parametrize(
    ("entry", "listed", "unlisted"),
    [
        ("Site.test.", "site.test:443 SITE.test.:80", "site.test:22 a.site.test:443 xsite.test:80"),
        ("site.test:8443", "site.test:8443", "site.test:443"),
        ("site.test:443", "site.test:443", "site.test:80"),
        ("*.site.test", "a.site.test:443 a.b.site.test:80", "site.test:443 asite.test:443"),
        ("*.site.test", "a.site.test:80", "a.site.test.else.test:443 a.site.test:22"),
        ("bücher.test", "xn--bcher-kva.test:443", "bucher.test:443"),
        ("[2001:DB8:0::1]:81", "[2001:db8::1]:81", "[2001:db8::1]:80"),
        ("[2001:db8::1]", "[2001:db8::1]:80", "[2001:db8::1]:1"),
    ],
)
def test_an_entry_covers_just_its_names_and_ports(entry, listed, unlisted):
    hosts = allowing(entry)
    assert all(hosts.lists(Host.parse(text)) for text in listed.split())
    assert not any(hosts.lists(Host.parse(text)) for text in unlisted.split())
    assert HostRule.parse(str(hosts.rules[0])) == hosts.rules[0]


@pytest.mark.parametrize(
    "entry",
    [
        *("", "*", "*.", "a.*.test", "*site.test", "*.192.0.2.1", "::1", "0x7f.1", "a..test"),
        *("https://site.test", "site.test/", "me@site.test", "site.test:", "site.test:0", "a b"),
        *("site.test?x", "site.test#x", "site.test\n", "192.0.2.0/24", " site.test"),
    ],
)
def test_a_slip_is_no_entry(entry):
    with pytest.raises(BadUrl):
        HostRule.parse(entry)


@pytest.mark.parametrize(
    ("entry", "words"), [("site.test/", "is not a host"), ("*.192.0.2.1", "before an address")]
)
def test_its_error_says_why_and_each_example_of_the_hint_is_an_entry(entry, words):
    with pytest.raises(BadUrl, match=words):
        HostRule.parse(entry)
    examples = HOW_TO_WRITE.removeprefix("write it like ").replace(" or ", ", ").split(", ")
    assert [str(HostRule.parse(each)) for each in examples] == examples and len(examples) == 4


@pytest.mark.parametrize(
    "address",
    [
        *("127.0.0.2", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.0.1", "169.254.1.1"),
        *("100.64.0.1", "224.0.0.1", "255.255.255.255", "::1", "::", "fe80::1", "fd00::1"),
        *("fec0::1", "::ffff:127.0.0.1", "::127.0.0.1", "64:ff9b::10.0.0.1", "2002:a00:1::"),
    ],
)
def test_only_the_users_own_entry_leads_to_an_address_that_is_not_public(address):
    host = Host("a.site.test", 443)
    assert not allowing("*.site.test", "else.test").may_be_at(host, address)
    assert not allowing("a.site.test", is_users=False).may_be_at(host, address)
    assert allowing("a.site.test").may_be_at(host, address)


def test_a_listed_address_counts_only_on_its_own_port():
    host = Host("a.site.test", 443)
    assert allowing("*.site.test", "10.0.0.1").may_be_at(host, "10.0.0.1")
    assert not allowing("*.site.test", "10.0.0.1:81").may_be_at(host, "10.0.0.1")


@pytest.mark.parametrize(
    "address", ["8.8.8.8", "2606:4700::1", "64:ff9b::8.8.8.8", "::ffff:8.8.8.8"]
)
def test_a_public_address_needs_no_entry(address):
    assert allowing("*.site.test", is_users=False).may_be_at(Host("a.site.test", 443), address)


@pytest.mark.parametrize(("host", "entry"), [("a.test:80", "a.test"), ("[::1]:22", "[::1]:22")])
def test_a_refusal_can_name_the_shortest_entry(host, entry):
    assert Host.parse(host).as_listed == entry
