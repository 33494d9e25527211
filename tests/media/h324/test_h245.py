"""The H.245 codec."""

import random

import pytest

from scudif_media.errors import ProtocolError
from scudif_media.h324 import h245
from scudif_media.h324.capabilities import AMR_FORMAT, Capabilities
from scudif_media.h324.framing import Level
from tests.media.per import judge

CAPABILITIES = Capabilities({1: AMR_FORMAT}).write(1, (Level.TWO,))


@pytest.fixture(scope="module")
def vectors(data):
    rows = [line.split("\t") for line in (data / "h223/h245_vectors.tsv").read_text().splitlines()]
    assert len(rows) > 60
    return [(name, bytes.fromhex(octets)) for _, name, octets in rows[1:]]


def test_every_known_message_parses_and_is_written_again(vectors):
    for name, octets in vectors:
        message = h245.decode(octets + b"\x4a\x40")
        assert (message.name, message.octets) == (name, octets)
        assert judge.decode("h245", octets) == (message.category, (name, message.value))
        assert h245.decode(h245.encode(name, message.value).octets).value == message.value


@pytest.mark.parametrize(
    ("name", "value", "octets"),
    [
        ("endSessionCommand", ("disconnect", 0), "4a40"),
        ("userInput", ("alphanumeric", "5"), "6d400135"),
        ("userInput", ("signal", {"signalType": "5", "duration": 100}), "6d810446a00063"),
    ],
)
def test_messages_are_written_as_other_stacks_write_them(name, value, octets):
    assert h245.encode(name, value).octets.hex() == octets


def test_a_capability_set_has_no_stray_octet():
    message = h245.encode("terminalCapabilitySet", CAPABILITIES)
    assert h245.decode(message.octets).value == CAPABILITIES


def test_messages_that_start_alike_are_told_apart():
    for version in b"1", b"2", b"1":
        vendor = {"vendor": ("object", (1, 2)), "productNumber": b"x" * 40 + version}
        assert h245.decode(h245.encode("vendorIdentification", vendor).octets).value == vendor


def test_noise_raises_only_protocol_errors():
    generator = random.Random(1)
    refused = 0
    for _ in range(1000):
        try:
            message = h245.decode(generator.randbytes(generator.randrange(12)))
        except ProtocolError:
            refused += 1
        else:
            assert message.octets and str(message).isprintable()
    assert 100 < refused < 1000


def test_a_fault_deep_in_a_recursive_type_does_not_hang_the_decoder():
    value = ("unsignedMin", 0x1234)
    for _ in range(5):
        content = [{"parameterIdentifier": ("standard", 1), "parameterValue": value}]
        value = ("genericParameter", content)
    request = {"messageIdentifier": ("standard", (0, 0, 1)), "messageContent": content}
    octets = h245.encode("genericRequest", request).octets
    refused = 0
    for at in range(len(octets)):
        try:
            h245.decode(octets[:at] + b"\xff" + octets[at + 1 :])
        except ProtocolError:
            refused += 1
    assert refused
