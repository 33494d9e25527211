"""tshark reads our IuUP, AMR, telephone events and RTCP."""

import json
from functools import partial

import dpkt
import pytest

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.bearers import G711
from scudif_media.iuup.pdu import Procedure
from scudif_media.rtp import rtcp
from tests.media.path.rig import every_type, iu, joined, nb, packed, rtp, tone
from tests.media.path.test_iuup import ack, init, request, say
from tests.tshark import tshark

pytestmark = pytest.mark.peer("tshark")

FIELDS = [
    *("udp.dstport", "_ws.expert", "_ws.malformed", "amr.nb.cmr", "amr.nb.toc.ft", "amr.toc.q"),
    *("iuup.ack", "iuup.procedure", "iuup.rfci", "iuup.payload_data", "iuup.error_cause"),
    *(f"iuup.rfci.0.flow.{flow}.len" for flow in range(3)),
    *("rtpevent.event_id", "rtpevent.end_of_event", "rtpevent.duration"),
    *("rtcp.pt", "rtcp.psfb.fmt", "rtcp.psfb.fir.fci.csn", "rtcp.ssrc.cum_nr"),
    *("rtcp.rtpfb.tmmbr.fci.exp", "rtcp.rtpfb.tmmbr.fci.mantissa"),
]
NACK_REMARK = "Expert Info (Error/Response): Error response"


def dissect(folder, streams, *options):
    """Writes each list of datagrams to its own port, and gives each port's fields."""
    with (folder / "media.pcap").open("wb") as file:
        writer = dpkt.pcap.Writer(file, linktype=101)
        for port, datagrams in streams.items():
            for data in datagrams:
                udp = dpkt.udp.UDP(sport=port + 1000, dport=port, ulen=8 + len(data), data=data)
                ip = dpkt.ip.IP(src=b"\x7f\0\0\1", dst=b"\x7f\0\0\2", p=17, data=udp)
                writer.writepkt(bytes(ip), 0)
    ports = [f"-dudp.port=={port},rtp" for port in streams]
    wanted = [f"-e{field}" for field in FIELDS]
    output = tshark(folder / "media.pcap", "-T", "json", *options, *ports, *wanted)
    found = {port: {field: [] for field in FIELDS} for port in streams}
    for packet in json.loads(output):
        layers = packet["_source"]["layers"]
        assert "_ws.malformed" not in layers
        assert layers.get("_ws.expert") in (None, [NACK_REMARK])  # It remarks on a wrong CRC too.
        for field, values in layers.items():
            found[int(layers["udp.dstport"][0])][field] += values
    return found


def numbers(values):
    return [int(value, 0) for value in values]


def amr_stream(octet_aligned, ptime):
    bearer = partial(rtp, octet_aligned=octet_aligned, ptime=ptime, payload_type=98)
    gateway, one, other = joined(rtp, bearer)
    one.play(gateway.audio(0), packed(every_type(), 2))
    return other.datagrams()


@pytest.mark.parametrize(
    ("octet_aligned", "name"), [(True, "RFC 3267 octet aligned"), (False, "RFC 3267 BW-efficient")]
)
def test_amr_in_every_mode(tmp_path, octet_aligned, name):
    streams = {5000: amr_stream(octet_aligned, 20), 5002: amr_stream(octet_aligned, 60)}
    options = "-d", "rtp.pt==98,amr", "-o", f"amr.encoding.version:{name}"
    for fields in dissect(tmp_path, streams, *options).values():
        assert numbers(fields["amr.nb.toc.ft"]) == list(range(9))
        assert set(fields["amr.nb.cmr"]) == {"2"} and set(fields["amr.toc.q"]) == {"1"}


def speech_on_nb():
    gateway, peer, phone = joined(partial(nb, initiates=True), rtp)
    peer.network.run(0.02)
    say(peer, gateway, ack(peer.payloads()[0]))
    phone.play(gateway.audio(1), packed(every_type()))
    phone.play(gateway.audio(1), packed(tone(440)[:1], 4))
    return peer.datagrams()


def pcm_on_nb():
    gateway, peer, phone = joined(partial(nb, codec=G711(), initiates=True), rtp)
    peer.network.run(0.02)
    say(peer, gateway, ack(peer.payloads()[0]))
    phone.play(gateway.audio(1), packed(tone(440)[:1]))
    return peer.datagrams()


def answers_on_iu():
    gateway, rnc, _ = joined(iu, rtp)
    rate_control = request(Procedure.RATE_CONTROL, b"\x0a\x07\x00")
    say(rnc, gateway, init(), rate_control, request(Procedure.TIME_ALIGNMENT, b"\x01\x00"))
    return rnc.datagrams()


def digit_and_reports():
    gateway, one, _ = joined(partial(rtp, dtmf_payload_type=101), rtp)
    gateway.order(0, control.PlayDigit("#", 40))
    one.play(gateway.audio(0), packed(tone(440)[:2]))
    one.sequence += 3
    one.play(gateway.audio(0), packed(tone(440)[:2]))
    one.network.run(2)
    [report] = one.datagrams(4001)
    feedback = rtcp.pli(1, 2), rtcp.fir(1, 2, 9), rtcp.tmmbr(1, 2, 400_000)
    return one.datagrams(), [report + message for message in feedback]


def test_iuup_events_and_rtcp(tmp_path):
    streams = [speech_on_nb(), pcm_on_nb(), answers_on_iu(), *digit_and_reports()]
    options = "-d", "rtp.pt==96,iuup", "-d", "rtp.pt==101,rtpevent"
    found = dissect(tmp_path, dict(zip(range(5000, 5010, 2), streams, strict=True)), *options)
    speech, pcm, answers, digit, reports = found.values()

    assert [speech[f"iuup.rfci.0.flow.{flow}.len"] for flow in range(3)] == [
        [str(bits)] for bits in amr.SUBFLOWS[7]
    ]
    assert numbers(speech["iuup.rfci"]) == [7, 6, 5, 4, 3, 2, 1, 0, 8, 0]
    assert [bytes.fromhex(data.replace(":", "")) for data in speech["iuup.payload_data"][:9]] == [
        frame.data for frame in every_type()[:9]
    ]
    assert numbers(speech["iuup.procedure"]) == [0, 1]
    assert pcm["iuup.rfci.0.flow.0.len"] == ["320"] and len(pcm["iuup.payload_data"]) == 4
    assert numbers(answers["iuup.ack"]) == [1, 1, 2]
    assert numbers(answers["iuup.error_cause"]) == [47]

    assert set(digit["rtpevent.event_id"]) == {"11"}
    assert digit["rtpevent.duration"] == ["160", "320", "320", "320"]
    assert digit["rtpevent.end_of_event"] == ["0", "1", "1", "1"]
    assert numbers(reports["rtcp.pt"]) == [200, 202, 206, 200, 202, 206, 200, 202, 205]
    assert (reports["rtcp.psfb.fmt"], reports["rtcp.psfb.fir.fci.csn"]) == (["1", "4"], ["9"])
    [exponent], [mantissa] = (reports[f"rtcp.rtpfb.tmmbr.fci.{f}"] for f in ("exp", "mantissa"))
    assert int(mantissa) << int(exponent) == 400_000
    assert set(reports["rtcp.ssrc.cum_nr"]) == {"3"}
