"""A termination with no wire, behind which stands a part of the same program."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from scudif_media.audio.feed import Sound
from scudif_media.audio.tones import Noise
from scudif_media.bearers import LocalBearer
from scudif_media.control import BearerUp
from scudif_media.frames import LocalParty, Picture, VideoWant
from scudif_media.terminations.base import Termination

INTRA_INTERVAL = 1.0
"""The least time between two requests for an intra picture."""


@dataclass(kw_only=True)
class LocalTermination(Termination):
    bearer: LocalBearer
    asked_at: float | None = None
    kind: Literal["local"] = "local"

    @cached_property
    def party(self) -> LocalParty:
        return self.side.host.party(self.bearer.name)

    @cached_property
    def _showing(self) -> list[VideoWant]:
        """The want that an intra picture has been shown for, if any."""
        return []

    def modify(self, bearer: LocalBearer, now: float) -> None:
        if bearer != self.bearer:
            vars(self).pop("party", None)
        self.bearer = bearer
        self.side.take_sound_in(None, now)
        self.side.notify(BearerUp())

    def tick(self, slot: int, now: float) -> None:
        if (frame := self.party.speak(now)) is not None:
            self.side.other.play(frame, slot, now)

    def send_sound(self, sound: Sound, slot: int, now: float) -> None:
        if not isinstance(sound, Noise):
            self.party.hear(sound, now)

    def see(self, picture: Picture, now: float) -> None:
        if self.party.see(picture, now):
            return
        if self.asked_at is None or now >= self.asked_at + INTRA_INTERVAL:
            self.asked_at = now
            self.side.other.termination.ask_intra(now)

    def show(self, want: VideoWant | None, now: float) -> list[Picture]:
        """The party's picture for the wire side. Every start of video is an intra picture."""
        if want is None:
            self.show_intra()
            return []
        fresh = [(w.codec, w.size) for w in self._showing] != [(want.codec, want.size)]
        picture = self.party.show(want, fresh, now)
        if picture is not None and picture.intra:
            self._showing[:] = [want]
        return [] if picture is None else [picture]

    def show_intra(self) -> None:
        self._showing.clear()

    def describe(self) -> tuple[str, str]:
        return "local", "local"
