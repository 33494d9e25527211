"""Our payloads as FFmpeg and tshark read them, and FFmpeg's as we do."""

import io
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from itertools import groupby, islice

import av
import pytest
from aiortc.rtp import RtpPacket, is_rtcp

from scudif_gateway.trace import Trace
from scudif_media.bearers import VideoFormat
from scudif_media.video import CODECS, Depacketiser
from scudif_media.video.bitstream import nal_units
from scudif_media.video.codecs import ENCODERS
from tests.media.video.films import decode, distance, film, packets, scene
from tests.tshark import field_rows


class Datagrams(io.RawIOBase):
    """A file that keeps each write apart."""

    def __init__(self):
        self.written = []

    def writable(self):
        return True

    def write(self, data):
        self.written.append(bytes(data))
        return len(data)


@pytest.mark.parametrize("format", VideoFormat)
def test_we_read_what_ffmpegs_rtp_muxer_writes(format):
    codec, output, originals = CODECS[format], Datagrams(), []
    options = {"packetsize": "500"} | ({"rtpflags": "rfc2190"} if format == "H263" else {})
    with av.open(output, "w", format="rtp", container_options=options) as muxer:
        # With `mb_info`, RFC 2190 packets end between macroblocks: mode B, with SBIT and EBIT.
        # Only in intra pictures: FFmpeg 8 overflows EBIT in some packets of the others.
        tuning = {"H263": {"mb_info": "100", "g": "1"}, "H264": {"tune": "zerolatency"}}.get(
            format, {}
        )
        stream = muxer.add_stream(ENCODERS[codec], 15, tuning)
        stream.width, stream.height, stream.bit_rate = 176, 144, 300_000
        stream.codec_context.thread_count = 1
        for index in range(6):
            frame = scene((176, 144), index, 8)
            frame.pts, frame.time_base = index, Fraction(1, 15)
            for packet in stream.encode(frame):
                originals.append(bytes(packet))
                muxer.mux(packet)
        muxer.mux(stream.encode(None))
    sent = [RtpPacket.parse(data) for data in output.written if not is_rtcp(data)]
    depacketiser = Depacketiser(format)
    got = [picture for packet in sent for picture in depacketiser.receive(packet, 0.0)]
    assert len(sent) > len(got) == 6
    assert not any(picture.damaged for picture in got)
    assert distance(decode(got)[5], scene((176, 144), 5, 8).to_ndarray()) < 20
    if format is VideoFormat.H263:
        assert any(packet.payload[0] & 0x80 and packet.payload[0] & 0x38 for packet in sent)
        assert [picture.data for picture in got] == originals


def free_pair():
    for port in range(41000, 42000, 2):
        with (
            socket.socket(type=socket.SOCK_DGRAM) as rtp,
            socket.socket(type=socket.SOCK_DGRAM) as rtcp,
        ):
            try:
                rtp.bind(("127.0.0.1", port))
                rtcp.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
            return port
    raise AssertionError("no free ports")


@pytest.mark.realtime
@pytest.mark.parametrize(
    ("format", "mode"), [*((format, 1) for format in VideoFormat), (VideoFormat.H264, 0)]
)
def test_ffmpegs_rtp_demuxer_reads_ours(format, mode):
    pictures, port = film(CODECS[format], 4, grain=4, rate=400_000), free_pair()
    loop = [replace(p, time=index / 15) for index, p in enumerate(pictures * 250)]
    sent = packets(format, loop, f"packetization-mode={mode}", first=1)
    number = sent[0].payload_type
    sdp = (
        f"v=0\nc=IN IP4 127.0.0.1\nm=video {port} RTP/AVP {number}\n"
        f"a=rtpmap:{number} {format}/90000\n"
    )
    done = threading.Event()

    def send():
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for packet in sent:
                sender.sendto(packet.serialize(), ("127.0.0.1", port))
                if packet.marker and done.wait(0.01):
                    return

    options = {
        "protocol_whitelist": "rtp,udp",
        "localaddr": "127.0.0.1",
        "probesize": "50000",
    }
    with ThreadPoolExecutor(1) as executor:
        executor.submit(send)
        try:
            with av.open(
                io.BytesIO(sdp.encode()), format="sdp", options=options, timeout=20
            ) as file:
                stream = b"".join(map(bytes, islice(file.demux(), 12)))
        finally:
            done.set()
    whole = b"".join(p.data for p in pictures)
    if format is VideoFormat.H264:
        stream, whole = (b"".join(nal_units(data)) for data in (stream, whole))
    assert whole in stream


@pytest.mark.peer("tshark")
def test_tshark_reads_every_format(tmp_path):
    """Intra, inter and intra pictures; H.263 both with GOB headers and with none to cut at."""
    path, expected = tmp_path / "video.pcapng", {}
    cases = {
        "mode a": (34, VideoFormat.H263, {"ps": "200", "qmin": "25"}),
        "mode b": (34, VideoFormat.H263, {}),
        "h263p": (96, VideoFormat.H263_1998, {}),
        "mp4v-es": (97, VideoFormat.MPEG4, {}),
        "h264": (98, VideoFormat.H264, {}),
        "vp8": (99, VideoFormat.VP8, {}),
    }
    with path.open("wb") as file:
        trace = Trace(file)
        for ssrc, (name, (number, format, options)) in enumerate(cases.items()):
            pictures = film(CODECS[format], 3, gop=2, grain=4, rate=400_000, **options)
            expected[name] = packets(format, pictures, ssrc=ssrc, first=1)
            for packet in expected[name]:
                packet.payload_type = number
                trace.write(0, "udp", ("127.0.0.1", 4000), ("127.0.0.1", 5004), packet.serialize())
    fields = [
        "_ws.malformed",
        "rfc2190.ftype",
        "rfc2190.srcformat",
        "rfc2190.picture_coding_type",
        "h263.picture_coding_type",
        "h263p.p",
        "mp4ves.vop_coding_type",
        "h264.nal_unit_hdr",
        "vp8.pld.pictureid",
        "vp8.keyframe.width",
    ]
    options = [f"-drtp.pt=={cases[name][0]},{name}" for name in list(cases)[2:]]
    cells = field_rows(path, fields, "-d", "udp.port==5004,rtp", *options)
    rows = iter(dict(zip(fields, row, strict=True)) for row in cells)
    read = {name: list(islice(rows, len(sent))) for name, sent in expected.items()}

    def values(name, field):
        """In order, with runs of one value as one."""
        return [value for value, _ in groupby(row[field] for row in read[name] if row[field])]

    assert not any(values(name, "_ws.malformed") for name in cases)
    for name in ("mode a", "mode b"):
        assert values(name, "rfc2190.srcformat") == ["2"]
        assert values(name, "rfc2190.picture_coding_type") == ["0", "1", "0"]
    for name in ("mode a", "mode b", "h263p"):
        assert values(name, "h263.picture_coding_type") == ["0", "1", "0"]
    assert values("mode a", "rfc2190.ftype") == ["0"]
    assert values("mode b", "rfc2190.ftype")[:3] == ["0", "1", "0"]
    assert values("h263p", "h263p.p")[:3] == ["1", "0", "1"]
    assert values("mp4v-es", "mp4ves.vop_coding_type") == ["1"]
    assert values("h264", "h264.nal_unit_hdr") == ["24,7,8,6", "28", "1", "24,7,8", "28"]
    assert values("vp8", "vp8.pld.pictureid") == ["1", "2", "3"]
    assert values("vp8", "vp8.keyframe.width") == ["176"]
