"""What is remembered of a stream from one picture to the next, however it is carried."""

import re
from dataclasses import dataclass

from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.video import bitstream
from scudif_media.video.bitstream import H264_PPS, H264_SPS, MPEG4_LAYER, START_CODE, Header

MAX_CONFIGURATION_OCTETS = 2048
MAX_CLOCK_ERROR = 0.5
MAX_HOLD_UP = 10.0
"""Pictures that were held up for no longer keep their spacing, by which their rate is judged."""
LEAST_STEP = 0.001

_MPEG4_PICTURE = re.compile(rb"\x00\x00\x01[\xb3\xb6]")
_H264_PARAMETER_SET = re.compile(rb"\x00\x00\x01[\x07\x08\x27\x28\x47\x48\x67\x68]")

CONFIGURED = frozenset({VideoCodec.MPEG4, VideoCodec.H264})
"""The codecs whose pictures need a `Configuration`."""


@dataclass(slots=True)
class Timeline:
    """Gives pictures rising times on our clock, keeping the sender's spacing where it is sound."""

    time: float | None = None
    stamp: float | None = None

    def place(
        self,
        stamp: float | None,
        now: float,
        period: float | None = None,
        tolerance: float = MAX_CLOCK_ERROR,
    ) -> float:
        """`stamp` is the sender's time in seconds, which returns to 0 after `period`."""
        time, last = now, self.time
        if last is not None:
            if stamp is not None and self.stamp is not None:
                step = (stamp - self.stamp) % period if period else stamp - self.stamp
                if step > 0.0 and -tolerance <= last + step - now <= tolerance:
                    time = last + step
            if time < last + LEAST_STEP:
                time = last + LEAST_STEP
        self.time, self.stamp = time, stamp
        return time


@dataclass(slots=True)
class Configuration:
    """The latest MPEG-4 headers or H.264 parameter sets, to be put before every intra picture."""

    codec: VideoCodec
    data: bytes = b""

    def complete(self, data: bytes) -> tuple[Header, bytes] | None:
        """A picture's header and octets; None if there was only configuration.

        Raises ProtocolError if there was neither.
        """
        found = self._find(data)
        try:
            header = bitstream.describe(self.codec, data, self.data)
        except ProtocolError:
            if not found:
                raise
            self.data = found
            return None
        self.data = found or self.data
        if header.intra and self.data and not self._is_in(data):
            data = self.data + data
            header = bitstream.describe(self.codec, data)
        return header, data

    def _find(self, data: bytes) -> bytes:
        found = b""
        if self.codec is VideoCodec.MPEG4 and MPEG4_LAYER.search(data):
            found = _MPEG4_PICTURE.split(data, maxsplit=1)[0]
        elif self.codec is VideoCodec.H264 and _H264_PARAMETER_SET.search(data):
            sets = _parameter_sets(self.data) | _parameter_sets(data)
            found = sets.get(H264_SPS, b"") + sets.get(H264_PPS, b"")
        return found if len(found) <= MAX_CONFIGURATION_OCTETS else b""

    def _is_in(self, data: bytes) -> bool:
        if self.codec is VideoCodec.MPEG4:
            return bool(MPEG4_LAYER.search(data))
        return len(_parameter_sets(data)) == 2


def _parameter_sets(h264: bytes) -> dict[int, bytes]:
    sets: dict[int, bytes] = {}
    for unit in bitstream.nal_units(h264):
        if (kind := unit[0] & 0x1F) in (H264_SPS, H264_PPS):
            sets[kind] = sets.get(kind, b"") + b"\x00" + START_CODE + unit
    return sets
