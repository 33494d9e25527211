"""tshark reads our H.223, its control layers and our H.245."""

import json
from collections import Counter
from fractions import Fraction

import av
import dpkt
import pytest

from scudif_media.bearers import Multimedia, VideoCodec
from scudif_media.h324.options import Options, Retransmission
from tests.media.h324.calls import Call
from tests.tshark import tshark

pytestmark = pytest.mark.peer("tshark")
PORT = 5568


def write_capture(path, call):
    """Both directions in one TCP connection, which is how tshark takes a bare multiplex."""
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file, linktype=dpkt.pcap.DLT_EN10MB)
        for at in range(0, len(call.a.wire), 160):
            for end, ports in ((call.a, (5000, PORT)), (call.b, (PORT, 5000))):
                # tshark does not hunt: it must be started just after a flag.
                start = end.wire.index(b"\xe1\x4d") + 2 + at
                tcp = dpkt.tcp.TCP(sport=ports[0], dport=ports[1], seq=at, ack=1, flags=0x18)
                tcp.data = bytes(end.wire[start : start + 160])
                ip = dpkt.ip.IP(src=b"\x7f\0\0\1", dst=b"\x7f\0\0\1", p=6, data=tcp)
                writer.writepkt(dpkt.ethernet.Ethernet(data=ip), at / 8000)


def mpeg4_config():
    encoder = av.CodecContext.create("mpeg4", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 176, 144, "yuv420p"
    encoder.time_base, encoder.options = Fraction(1, 15), {"flags": "+global_header"}
    encoder.open()
    return encoder.extradata


def dissect(path, *fields):
    """How often each field has each value."""
    wanted = [f"-e{field}" for field in fields]
    packets = json.loads(tshark(path, "-d", f"tcp.port=={PORT},h223", "-T", "json", *wanted))
    layers = [packet["_source"]["layers"] for packet in packets]
    return [Counter(value for each in layers for value in each.get(f, ())) for f in fields]


def test_tshark_reads_a_whole_call(tmp_path):
    nsrp = Options(retransmission=Retransmission.NSRP)  # tshark has no WNSRP
    call = Call(nsrp, nsrp, Multimedia(bit_order="lsb"))
    call.a.terminal.prefer_video(VideoCodec.H263, 0, mpeg4_config())
    call.b.terminal.prefer_video(VideoCodec.MPEG4, 0, mpeg4_config())
    call.up().run(1).drain()
    call.a.talks = call.b.talks = False
    call.a.terminal.send_digit("5", 100)
    call.a.terminal.request_intra(call.now)
    call.a.terminal.session.send("communicationModeRequest", {})
    call.a.terminal.prefer_video(VideoCodec.MPEG4, call.now)
    call.run(0.5).a.terminal.end_session()
    call.run(0.5)
    write_capture(tmp_path / "call.pcap", call)

    faults, crcs, messages, nsrp_support, digits = dissect(
        tmp_path / "call.pcap",
        "_ws.expert.message",
        "h223.al2.crc.status",
        "h245.pdu_type",
        "h245.nsrpSupport",
        "h245.signalType",
    )
    assert not faults
    sdus = call.a.terminal.counters["sdus"] + call.b.terminal.counters["sdus"]
    assert crcs == {"1": sdus} and sdus > 150
    # One more than were sent: FunctionNotSupported quotes a message.
    assert messages.total() == len(call.a.ladder(sent=True) + call.b.ladder(sent=True)) + 1
    assert nsrp_support in ({"1": 2}, {"True": 2})
    assert digits == {"5": 1}
