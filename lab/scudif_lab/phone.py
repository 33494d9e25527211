"""The SIP end of a run: the built-in phone, and what a real one must offer in its place."""

import contextlib
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from random import SystemRandom
from typing import Protocol

from scudif_gateway.events import Mode
from scudif_gateway.sip.settings import AudioName, SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.player import PHONE, Heard, Identity, Player, Seen, Sent
from scudif_lab.processes import Failure
from scudif_lab.rig import running_station
from scudif_lab.user import Station
from scudif_media.settings import Address


class Witness(Protocol):
    """An end of a call that can tell what it sent, heard and saw between two times."""

    @property
    def identity(self) -> Identity | None:
        """Whose picture it shows; None if it has its own."""

    def sent(self, start: float, end: float) -> Sent | None: ...

    def heard(self, sender: Identity, start: float, end: float) -> Heard: ...

    def seen(self, sender: Identity | None, start: float, end: float) -> Seen: ...

    def write_recording(self, path: Path) -> None: ...


class Phone(Witness, Protocol):
    """Answers every call, and plays the tune of `PHONE`."""

    def running(self) -> AbstractAsyncContextManager[None]: ...

    async def set_video(self, on: bool) -> None: ...


class BuiltinPhone(Player):
    def __init__(self, address: Address, gateway: Address) -> None:
        super().__init__("SIP PHONE", PHONE, bit_rate=36000)
        rng = SystemRandom()
        # Octet-aligned, as Wireshark reads AMR unless it is told otherwise.
        codecs: tuple[AudioName, ...] = "amr-octet-aligned", "pcma", "pcmu"
        settings = SipSettings(listen=address, peer=gateway, audio_codecs=codecs)
        self.station = Station("phone", SipStack(settings, rng), rng)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with running_station(self.station, lambda name: self):
            yield

    async def set_video(self, on: bool) -> None:
        call = self.station.last_call
        if not (call and call.switch(Mode.MULTIMEDIA if on else Mode.SPEECH)):
            raise Failure("the phone has no call that it could change now")
