"""Which values of a login in the credentials file are spoiled."""

import pytest

from omnigraph_credd.stores.slips import spoiled_value


@pytest.mark.parametrize(
    ("field", "value", "problem"),
    [
        ("endpoint", "htp://a.test", "does not start with http://"),
        ("endpoint", "https:/a.test", "does not start with http://"),
        ("endpoint", "https://a.test:99999", "has a port that is not a number"),
        ("endpoint", "https://ada:hunter2@a.test", "has a user name or password"),
        ("endpoint", "https://a.test ; hunter2", "seems to end in a comment"),
        ("token", "hunter2 # mine", "seems to end in a comment"),
        ("token", "“hunter2”", "has a character that is not printable ASCII"),
    ],
)
def test_a_spoiled_value_is_described_and_not_quoted(field, value, problem):
    spoiled = spoiled_value("prod", {"token": "T", field: value})
    assert spoiled.field == field and f"the {field} of 'prod' {problem}" in spoiled.problem
    assert "hunter2" not in spoiled.problem


@pytest.mark.parametrize(
    "values",
    [
        {"token": "a#b;c", "endpoint": "https://a.test/graphs/kb"},
        {"token": "Bearer two words", "endpoint": "HTTP://[::1]:40000/A_b/"},
        {"token": '"may-be-meant'},
        {"client_secret": "“any” # text"},
    ],
)
def test_an_unusual_value_that_works_is_no_slip(values):
    assert spoiled_value("prod", values) is None
