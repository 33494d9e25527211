"""The sound for one peer: the other side's, in a codec that this peer takes, or our own tones."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from scudif_media.audio import tones
from scudif_media.audio.codecs import FRAME_TIME, Decoder, Encoder, Pcm
from scudif_media.audio.tones import Noise
from scudif_media.bearers import ALL_AMR_MODES, G711, Amr, SpeechCodec
from scudif_media.frames import AMR_NO_DATA, AMR_SID, AmrFrame, AudioFrame

Sound = AudioFrame | Noise
Timed = tuple[Sound, int]
"""With its slot."""

MAX_CONCEALED = 5
"""The longest run of lost AMR frames that the decoder makes up for."""

GRACE = 0.5
"""How long the sender has to follow a request for a lower mode, before we transcode."""

STICKINESS = 1.0
"""How long AMR is still transcoded after a frame in a wrong mode: the codecs need continuity."""

SID_LIFE = 1.0
"""A sender in a pause repeats its SID every 160 ms. One that does not has stopped."""

_DIGIT_PAUSE = 4


@dataclass
class Pause:
    """The sender has stopped sending for lack of speech, and the peer needs to hear something."""

    slot: int
    at: float
    noise: Noise | None = None
    """None for AMR, whose decoder makes the noise."""


@dataclass
class Feed:
    codec: SpeechCodec | None = None
    """None takes any codec."""
    takes_noise: bool = False
    limit: int = ALL_AMR_MODES[-1]
    """The highest AMR mode that the peer has asked for."""
    limited_at: float = 0.0
    transcode_until: float = 0.0
    slot: int = 0
    """The last slot that was filled."""
    pause: Pause | None = None
    ringing: bool = False
    digits: list[tuple[str, int]] = field(default_factory=list)
    """Keys and their milliseconds. The first is being played."""
    tone_frames: int = 0
    transcoded: int = 0

    def __post_init__(self) -> None:
        self._decoder, self._encoder = Decoder(), Encoder()

    @property
    def modes(self) -> tuple[int, ...]:
        """The AMR modes that the peer wants at present."""
        if not isinstance(self.codec, Amr):
            return ALL_AMR_MODES
        return tuple(m for m in self.codec.modes if m <= self.limit) or self.codec.modes[:1]

    def use(self, codec: SpeechCodec | None, takes_noise: bool) -> None:
        takes_noise &= isinstance(codec, G711)  # AMR has its own.
        if (codec, takes_noise) != (self.codec, self.takes_noise):
            self.codec, self.takes_noise = codec, takes_noise
            self.pause, self.transcode_until = None, 0.0

    def put(self, sound: Sound, slot: int, now: float) -> Sequence[Timed]:
        if self.ringing or self.digits:
            return ()
        codec = self.codec
        if isinstance(sound, AmrFrame):
            if not isinstance(codec, G711):
                sound = sound if self._passes(sound.type, now) else self._change_mode(sound)
            elif sound.type < AMR_SID and slot == self.slot + 1:
                sound = self._decoder.to_g711(sound, codec.law)
                self.transcoded += 1
            else:
                return self._expand(sound, slot, now)
        elif isinstance(sound, Noise):
            if not self.takes_noise:
                self.pause, self.slot = Pause(slot, now, sound), slot - 1
                return ()
        elif isinstance(codec, Amr):
            highest = codec.modes[-1]
            sound = self._encoder.to_amr(
                sound, highest if highest <= self.limit else self.modes[-1]
            )
            self.transcoded += 1
        elif codec and codec.law != sound.law:
            sound = self._transcode(sound)
        self.pause, self.slot = None, slot
        return ((sound, slot),)

    def tick(self, slot: int, now: float) -> list[Timed]:
        """What we make ourselves. Needed only while there is a tone or a pause."""
        if self.digits or self.ringing:
            self.pause = None
            return [(self._encode(self._tone()), slot)]
        pause = self.pause
        if pause is None or (pause.noise is None and now > pause.at + SID_LIFE):
            self.pause = None
            return []
        # One slot behind the sender's clock, so that speech which resumes is not too late.
        due = pause.slot + int((now - pause.at) / FRAME_TIME) - 1
        slots = range(max(self.slot + 1, due - MAX_CONCEALED), due + 1)
        self.slot = max(self.slot, due)
        if pause.noise is None:
            return [(self._transcode(AmrFrame(AMR_NO_DATA)), slot) for slot in slots]
        return [(self._encode(tones.noise(pause.noise, slot)), slot) for slot in slots]

    def _passes(self, frame_type: int, now: float) -> bool:
        if not isinstance(self.codec, Amr):
            return True
        if frame_type < AMR_SID and (
            frame_type not in self.codec.modes
            or (
                frame_type > self.limit
                and frame_type not in self.modes
                and now > self.limited_at + GRACE
            )
        ):
            self.transcode_until = now + STICKINESS
        return now >= self.transcode_until

    def _change_mode(self, frame: AmrFrame) -> AudioFrame:
        if frame.type < AMR_SID:
            return self._transcode(frame)
        self._decoder.decode(frame)
        return frame

    def _expand(self, frame: AmrFrame, slot: int, now: float) -> list[Timed]:
        """AMR to G.711, which has no way to mark a loss, and a pause only if that was agreed."""
        in_pause = frame.type >= AMR_SID
        if in_pause and self.takes_noise:
            pcm = self._decoder.decode(frame)
            self.slot = slot
            return [(tones.measure(pcm), slot)] if frame.type == AMR_SID else []
        self.pause = Pause(slot, now) if in_pause else None
        if in_pause and 0 <= self.slot - slot <= MAX_CONCEALED:
            self._decoder.decode(frame)
            return []
        missing = range(self.slot + 1, slot)
        self.slot = slot
        out: list[Timed] = []
        if len(missing) <= MAX_CONCEALED and not self.takes_noise:
            out += [(self._transcode(AmrFrame(AMR_NO_DATA)), lost) for lost in missing]
        return [*out, (self._transcode(frame), slot)]

    def _transcode(self, frame: AudioFrame) -> AudioFrame:
        self.transcoded += 1
        return self._encode(self._decoder.decode(frame))

    def _encode(self, pcm: Pcm) -> AudioFrame:
        codec = Amr(self.modes) if isinstance(self.codec, Amr) else self.codec or G711()
        return self._encoder.encode(pcm, codec)

    def _tone(self) -> Pcm:
        frame = self.tone_frames
        self.tone_frames += 1
        if not self.digits:
            return tones.ringback(frame)
        key, ms = self.digits[0]
        length = round(ms / 1000 / FRAME_TIME)
        if self.tone_frames >= length + _DIGIT_PAUSE:
            self.tone_frames = 0
            del self.digits[0]
        return tones.digit(key, frame) if frame < length else tones.SILENCE
