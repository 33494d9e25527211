"""Coded pictures for tests, made by FFmpeg directly and not by our encoder."""

import json
from fractions import Fraction
from functools import cache

import av
import numpy as np
from aiortc.rtp import RtpPacket

from scudif_media import state
from scudif_media.bearers import VideoCodec, VideoFormat
from scudif_media.frames import Picture
from scudif_media.video import Packetiser
from scudif_media.video.bitstream import nal_units
from scudif_media.video.codecs import ENCODERS

H263, MPEG4, H264, VP8 = VideoCodec
_OPTIONS = {
    H264: {"preset": "ultrafast", "tune": "zerolatency"},
    VP8: {"deadline": "realtime", "cpu-used": "-16", "lag-in-frames": "0"},
}


def scene(size, index, grain):
    """Coloured squares of side `grain`, moving. The smaller they are, the more bits they take."""
    width, height = size
    squares = np.random.default_rng(1).integers(
        40, 256, (height // grain + 1, width // grain + 1, 3)
    )
    image = squares.astype(np.uint8).repeat(grain, 0).repeat(grain, 1)[:height, :width]
    return av.VideoFrame.from_ndarray(np.roll(image, 3 * index, 1), format="rgb24")


@cache
def film(
    codec, count=30, size=(176, 144), *, fps=15, rate=200_000, grain=8, gop=600, by=None, **options
):
    context = av.CodecContext.create(by or ENCODERS[codec], "w")
    context.width, context.height = size
    context.pix_fmt, context.time_base, context.framerate = "yuv420p", Fraction(1, fps), fps
    context.bit_rate, context.gop_size, context.thread_count = rate, gop, 1
    context.max_b_frames = 0
    context.options = _OPTIONS.get(codec, {"sc_threshold": "1000000000"}) | options
    pictures = []
    for index in range(count):
        frame = scene(size, index, grain).reformat(format="yuv420p")
        frame.pts = index
        (packet,) = context.encode(frame)
        pictures.append(Picture(codec, bytes(packet), index / fps, packet.is_keyframe))
    return pictures


def quiet(codec=H263, count=30, **options):
    """A film that fits a 40 kbit/s bearer with room to spare."""
    return film(codec, count, rate=25_000, grain=128, **({"qmin": "12"} | options))


def decode(pictures):
    """As RGB arrays. Any error in the stream raises."""
    context = av.CodecContext.create(pictures[0].codec.value, "r")
    context.thread_count = 1
    context.options = {"err_detect": "explode"}
    frames = []
    for picture in pictures:
        padded = av.Packet(len(picture.data))
        padded.update(picture.data)
        frames += context.decode(padded)
    assert len(frames) == len(pictures)
    return [frame.to_ndarray(format="rgb24") for frame in frames]


def distance(one, other):
    return np.abs(one.astype(int) - other).mean()


def restored(obj):
    return state.restore(type(obj), json.loads(json.dumps(state.save(obj))))


def content(pictures):
    """What must survive RTP: H.264's start codes have two lengths, and either will do."""
    return [nal_units(p.data) if p.codec is H264 else p.data for p in pictures]


def packets(format, pictures, fmtp="packetization-mode=1", ssrc=1, first=65534):
    packetiser, sent = Packetiser(format, fmtp), []
    payload_type = 34 if format is VideoFormat.H263 else 96
    for picture in pictures:
        timestamp = round(picture.time * 90000 - 9000) % 2**32
        for payload in packetiser.packetise(picture):
            number = (first + len(sent)) % 65536
            sent.append(RtpPacket(payload_type, 0, number, timestamp, ssrc, payload))
        sent[-1].marker = 1
    return sent
