import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scudif_gateway.cc import capability, elements
from scudif_gateway.cc.capability import SPEECH, Capability
from scudif_gateway.cc.messages import Ie, Message, Type, decode, encode
from scudif_gateway.events import Mode
from scudif_media.errors import ProtocolError


def read(text):
    return decode(bytes.fromhex(text))


@pytest.fixture
def vectors(data):
    lines = (data / "signalling/constructed_vectors.txt").read_text().splitlines()
    return {name: bytes.fromhex(text) for name, text in map(str.split, lines[:7])}


def test_observed_messages_parse_and_encode_again(data):
    lines = (data / "signalling/cc_observed.hex").read_text().split()
    assert len(lines) == 17
    for number, line in enumerate(lines, 1):
        octets = bytes.fromhex(line)
        message = decode(octets)
        assert message.type in list(Type)
        assert message.is_complete(uplink=number <= 8)
        assert encode(message) == bytes([octets[0], octets[1] & 0x3F]) + octets[2:]
    setup, incoming = read(lines[0]), read(lines[16])
    assert capability.read_capabilities(setup)[0].mode is Mode.SPEECH
    assert elements.read_number(setup[Ie.CALLED_NUMBER]) == "0600000000"
    assert elements.select_codec_type(setup) == elements.UMTS_AMR_2
    assert not elements.has_enicm(setup)
    assert elements.read_number(incoming[Ie.CALLING_NUMBER]) == "+33600000000"
    assert elements.read_cause(read(lines[5])) == 16


def test_constructed_vectors_mean_what_they_are_named(vectors):
    messages = {name: decode(octets) for name, octets in vectors.items()}
    assert all(encode(messages[name]) == vectors[name] for name in vectors)
    meanings = {
        name: (message.name, *map(str, capability.read_capabilities(message)))
        for name, message in messages.items()
    }
    assert meanings == {
        "setup": ("SETUP", "multimedia", "speech"),
        "call_proc": ("CALL PROCEEDING", "multimedia", "speech"),
        "call_conf": ("CALL CONFIRMED", "speech", "multimedia"),
        "modify_speech": ("MODIFY", "speech"),
        "modify_nw_upgrade": ("MODIFY", "multimedia"),
        "modify_complete": ("MODIFY COMPLETE", "multimedia"),
        "modify_reject": ("MODIFY REJECT", "speech"),
    }
    assert elements.has_enicm(messages["setup"])
    assert Ie.NETWORK_UPGRADE in messages["modify_nw_upgrade"]
    assert elements.read_cause(messages["modify_reject"]) == 58


def test_our_capabilities_are_those_of_the_vectors(vectors):
    ours = capability.multimedia(64000)
    content = tuple(capability.as_elements([ours, SPEECH]))
    assert encode(Message(Type.CALL_PROCEEDING, content, 8)) == vectors["call_proc"]
    assert ours.uplink().octets == decode(vectors["setup"])[Ie.BEARER_CAPABILITY]


def test_multimedia_is_known_by_octet_5a_and_echoed_without_the_handsets_own_octets():
    theirs = Capability(bytes.fromhex("e1 b8 19 88 20 14 43 00 08 49 00 80"))
    assert theirs.service == (Mode.MULTIMEDIA, 64000)
    assert theirs.downlink().octets == bytes.fromhex("a1 b8 19 88 20 14 43 00 88")


@pytest.mark.parametrize(
    "octets",
    ["a3 b8 81 20 15 63 80", "a1 b8 89 20 15 63 00 88", "a1 b8 19 90 20 15 63 00 88", "a1", "b0"],
    ids=["fax", "v110", "piafs", "cut short", "other coding standard"],
)
def test_other_bearers_have_no_mode(octets):
    assert Capability(bytes.fromhex(octets)).mode is None


@pytest.mark.parametrize("number", ["1", "+4930123456", "*31#", "007"])
def test_numbers_survive_both_elements(number):
    assert elements.read_number(elements.called_number(number)[1]) == number
    assert elements.read_number(elements.calling_number(number, private=False)[1]) == number


@pytest.mark.parametrize("number", ["", "alice", "1" * 21])
def test_a_caller_that_is_no_number_is_sent_as_unavailable(number):
    assert elements.calling_number(number, private=False)[1] == b"\x00\xc3"


def test_a_broken_optional_element_is_left_out():
    assert read("032d 0805e090").elements == ()


def test_an_unknown_element_matters_only_if_it_must_be_understood():
    assert read("0325 02e090 7701ff").is_complete(uplink=True)
    assert not read("0325 02e090 0a01ff").is_complete(uplink=True)


@pytest.mark.parametrize("octets", ["", "03", "7380", "0524"])
def test_what_has_no_type_is_refused(octets):
    with pytest.raises(ProtocolError):
        read(octets)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from(Type), st.binary(max_size=30))
def test_any_octets_can_be_read(kind, rest):
    message = decode(bytes([0x03, kind]) + rest)
    assert 0 <= elements.read_cause(message) < 128
    assert elements.select_codec_type(message) in (None, 5, 6)
    for each in [*capability.read_capabilities(message), Capability(b"\xa1\xb8\x19\x88" + rest)]:
        assert each.rate is None or each.downlink().service == each.uplink().service == each.service
