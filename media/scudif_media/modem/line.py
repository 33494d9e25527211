"""A handshake on a G.711 termination, whose packets come unevenly while its clock ticks evenly."""

from dataclasses import dataclass, field
from typing import Literal, Self

from scudif_media.audio.codecs import Law, g711_decode, g711_encode
from scudif_media.audio.tones import SILENCE
from scudif_media.control import Notice
from scudif_media.frames import G711Frame
from scudif_media.modem.v8 import Answerer, Caller

MAX_WAITING = 25


@dataclass
class ModemLine:
    handshake: Caller | Answerer
    waiting: list[G711Frame] = field(default_factory=list)
    """A late frame is heard after silence, and so the queue grows to fit the jitter."""

    @classmethod
    def start(cls, role: Literal["caller", "answerer"]) -> Self:
        return cls(Caller() if role == "caller" else Answerer())

    @property
    def finished(self) -> bool:
        return self.handshake.result is not None

    def hear(self, sound: object) -> None:
        if isinstance(sound, G711Frame):
            self.waiting = [*self.waiting[1 - MAX_WAITING :], sound]

    def tick(self, law: Law) -> tuple[G711Frame, list[Notice]]:
        handshake = self.handshake
        frame = self.waiting.pop(0) if self.waiting else None
        sound = handshake.step(g711_decode(frame.law, frame.data) if frame else SILENCE)
        notices: list[Notice] = [*handshake.notes, *filter(None, [handshake.result])]
        handshake.notes.clear()
        return G711Frame(law, g711_encode(law, sound)), notices
