"""The sending multiplex: which channel goes in each PDU. Audio is first, and video last."""

from collections import deque
from dataclasses import dataclass, field

from scudif_media.h324.capabilities import Channel
from scudif_media.h324.framing import FLAG, STUFFING, Framer, Level
from scudif_media.h324.table import REST, Entry

AUDIO_CODE, VIDEO_CODE, MIXED_CODE = 1, 2, 3
MIXED_AUDIO = 32
"""An AMR 12.2 frame with its CRC: what shares a PDU with video, which saves a header."""
FRAMES_PER_SECOND = 50
MAX_AUDIO_FRAMES = 10
PDU_OVERHEAD = 6
"""The most that a flag and header take at any level, with the mark of an SDU's end."""
_OPENING_UNITS = 16
VIDEO_BURST = 640.0
"""The octets of video that may be saved up for."""
_ONE = Level.ONE
_LEVEL_2_OVERHEAD = {level: len(STUFFING[level]) for level in (Level.TWO, Level.TWO_WITH_HEADER)}


def table_for(audio: Channel | None, video: Channel | None) -> dict[int, Entry]:
    """Entries that the basic table capability allows, which every terminal has."""
    table = {}
    if audio:
        table[AUDIO_CODE] = Entry(((audio.number, REST),))
    if video:
        table[VIDEO_CODE] = Entry(((video.number, REST),))
    if audio and video:
        table[MIXED_CODE] = Entry(((audio.number, MIXED_AUDIO), (video.number, REST)))
    return table


def cut(picture: bytes, size: int) -> list[bytes]:
    """SDUs of at most `size`, each from a start code if one is near: a decoder resumes there."""
    sdus = []
    at = 0
    while len(picture) - at > size:
        start_code = picture.rfind(b"\0\0", at + size // 2 + 1, at + size + 2)
        end = start_code if start_code > 0 else at + size
        sdus.append(picture[at:end])
        at = end
    return [*sdus, picture[at:]]


@dataclass(slots=True)
class Lane:
    """A channel that we may send on, and its queue."""

    channel: Channel
    sequence: int = 0
    queue: deque[bytes] = field(default_factory=deque)

    def put(self, sdu: bytes) -> None:
        layer = self.channel.layer
        assert layer
        self.queue.append(layer.wrap(sdu, self.sequence))
        if layer.header:
            self.sequence = (self.sequence + 1) % layer.modulus


@dataclass(slots=True)
class Multiplexer:
    framer: Framer = field(default_factory=lambda: Framer(Level.TWO))
    control: list[tuple[int, bytes]] = field(default_factory=list)
    audio: Lane | None = None
    video: Lane | None = None
    mixes: bool = False
    max_payload: int = 154
    share: float = 1.0
    """How much of the channel may carry PDUs. The rest is stuffing (29.007 9.4.1.1)."""
    credit: float = 0.0
    video_share: float = 1.0
    """How much of the channel the peer lets our video take."""
    video_credit: float = 0.0
    ahead: bytes = b""
    """Octets that have been framed, and not yet asked for."""

    def start(self, level: Level) -> None:
        """Opens with a run of stuffing, by which the peer knows the level."""
        self.framer = Framer(level)
        self.control.clear()
        self.ahead = self.framer.stuff(_OPENING_UNITS * len(STUFFING[level]))

    def video_room(self, octets: int, sdu: int, sdu_overhead: int) -> int:
        """How much video fits in a second of so many octets, beside AMR at its highest rate."""
        if self.audio:
            octets -= FRAMES_PER_SECOND * (MIXED_AUDIO + PDU_OVERHEAD)
        if self.framer.level is Level.ZERO:
            octets -= octets // 25  # the inserted zeros
        # Start codes and the ends of pictures make the usual SDU shorter than the longest.
        usual = 0.8 * sdu
        pdus = usual / self.max_payload + (0.5 if self.mixes else 1)
        return int(octets * usual / (usual + sdu_overhead + pdus * PDU_OVERHEAD))

    def put_audio(self, frame: bytes) -> bool:
        """False if this frame or an older one had to be dropped."""
        if not (lane := self.audio):
            return True
        lane.put(frame)
        if self.framer.level is _ONE and FLAG in lane.queue[-1]:
            # Audio cannot be split, and what follows a false flag would land in the video.
            lane.queue.pop()
        elif len(lane.queue) > MAX_AUDIO_FRAMES:
            lane.queue.popleft()
        else:
            return True
        return False

    def read(self, count: int) -> bytes:
        """The next `count` octets of the multiplex."""
        out, framer, longest, whole = self.ahead, self.framer, self.max_payload, self.share == 1.0
        if not whole:  # A PDU may overdraw the credit, so none need be saved up.
            self.credit = min(self.credit, 0.0) + count * self.share
        self.video_credit = min(self.video_credit, VIDEO_BURST) + count * self.video_share
        # Video stops at the end of a long packet, so that the next can begin with its audio.
        overhead = _LEVEL_2_OVERHEAD.get(framer.level) if count > longest else None
        while (left := count - len(out)) > 0:
            room = left - overhead if overhead and left - overhead < longest else longest
            pdu = self._next_pdu(room) if whole or self.credit > 0 else None
            if pdu is None:
                out += framer.stuff(left)
                continue
            if not whole:
                self.credit -= len(pdu)
            out += pdu
        self.ahead = out[count:]
        return out[:count]

    def _next_pdu(self, room: int) -> bytes | None:
        """`room` is the most payload for a PDU with video in it."""
        video = self.video.queue if self.video and self.video_credit > 0.0 and room > 0 else None
        if self.audio and self.audio.queue:
            code, audio = MIXED_CODE, self.audio.queue.popleft()
            if not (video and self.mixes and len(audio) == MIXED_AUDIO < room) or self.control:
                return self.framer.frame(AUDIO_CODE, audio, False)
        elif self.control:
            return self._control_pdu()
        elif video:
            code, audio = VIDEO_CODE, b""
        else:
            return None
        sdu, size = video[0], room - len(audio)
        if self.framer.level is _ONE:
            size = _to_false_flag(sdu, size)
        if ends := len(sdu) <= size:
            video.popleft()
        else:
            sdu, video[0] = sdu[:size], sdu[size:]
        self.video_credit -= len(sdu)
        return self.framer.frame(code, audio + sdu, ends)

    def _control_pdu(self) -> bytes:
        (code, sdu), size = self.control.pop(0), self.max_payload
        if self.framer.level is _ONE:
            size = _to_false_flag(sdu, size)
        if size < len(sdu):
            self.control.insert(0, (code, sdu[size:]))
        return self.framer.frame(code, sdu[:size], len(sdu) <= size)


def _to_false_flag(sdu: bytes, room: int) -> int:
    """How much of an SDU to send. Level 1 has no escape, so a PDU ends inside a false flag."""
    return min(room, sdu.index(FLAG) + 1) if FLAG in sdu else room
