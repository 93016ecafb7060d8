"""The Telnet codec, on arbitrary bytes and arbitrary splits."""

import itertools

from hypothesis import given
from hypothesis import strategies as st

from aiotcline._drivers.remote import telnet

loaded = st.lists(st.sampled_from([0, 44, 65, 240, 241, 250, 251, 254, 255, 255, 255])).map(bytes)
some_bytes = st.binary() | loaded
cuts = st.lists(st.integers(1, 9), min_size=1)
items = (
    some_bytes.filter(bool)
    | st.builds(telnet.Negotiation, st.integers(251, 254), st.integers(0, 255))
    | st.builds(telnet.Subnegotiation, some_bytes)
)


def flatten(items):
    return [part for item in items for part in (item if isinstance(item, bytes) else [item])]


def decode(stream, cuts=(10**9,)):
    decoder, found, sizes = telnet.Decoder(), [], itertools.cycle(cuts)
    while stream:
        size = next(sizes)
        found += decoder.feed(stream[:size])
        stream = stream[size:]
    return flatten(found)


def encode(item):
    if isinstance(item, bytes):
        return telnet.escape(item)
    return (telnet.negotiation if len(item) == 2 else telnet.subnegotiation)(*item)


@given(st.lists(items), cuts)
def test_what_is_encoded_is_decoded(items, cuts):
    assert decode(b"".join(map(encode, items)), cuts) == flatten(items)


@given(some_bytes, cuts)
def test_any_bytes_decode_alike_however_they_are_split(stream, cuts):
    assert decode(stream, cuts) == decode(stream)


@given(st.sampled_from([b"x", b"\xff"]), cuts)
def test_the_limit_on_a_subnegotiation(filler, cuts):
    longest = filler * telnet.LIMIT
    assert decode(telnet.subnegotiation(longest), cuts) == [(longest,)]
    (violation,) = decode(telnet.subnegotiation(longest + filler) + b"ignored", cuts)
    assert "1024" in violation.reason


def test_no_answer_is_given_twice():
    options, echo = telnet.Options(), telnet.Negotiation(telnet.WILL, 1)
    assert [options.answer(echo), options.answer(echo)] == [b"\xff\xfe\x01", b""]
    assert options.answer(telnet.Negotiation(telnet.DO, telnet.COM_PORT)) == b""
