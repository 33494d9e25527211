"""The CPU that one terminal spends on a second of a video call, both directions together.

Run it as `python benchmarks/h223.py`. Two terminals call each other, and half the time is counted.
"""

import random
import statistics
import time

from scudif_media.bearers import Multimedia
from scudif_media.h324.events import AudioReceived, VideoReceived
from scudif_media.h324.terminal import Terminal

SECONDS = 20
RUNS = 7
BEARERS = {"Iu, 80 octets": 80, "CLEARMODE, 160 octets": 160}
LOADS = {"audio and video": (True, True), "audio": (True, False), "stuffing": (False, False)}


def measure(packet: int, audio: bool, video: bool) -> float:
    """Milliseconds of CPU for a call-second."""
    a, b = Terminal(Multimedia(), seed=1), Terminal(Multimedia(), seed=2)
    per_second = 8000 // packet
    for step in range(per_second):
        b.receive(a.transmit(packet, step / per_second), step / per_second)
        a.receive(b.transmit(packet, step / per_second), step / per_second)
    assert a.video_want and a.video_want.bit_rate
    a.events.clear()
    b.events.clear()
    frame = b"\x07" + random.Random(0).randbytes(30)
    picture = random.Random(1).randbytes(a.video_want.bit_rate // 80)

    received = []
    start = time.process_time()
    for step in range(per_second, (SECONDS + 1) * per_second):
        now = step / per_second
        for sender, receiver in ((a, b), (b, a)):
            if audio and step % (per_second // 50) == 0:
                sender.send_audio(frame)
            if video and step % (per_second // 10) == 0:
                sender.send_video(picture)
            receiver.receive(sender.transmit(packet, now), now)
            received += receiver.events
            receiver.events.clear()
    spent = time.process_time() - start

    sent = 2 * SECONDS * (50 * len(frame) * audio + 10 * len(picture) * video)
    media = [event for event in received if isinstance(event, AudioReceived | VideoReceived)]
    assert sum(len(event.data) for event in media if not event.damaged) >= 0.99 * sent
    return 1000 * spent / SECONDS / 2


def main() -> None:
    print(f"{'bearer':24}{'load':18}ms of CPU per call-second (median of {RUNS})")
    for bearer, packet in BEARERS.items():
        for load, media in LOADS.items():
            cost = statistics.median(measure(packet, *media) for _ in range(RUNS))
            print(f"{bearer:24}{load:18}{cost:.2f}")


if __name__ == "__main__":
    main()
