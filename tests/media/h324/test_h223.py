"""The parts of H.223 and SRP, against known octets."""

import random
from collections import Counter
from itertools import combinations

import pytest

from scudif_media.errors import ProtocolError
from scudif_media.h324 import h245
from scudif_media.h324.adaptation import Layer
from scudif_media.h324.codes import crc8, crc16, golay_correct
from scudif_media.h324.framing import MAX_UNFLAGGED, Deframer, Framer, Level
from scudif_media.h324.multiplexer import cut
from scudif_media.h324.receiver import MAX_SDU, Receiver
from scudif_media.h324.srp import HOLE_WAIT, Frame, Header, Reassembler
from scudif_media.h324.table import read_entry


def test_the_crcs_have_their_check_values():
    assert crc8(b"123456789") == 0x20
    assert crc16(b"123456789") == b"\x6e\x90"


@pytest.mark.parametrize(
    ("code", "size", "header"),
    [(0, 92, "c0657e"), (1, 32, "0112bc"), (2, 100, "42a66f"), (15, 0, "0f2034")],
)
def test_level_2_headers_are_those_of_real_calls(code, size, header):
    assert Framer(Level.TWO).frame(code, bytes(size), False)[:3].hex() == header


def test_three_wrong_bits_of_a_header_are_corrected_and_four_detected():
    for count in range(5):
        for bits in combinations(range(24), count):
            word = 0xBC1201 ^ sum(1 << bit for bit in bits)
            assert golay_correct(word.to_bytes(3, "little")) == (0x201 if count < 4 else None)


@pytest.mark.parametrize(("name", "level"), [("l1", Level.ONE), ("l2oh", Level.TWO_WITH_HEADER)])
def test_we_frame_the_opening_command_as_pv2way_does(data, name, level):
    recorded = (data / f"h223/stacks/pv_{name}_a.bin").read_bytes()[:4000]
    logical = bytes(int(f"{octet:08b}"[::-1], 2) for octet in recorded)
    nsrp, wnsrp = [pdu for pdu in Deframer(level).feed(logical, Counter()) if pdu[1]][:2]
    framer = Framer(level)
    ours = framer.frame(0, nsrp[1], True) + framer.frame(15, wnsrp[1], True) + framer.stuff(10)
    assert ours in logical


@pytest.mark.parametrize(
    ("frame", "octets"),
    [
        (Frame(Header.NSRP_RESPONSE), "f700473e"),
        (Frame(Header.WNSRP_RESPONSE), "f3002759"),
        (Frame(Header.SRP_RESPONSE), "fb24b9"),
        (Frame(Header.COMMAND, 4, bytes.fromhex("ff4c006528")), "f904ff4c006528ca88"),
    ],
)
def test_srp_frames(frame, octets):
    assert frame.encode().hex() == octets
    assert Frame.decode(bytes.fromhex(octets)) == frame


@pytest.mark.parametrize("body", [b"", b"\xf9", b"\xf9\x00", b"\xf7", b"\x12\x00\xff"])
def test_a_frame_with_a_good_crc_and_nothing_else_is_refused(body):
    with pytest.raises(ProtocolError):
        Frame.decode(body + crc16(body))


def test_wnsrp_commands_are_put_in_order_and_a_late_one_is_not_lost():
    commands, counters = Reassembler(), Counter()

    def take(sequence, now=0):
        frame = Frame(Header.WNSRP_COMMAND, sequence, b"\xff%d" % sequence)
        return commands.take(frame, now, counters)

    assert [take(n) for n in (1, 2, 0, 1, 4)] == [[], [], [b"0", b"1", b"2"], [], []]
    assert commands.expire(HOLE_WAIT, counters) == [b"4"]
    assert [take(3, HOLE_WAIT), take(5, HOLE_WAIT)] == [[b"3"], [b"5"]]


@pytest.mark.parametrize("layer", [Layer(2), Layer(2, 1), Layer(3), Layer(3, 1), Layer(3, 2)])
def test_an_adaptation_layer_returns_the_sdu_and_notices_damage(layer):
    pdu = layer.wrap(b"picture", layer.modulus - 1)
    assert len(pdu) == 7 + layer.overhead
    assert layer.unwrap(pdu) == (b"picture", layer.modulus - 1, True)
    assert not layer.unwrap(pdu[:3] + b"?" + pdu[4:])[2]


def slot(channel, count=None):
    kind = "subElementList" if isinstance(channel, list) else "logicalChannelNumber"
    repeat = ("finite", count) if count else ("untilClosingFlag", 0)
    return {"type": (kind, channel), "repeatCount": repeat}


@pytest.mark.parametrize(
    ("elements", "channels"),
    [
        ([slot(1, 3), slot(2)], "111 222222222"),
        ([slot(1, 2), slot(2, 3)], "11 222 11 222 11"),
        ([slot([slot(1, 2), slot(2, 1)], 2), slot(3)], "11 2 11 2 333333"),
        ([slot(3, 1), slot([slot(1, 2), slot(2, 3)])], "3 11 222 11 222 1"),
        ([slot([slot([slot(1, 1), slot(2, 1)], 2), slot(3, 2)])], "1 2 1 2 33 1 2 1 2 33"),
        ([slot([slot([slot(1, 5), slot(2, 1)], 65535), slot(3, 1)], 65535)], "11111 2 11111 2"),
    ],
)
def test_nested_and_repeated_entries_share_out_a_pdu(elements, channels):
    descriptors = [{"multiplexTableEntryNumber": 1, "elementList": elements}]
    request = {"sequenceNumber": 0, "multiplexEntryDescriptors": descriptors}
    sent = h245.decode(h245.encode("multiplexEntrySend", request).octets).value
    entry = read_entry(sent["multiplexEntryDescriptors"][0]["elementList"])
    parts = entry.split(bytes(12))
    assert " ".join(str(channel) * len(octets) for channel, octets in parts) == channels


def test_an_entry_that_is_too_complex_is_refused():
    with pytest.raises(ProtocolError):
        read_entry([slot([slot(1, 1), slot(2, 1)], 100)] * 2)


def test_a_picture_is_cut_at_its_start_codes_where_they_are_near():
    groups = [b"\0\0\x84" + b"\x55" * size for size in (30, 50, 60, 250)]
    sdus = cut(b"".join(groups), 100)
    assert sdus[:2] == [groups[0] + groups[1], groups[2]]
    assert list(map(len, sdus[2:])) == [100, 100, 53]


@pytest.mark.parametrize("level", Level)
def test_endless_pdus_and_noise_are_held_in_bounded_memory(level):
    framer, receiver = Framer(level), Receiver()
    hello = Frame(Header.NSRP_RESPONSE).encode()
    receiver.receive(framer.stuff(100) + framer.frame(0, hello, True) + framer.stuff(100), 0)
    receiver.receive(b"".join(framer.frame(0, b"\x55" * 200, False) for _ in range(100)), 0)
    assert receiver.counters["oversized_sdus"] and len(receiver.partial[0]) < MAX_SDU
    receiver.receive(random.Random(1).randbytes(10000) + bytes(10000), 0)
    deframer = receiver.sync.deframer
    assert len(deframer.held) + len(deframer.held_bits) // 8 <= MAX_UNFLAGGED


def test_level_0_flags_may_share_their_zeros():
    idle = "0111111" * 40 + "0"
    pdu = "00000000" + "".join(f"{octet:08b}"[::-1] for octet in bytes.fromhex("f3002759"))
    bits = idle + pdu.replace("11111", "111110") + idle + "10000000" + idle
    octets = int(bits[::-1], 2).to_bytes(len(bits) // 8 + 1, "little")
    assert Receiver().receive(octets, 0) == [Frame(Header.WNSRP_RESPONSE)]
