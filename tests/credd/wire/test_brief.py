"""The brief form of msgpack does exactly as the library does, or leaves a message to it."""

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.wire import frames
from omnigraph_credd.wire.errors import CredError

EDGES = [0, 15, 16, 31, 32, 127, 128, 255, 256]
texts = st.binary().map(lambda data: data.decode(errors="surrogateescape")) | st.text()
usual = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2**32 - 1) | texts | st.binary(),
    lambda inner: st.lists(inner, max_size=20) | st.dictionaries(texts, inner, max_size=20),
)


def by_library(value):
    return msgpack.packb(value, unicode_errors="surrogateescape")


def check(value):
    assert frames.pack_brief(value) == by_library(value)
    # As text, since True equals 1.
    assert repr(frames.unpack_brief(by_library(value))) == repr(value)


@given(usual)
def test_usual_values_are_written_and_read_as_by_the_library(value):
    check(value)


def test_each_length_at_which_the_marker_changes():
    for size in EDGES:
        check([size, "x" * size, bytes(size), [None] * size, dict.fromkeys(map(str, range(size)))])
    check([2**16 - 1, 2**16, 2**32 - 1])


@pytest.mark.parametrize(
    "value", [-1, 1.5, 2**32, "x" * 2**16, {b"key": 1}], ids=lambda value: repr(value)[:12]
)
def test_an_unusual_value_still_makes_the_trip(value):
    with pytest.raises(frames.Unusual):
        frames.unpack_brief(by_library(value))
    decoder = frames.Decoder(is_brief=True)
    decoder.feed(frames.encode_request({"x": value}, is_brief=True))
    assert decoder.next_frame() == {"x": value}


@pytest.mark.parametrize("body", [b"", b"\x81\xa1", b"\x80\x00", b"\xc1", b"\x91" * 5000], ids=len)
def test_a_broken_frame_gets_the_librarys_refusal(body):
    decoder = frames.Decoder(is_brief=True)
    decoder.feed(len(body).to_bytes(4, "big") + body)
    with pytest.raises(CredError, match="not valid msgpack"):
        decoder.next_frame()
