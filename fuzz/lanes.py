"""The express lane's H.223 reader against the receiver that it stands in for."""

import pickle
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

from scudif_media.audio import amr
from scudif_media.bearers import VideoCodec
from scudif_media.errors import ProtocolError
from scudif_media.express import layouts
from scudif_media.express.demultiplexer import Demultiplexer
from scudif_media.h324.events import AudioReceived, VideoReceived
from scudif_media.terminations.endpoint import Endpoint
from scudif_media.video import PictureAssembler
from tests.media.h324.calls import Call

_PADDING = {kind: layout[1] for kind, layout in layouts.by_type(layouts.bare).items()}


@dataclass
class _Listener(Endpoint):
    frames: list[tuple[int, int] | None] = field(default_factory=list)
    sdus: list[tuple[bytes, bool]] = field(default_factory=list)

    def take_video(self, sdu: bytes, now: float, damaged: bool = False) -> None:
        self.sdus.append((sdu, damaged))

    def put_amr(self, kind: int, speech: int, slot: int, now: float) -> None:
        self.frames.append((kind, speech))

    def by_lane(self, octets: bytes) -> bool:
        reader = Demultiplexer.open(self, 1, frozenset(amr.BITS), self)
        if not reader:
            return False
        taken = reader.take(octets, 0, 1.0)
        reader.close()
        return taken

    def by_receiver(self, octets: bytes) -> None:
        for event in self.terminal.session.peer.receive(octets, 1.0):
            if isinstance(event, VideoReceived):
                self.take_video(event.data, 1.0, event.damaged)
            elif isinstance(event, AudioReceived):
                self.frames.append(None)
                with suppress(ProtocolError):
                    frame = amr.from_if2(b"" if event.damaged else event.data)
                    speech = int.from_bytes(frame.data) >> _PADDING[frame.type]
                    self.frames[-1] = frame.type, speech


@cache
def _call() -> tuple[bytes, bytes]:
    """A terminal in a running call, and what its peer sends next."""
    call = Call().run(1)
    terminal, heard = pickle.dumps(call.a.terminal), len(call.b.wire) - 160 * len(call.line)
    return terminal, bytes(call.run(0.3).b.wire[heard:])


def seeds() -> list[bytes]:
    return [_call()[1][:size] for size in (320, 2400)]


def h223(data: bytes) -> None:
    one, other = (_Listener(pickle.loads(_call()[0]), 0.0) for _ in range(2))
    [video] = one.terminal.session.peer.video_channels()
    one.assembler = PictureAssembler(VideoCodec(video.format.codec))
    size = (160, 80, 37)[len(data) % 3]
    for at in range(0, len(data), size):
        octets = data[at : at + size]
        other.by_receiver(octets)
        if not one.by_lane(octets):
            one.by_receiver(octets)
        else:  # A lane keeps nothing for a later search for the level.
            ours, theirs = (each.terminal.session.peer.sync for each in (one, other))
            theirs.unread, theirs.unsearched = ours.unread, ours.unsearched
    assert (one.frames, one.sdus) == (other.frames, other.sdus)
