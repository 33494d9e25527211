import av

from scudif_lab.player import PHONE, Player, judge_pictures
from scudif_media.bearers import VideoCodec
from scudif_media.frames import Picture, VideoWant
from scudif_media.video.preview import Previewer


def test_a_preview_waits_for_an_intra_picture_and_outlives_broken_ones():
    player, previewer, want = Player("phone", PHONE), Previewer(), VideoWant(VideoCodec.H263)
    player.show(want, True, 100.0)
    assert not previewer.put(player.show(want, False, 100.1), 100.1)
    assert previewer.put(player.show(want, False, 100.2), 100.2)  # it has just asked
    assert previewer.poll(100.2, None) is None

    previewer.put(player.show(want, True, 101.0), 101.0)
    previewer.put(Picture(VideoCodec.H263, b"\xff" * 50, 101.1, False), 101.1)
    (frame,) = av.CodecContext.create("mjpeg", "r").decode(av.Packet(previewer.poll(101.1, None)))
    assert judge_pictures([(0, frame.to_ndarray(format="rgb24"))], PHONE).matching == 1
    assert previewer.poll(102.0, None) is None
