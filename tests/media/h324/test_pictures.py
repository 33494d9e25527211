"""How soon a real picture is decoded."""

from fractions import Fraction

import av
import numpy as np
import pytest

from scudif_media.h324.options import Options, Retransmission
from tests.media.h324.calls import Call


def intra_picture():
    encoder = av.CodecContext.create("h263", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.bit_rate = 176, 144, "yuv420p", 40000
    encoder.time_base, encoder.qmin = Fraction(1, 10), 12
    rows, columns = np.indices((216, 176))
    image = (128 + 60 * np.sin(rows / 9) * np.cos(columns / 11)).astype(np.uint8)
    return bytes(encoder.encode(av.VideoFrame.from_ndarray(image, format="yuv420p"))[0])


@pytest.mark.parametrize(
    ("protocol", "limit"), [(Retransmission.NSRP, 3.2), (Retransmission.WNSRP, 2.0)]
)
def test_the_first_picture_is_soon_decoded_over_a_round_trip_of_600_ms(protocol, limit):
    picture = intra_picture()
    assert len(picture) > 1200
    call = Call(b=Options(retransmission=protocol), round_trip=0.6)
    call.a.next_picture = call.b.next_picture = float("inf")
    waiting = [call.a, call.b]
    while not call.a.seen() == call.b.seen() == picture:
        waiting = [end for end in waiting if not end.terminal.send_video(picture)]
        assert call.now <= limit
        call.step()
    (frame,) = av.CodecContext.create("h263", "r").decode(av.Packet(call.a.seen()))
    assert (frame.width, frame.height) == (176, 144)
