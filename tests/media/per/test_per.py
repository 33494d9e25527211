"""Aligned PER, against pycrate's codec and against hostile input."""

import contextlib
from random import Random

import pytest

from scudif_media.errors import ProtocolError
from scudif_media.per import compile_type
from scudif_media.per.constructed import MAX_DEPTH, Choice, Open, Sequence, SequenceOf
from scudif_media.per.fields import Reader
from scudif_media.per.simple import CharacterString, Integer, ObjectIdentifier, Size
from tests.media.per import judge

CODECS = {protocol: compile_type(definition) for protocol, definition in judge.PDUS.items()}
H245, RANAP = CODECS.values()
protocols = pytest.mark.parametrize("protocol", CODECS)


def random_values(protocol, count):
    rng = Random(1)
    for _ in range(count):
        with contextlib.suppress(judge.Recursive):
            yield judge.random_value(judge.PDUS[protocol], rng)


@protocols
def test_random_values_are_written_as_pycrate_writes_them_and_are_read_back(protocol):
    values = list(random_values(protocol, 1000))
    assert len(values) > 900
    for value in values:
        octets = judge.encode(protocol, value)
        assert CODECS[protocol].encode(value) == octets
        assert CODECS[protocol].decode(octets + b"\xff") == (value, len(octets))


@protocols
def test_a_damaged_message_is_refused_or_gives_a_value_that_can_be_sent_on(protocol):
    codec, rng, refused = CODECS[protocol], Random(2), 0
    for value in random_values(protocol, 1000):
        octets = bytearray(codec.encode(value))
        octets[rng.randrange(len(octets))] ^= 1 << rng.randrange(8)
        try:
            damaged, _ = codec.decode(bytes(octets))
        except ProtocolError:
            refused += 1
        else:
            assert codec.decode(codec.encode(damaged))[0] == damaged
    assert 50 < refused < 950


@pytest.mark.parametrize(
    "value",
    [
        ("_ext_0", b"\x01\x02"),
        ("command", ("_ext_70", b"\x01")),
        ("request", ("roundTripDelayRequest", {"sequenceNumber": 1, "_ext_2": b"\x07"})),
    ],
)
def test_an_extension_of_a_later_version_is_kept_as_its_octets(value):
    octets = H245.encode(value)
    assert H245.decode(octets)[0] == judge.decode("h245", octets) == value


@pytest.mark.parametrize(
    "content",
    [{"sequenceNumber": 256}, {"sequenceNumber": -1}, {"sequenceNumber": 1, "sequence": 1}],
)
def test_a_value_that_does_not_fit_its_type_is_not_written(content):
    with pytest.raises(ValueError, match=r"out of its range|has no sequence"):
        H245.encode(("request", ("roundTripDelayRequest", content)))


@pytest.mark.parametrize(
    ("kind", "octets", "complaint"),
    [
        (Integer(1, 5), b"\xa0", "out of its range"),
        (Integer(), b"\x11" + bytes(17), "too long"),
        (Integer(), b"\xc1", "fragmented"),
        (ObjectIdentifier(), b"\x14" + b"\xff" * 20, "too long"),
        (CharacterString(Size(1, 1), 4, "0123"), b"\x40", "alphabet"),
        (CharacterString(Size(1, 1), 8, "0123"), b"4", "alphabet"),
    ],
)
def test_what_a_type_cannot_hold_is_not_read(kind, octets, complaint):
    with pytest.raises(ProtocolError, match=complaint):
        kind.decode(octets)


def nested_request(depth):
    value = "logical", 0
    for _ in range(depth):
        content = [{"parameterIdentifier": ("standard", 1), "parameterValue": value}]
        value = "genericParameter", content
    request = {"messageIdentifier": ("standard", (0, 0, 1)), "messageContent": content}
    return "request", ("genericRequest", request)


def test_nesting_is_bounded_even_across_extensions():
    deepest, deeper = nested_request(MAX_DEPTH - 2), nested_request(MAX_DEPTH - 1)
    assert H245.decode(H245.encode(deepest))[0] == deepest
    with pytest.raises(ProtocolError, match="nested too deeply"):
        H245.decode(H245.encode(deeper))


def parts_of(kind):
    match kind:
        case Sequence():
            return [*(component.kind for component in kind.root), *kind.extensions.values()]
        case Choice():
            return [*kind.root.values(), *kind.extensions.values()]
        case SequenceOf():
            return [kind.item]
        case Open():
            return [entry for _, entry in kind.table.values()]
    return []


@protocols
def test_no_type_escapes_the_bound_on_nesting_or_makes_a_list_out_of_no_bits(protocol):
    choices, done = [CODECS[protocol]], set()

    def walk(kind, around):
        assert id(kind) not in around
        if isinstance(kind, SequenceOf):
            with pytest.raises(ProtocolError):
                kind.item.read(Reader(b""))
        for part in parts_of(kind) if id(kind) not in done else ():
            if isinstance(part, Choice):
                choices.append(part)
            else:
                walk(part, {*around, id(kind)})
        done.add(id(kind))

    while choices:
        walk(choices.pop(), set())
    assert len(done) > 500
