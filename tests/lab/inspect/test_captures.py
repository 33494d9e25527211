"""Real streams, wrapped as networks carry them."""

import gzip
import random
import struct

import pytest

from scudif_lab.inspect import capture
from scudif_lab.inspect.reading import Reading
from scudif_media.errors import UsageError
from scudif_media.iuup import pdu
from tests.lab.inspect import captures
from tests.lab.inspect.captures import ACK, SYN, A, B, Recorded, Sent, cut, pcap, pcapng, read, rtp
from tests.tshark import field_rows

A6, B6 = ("2001:db8::1", 30000), ("2001:db8::2", 40000)
UNEVEN = (160, 133, 0, 640, 187)


@pytest.fixture(scope="module")
def nokia(data):
    return Recorded(data, "tcp0")


@pytest.fixture(scope="module")
def mpeg4(data):
    return Recorded(data, "rtp")


def both_ways(call, a=A, b=B, sizes=(160,), start=0.0):
    """B is late, so that A is always heard first."""
    there = rtp(cut(call.caller, sizes), a, b, start=start)
    return there + rtp(cut(call.callee, sizes), b, a, start=start + 1.2)


def disturbed(sent, seed=1):
    """Every seventh packet comes up to 0.1 s late, and every eleventh twice."""
    chance = random.Random(seed)
    late = [
        packet._replace(time=packet.time + chance.uniform(0.02, 0.1)) if not count % 7 else packet
        for count, packet in enumerate(sent)
    ]
    return late + [packet._replace(time=packet.time + 0.15) for packet in sent[::11]]


FILES = {
    "pcap": lambda call: pcap(both_ways(call, sizes=UNEVEN)),
    "big-endian nanosecond pcap": lambda call: pcap(both_ways(call), order=">", nano=True),
    "gzipped pcapng of all links": lambda call: gzip.compress(pcapng(both_ways(call))),
    "big-endian pcapng of IPv6": lambda call: pcapng(both_ways(call, A6, B6), order=">"),
    "fragments": lambda call: pcap(both_ways(call, sizes=(640,)), mtu=256),
    "IPv6 fragments": lambda call: pcap(both_ways(call, A6, B6, (640,)), link="raw", mtu=256),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_call_is_read_from_each_kind_of_file(mpeg4, tmp_path, kind):
    [call], files, warnings = read(tmp_path, FILES[kind](mpeg4))
    assert files == mpeg4.files() and not warnings
    assert [stream.start for stream in call.streams] == pytest.approx([0.866, 1.2], abs=0.09)
    assert [arrow.sender for arrow in call.ladder].count("a") == 11 == len(call.ladder) / 2
    assert [arrow.time for arrow in call.ladder] == sorted(arrow.time for arrow in call.ladder)


def test_rtp_is_put_in_order_and_its_copies_dropped(mpeg4, tmp_path):
    [call], files, _ = read(tmp_path, pcap(disturbed(both_ways(mpeg4))))
    assert files == mpeg4.files()
    counters = call.streams[0].carrier.counters
    assert counters["duplicates"] == 32 and counters["reordered"] > 40 and "lost" not in counters


def test_lost_rtp_is_counted_and_costs_only_what_it_held(mpeg4, tmp_path):
    sent = rtp(cut(mpeg4.callee))
    del sent[300], sent[250:252]
    [call], _, _ = read(tmp_path, pcap(sent))
    [stream] = call.streams
    assert stream.carrier.counters["lost"] == 3
    assert 295 - 3 * 5 <= stream.channels[0].frames < 295  # A packet touches five frames.


def test_padding_extensions_digits_and_a_new_ssrc_stay_out_of_the_stream(mpeg4, tmp_path):
    pieces = list(cut(mpeg4.callee))
    pieces.insert(250, (pieces[250][0], b"\x05\x0a\x00\xa0"))
    sent = rtp(pieces[:300]) + rtp(pieces[300:], ssrc=0x99990208, first=7)
    sent[250] = sent[250]._replace(data=b"\x80\x65" + sent[250].data[2:])
    extras = bytes(4) + b"\xbe\xde\0\1\x10\xff\0\0"  # a CSRC and an extension
    sent = [
        packet._replace(data=b"\xb1" + packet.data[1:12] + extras + packet.data[12:] + b"\0\0\3")
        for packet in sent
    ]
    [call], files, _ = read(tmp_path, pcap(sent))
    assert files == mpeg4.files(a="callee")
    assert "lost" not in call.streams[0].carrier.counters


def test_calls_at_once_are_paired_by_their_ports(mpeg4, nokia, tmp_path):
    other = both_ways(nokia, (A[0], 30002), (B[0], 40002), start=0.1)
    calls, files, _ = read(tmp_path, pcap(both_ways(mpeg4) + other))
    assert len(calls) == 2 and files == mpeg4.files(1) | nokia.files(2)


def test_rtp_that_is_not_symmetric_is_paired_by_its_hosts(mpeg4, tmp_path):
    back = rtp(cut(mpeg4.callee), (B[0], 5000), (A[0], 6000), start=1.2)
    assert read(tmp_path, pcap(rtp(cut(mpeg4.caller)) + back)).files == mpeg4.files()


def phases(kind, octets, source, destination, delay):
    """Speech, multimedia, speech and multimedia again, all on one port."""
    chance = random.Random(4)
    speech = [chance.randbytes(160 if kind == "clearmode" else 31) for _ in range(50)]
    video = [piece for _, piece in cut(octets, ({"clearmode": 160, "iu": 80, "nb": 40}[kind],))]

    def framed(payloads):
        init = pdu.Control(pdu.Kind.REQUEST, 0, 2, 0, bytes(pdu.Initialisation({0: (320,)})))
        frames = [pdu.encode_data(0, n % 16, 0, each, True) for n, each in enumerate(payloads)]
        return [bytes(init), *frames]

    sent = []
    for start in (delay, delay + 10):
        for at, payloads, step, pt in (
            (start, speech, 160, 8),
            (start + 1, video, len(video[0]), 97),
        ):
            if kind == "nb" or (kind == "iu" and payloads is speech):
                payloads = framed(payloads)
            timed = [(count * step, payload) for count, payload in enumerate(payloads)]
            pt = pt if kind == "clearmode" else 96
            sent += rtp(timed, source, destination, start=at, pt=pt, first=len(sent))
    return sent


@pytest.mark.parametrize("kind", ["clearmode", "iu", "nb"])
def test_each_multimedia_phase_between_speech_is_a_call(mpeg4, tmp_path, kind):
    # Stuffing's zeros at the start of a packet make a sound IuUP header.
    callee = mpeg4.callee[mpeg4.callee.index(b"\0\0\0\x87") :]
    sent = phases(kind, callee, A, B, 0) + phases(kind, mpeg4.caller, B, A, 0.1)
    calls, files, _ = read(tmp_path, pcap(sent))
    sides = {"a": "callee", "b": "caller"}
    assert files == mpeg4.files(1, **sides) | mpeg4.files(2, **sides)
    assert [call.start for call in calls] == pytest.approx([1, 11], abs=0.05)
    assert not any("bad_headers" in call.streams[0].counters for call in calls)
    assert ("NbUP" in calls[1].streams[0].carrier.detail) == (kind == "nb")


def test_iax2_calls_share_a_port_and_reuse_their_numbers(mpeg4, nokia, tmp_path):
    sent = captures.iax_call(mpeg4.caller, mpeg4.callee, (1, 2), first=60000)
    sent += captures.iax_call(nokia.caller, nokia.callee, (2, 1), start=0.5)
    sent += captures.iax_call(nokia.caller, nokia.callee, (1, 3), start=9)
    calls, files, _ = read(tmp_path, pcap(sent))
    assert files == mpeg4.files(1) | nokia.files(2) | nokia.files(3)
    assert [stream.carrier.detail for stream in calls[2].streams] == [
        "call number 1",
        "call number 3",
    ]


def test_iax2_is_put_in_order_and_its_retransmissions_dropped(mpeg4, tmp_path):
    new, accept, *voice = captures.iax_call(mpeg4.caller, mpeg4.callee, first=60000)
    again = [
        packet._replace(time=packet.time + 2, data=packet.data[:2] + b"\x80" + packet.data[3:])
        for packet in (new, accept, *voice)
        if packet.data[0] & 0x80
    ]
    assert len(again) == 6
    assert read(tmp_path, pcap([new, accept, *disturbed(voice), *again])).files == mpeg4.files()


def test_iax2_whose_timestamps_wander_is_read_as_it_came(mpeg4, tmp_path):
    chance = random.Random(5)
    sent, timestamp = [], 0
    for at, piece in cut(mpeg4.callee):
        timestamp += chance.choice([20] * 20 + [0, 3, 17, 24, 33, 700, -45])
        sent.append(Sent(at / 8000, A, B, struct.pack("!HH", 9, timestamp & 0xFFFF) + piece))
    assert read(tmp_path, pcap(sent)).files == mpeg4.files(a="callee")


@pytest.mark.parametrize("timed", [False, True])
def test_an_iax2_trunk_holds_several_calls(mpeg4, nokia, tmp_path, timed):
    sent = captures.iax_trunk({7: mpeg4.callee, 300: nokia.caller}, timed=timed)
    files = read(tmp_path, pcap(sent)).files
    assert files == mpeg4.files(1, a="callee") | nokia.files(2, a="caller")


def connection(call, first, start=0.0):
    return [
        Sent(start, A, B, b"", first - 1, SYN),
        Sent(start + 0.001, B, A, b"", 99, SYN | ACK),
        *captures.tcp(call.caller, A, B, start=start + 0.01, first=first),
        *captures.tcp(call.callee, B, A, start=start + 0.01, first=100, sizes=(1, 160, 1400)),
    ]


def test_tcp_is_read_as_its_receiver_read_it(nokia, mpeg4, tmp_path):
    syn, syn_ack, *segments = connection(nokia, 2**32 - 9000)
    repacked = captures.tcp(nokia.caller, start=0.025, sizes=(400,))[::5]
    sent = [syn, syn_ack, *disturbed(segments), *repacked, *connection(mpeg4, 5, start=20)]
    assert read(tmp_path, pcap(sent)).files == nokia.files(1) | mpeg4.files(2)


def test_tcp_is_read_with_no_handshake_and_past_a_hole(nokia, tmp_path):
    sent = captures.tcp(nokia.callee)
    del sent[300]
    [call], _, _ = read(tmp_path, pcap(disturbed(sent)))
    assert call.streams[0].carrier.counters["lost_octets"] == 160
    assert 242 <= call.streams[0].channels[0].frames < 244


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (pcap, "the file is cut off in a packet"),
        (pcapng, "the file is cut off in a block"),
        (lambda sent: gzip.compress(pcap(sent)), "the gzip stream is cut off"),
    ],
)
def test_a_cut_off_file_gives_what_it_has_and_says_so(mpeg4, tmp_path, write, cause):
    content = write(rtp(cut(mpeg4.callee)))
    _, files, [warning] = read(tmp_path, content[: len(content) * 4 // 5 + 1])
    sound, whole = files["x.call1.a.lc101.amr"], mpeg4.files()["x.call1.b.lc101.amr"]
    assert 1000 < len(sound) < len(whole) and whole.startswith(sound)
    assert warning.startswith("offset ") and cause in warning


def test_a_short_snap_length_is_named_as_the_cause(mpeg4, tmp_path):
    with pytest.raises(UsageError, match="344 of 344 packets were cut short by the snap length"):
        read(tmp_path, pcap(rtp(cut(mpeg4.caller)), snap=96))


def test_real_speech_calls_hold_no_h223(data):
    paths = list(data.glob("iucs/*.cap"))
    assert paths
    for path in paths:
        with pytest.raises(UsageError, match=r"no H.223 in \d+ packets"):
            list(Reading(path).calls())


def test_a_call_outlasts_a_flood_of_other_flows(mpeg4, tmp_path, monkeypatch):
    monkeypatch.setattr(capture, "MAX_FLOWS", 50)
    chance = random.Random(6)
    flood = [Sent(n / 200, (A[0], n), B, chance.randbytes(n % 90)) for n in range(1500)]
    assert read(tmp_path, pcap(both_ways(mpeg4) + flood)).files == mpeg4.files()


def test_a_call_is_given_before_the_rest_of_the_file_is_read(mpeg4, tmp_path):
    later = rtp(cut(mpeg4.caller), B, A, start=capture.IDLE + 10)
    (tmp_path / "x").write_bytes(pcap(rtp(cut(mpeg4.caller)) + later))
    reading = Reading(tmp_path / "x")
    assert next(reading.calls()).number == 1
    assert reading.packets == 345


@pytest.mark.parametrize("write", [pcap, pcapng])
def test_damage_anywhere_in_a_file_gives_a_report_or_one_line(mpeg4, tmp_path, write):
    sent = rtp(cut(mpeg4.callee[:2400]), A6, B6) + captures.iax_call(b"", mpeg4.callee[:2400])
    whole, chance, outcomes = (
        write(sent + captures.tcp(mpeg4.callee[:800])),
        random.Random(7),
        set(),
    )
    for _ in range(25):
        content = bytearray(whole)
        for _ in range(chance.choice([5, 300])):
            content[chance.randrange(len(content))] = chance.randrange(256)
        try:
            outcomes.add(bool(read(tmp_path, content).calls))
        except UsageError as error:
            assert "\n" not in str(error)
            outcomes.add(False)
    assert outcomes == {True, False}


@pytest.mark.peer("tshark")
def test_tshark_reads_the_test_captures_as_they_are_meant(mpeg4, tmp_path):
    sent = captures.iax_call(mpeg4.caller[:20000], b"")
    # tshark overruns the last entry of a trunk frame that has no timestamps.
    sent += captures.iax_trunk({7: bytes(160), 300: bytes(80), 9: bytes(8)}, timed=False)
    sent += captures.iax_trunk({8: bytes(160), 301: bytes(80)}, timed=True)
    sent += rtp(cut(bytes(6400), (640,)), A6, B6) + rtp(cut(bytes(6400), (640,)))
    (tmp_path / "x").write_bytes(pcapng(sent, mtu=400))
    fields = "iax2.iax.dataformat iax2.packet_type iax2.trunk.call.scallno h245.request rtp.seq"
    rows = field_rows(tmp_path / "x", fields.split(), "-d", "udp.port==40000,rtp")
    formats, types, trunked, requests, sequences = (
        [cell for cell in column if cell] for column in zip(*rows, strict=True)
    )
    assert [int(cell, 0) for cell in formats] == [2]
    assert (types.count("1"), types.count("0")) == (3, 124)  # full and mini frames
    assert [cell[:5] for cell in trunked] == ["7,300", "8,301"]
    assert requests[0] == "2,1"  # TerminalCapabilitySet and MasterSlaveDetermination
    assert len(sequences) == 20
