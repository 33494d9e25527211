from benchmarks.video import LIMIT, SETTLED, call
from scudif_lab.player import PHONE
from scudif_media.bearers import VideoFormat


def test_a_720p_phone_reaches_a_handset_within_400_ms_on_a_simulated_clock():
    handset, rate = call(4, VideoFormat.H264)
    seen = handset.seen(PHONE)
    assert rate > 1_500_000
    assert seen.pictures == seen.different > 25
    assert max(seen.delays) < LIMIT
    assert handset.heard(PHONE, SETTLED).share > 0.95
