"""The built-in phone as an endpoint: it does all that a scenario may ask, and has faults."""

import contextlib
import math
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass, replace
from random import Random
from typing import Any

from scudif_gateway.causes import Cause
from scudif_gateway.events import Change, ChangeRequested, Event, Mode, Setup
from scudif_gateway.sip import formats, info
from scudif_gateway.sip.active import Active
from scudif_gateway.sip.leg import SipLeg
from scudif_gateway.sip.message import Header, Message
from scudif_gateway.sip.sdp import Lines, Media
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_gateway.stack import Link
from scudif_lab.bench.endpoints import SETTINGS, Endpoint, Seen
from scudif_lab.bench.faults import Fault
from scudif_lab.bench.stage import NUMBER
from scudif_lab.bench.tracks import Track
from scudif_lab.player import HANDSET, PHONE
from scudif_lab.rig import running_station
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Habits, Station, UserLeg
from scudif_media.bearers import Amr, RtpBearer, StreamMode
from scudif_media.control import Modify, Subtract
from scudif_media.frames import AudioFrame, Picture, VideoWant
from scudif_media.settings import Address

USER = "5550199"
_LATE, _GAP = 3.5, 1.0
"""Seconds, for the faults LATE_PICTURE and LONG_GAP."""


class _Handpiece(Track):
    """The phone's microphone, camera, earpiece and screen."""

    def __init__(self, faults: frozenset[Fault]) -> None:
        super().__init__("SIP PHONE", PHONE, HANDSET)
        self._faults = faults
        self._video_since = math.inf

    def speak(self, now: float) -> AudioFrame | None:
        busy = Fault.LONG_GAP in self._faults and 0 <= now - self._video_since < _GAP
        return None if busy or Fault.MUTE in self._faults else super().speak(now)

    def hear(self, frame: AudioFrame, now: float) -> None:
        if Fault.DEAF not in self._faults:
            super().hear(frame, now)

    def show(self, want: VideoWant, intra: bool, now: float) -> Picture | None:
        self._video_since = min(self._video_since, now)
        late = Fault.LATE_PICTURE in self._faults and now < self._video_since + _LATE
        frozen = Fault.FROZEN_PICTURE in self._faults and self.sent().pictures
        if late or frozen or Fault.SENDS_NO_VIDEO in self._faults:
            return None
        return super().show(want, intra, now)

    def see(self, picture: Picture, now: float) -> bool:
        return Fault.BLIND in self._faults or super().see(picture, now)


@dataclass(kw_only=True)
class _Leg(SipLeg):
    """A SIP leg that bends what it says, and what it tells its media, to the phone's faults."""

    said_488: bool = False
    was_refused: bool = False
    last_bearer: RtpBearer | None = None

    @property
    def _phone(self) -> "Phone":
        assert isinstance(self.stack, _Stack)
        return self.stack.phone

    def _has(self, fault: Fault) -> bool:
        return fault in self._phone.faults

    def on_request(self, request: Message, link: Link, now: float) -> None:
        if request.method == "BYE" and self._has(Fault.IGNORES_BYE):
            return
        if request.method == "INVITE" and self.said_488 and self._has(Fault.STALLS_AFTER_488):
            self.transactions.serve(request, link)
            self.reply(request, 100, now)
            return
        if isinstance(self.phase, Active) and self._has(Fault.NO_491):
            self.phase.offered = None
        super().on_request(request, link, now)
        if isinstance(self.phase, Active) and self._phone.video == "ignore-video":
            asked = self.phase.asked  # which its user never heard of
            self.phase.asked = None if asked and asked.withdrawn else asked

    def refuse_change(self, cause: int, now: float) -> None:
        if isinstance(self.phase, Active) and self._phone.video == "reject-video":
            asked, self.phase.asked = self.phase.asked, None
            if asked and asked.request:
                self.said_488 = True
                self.reply(asked.request, 488, now)
        super().refuse_change(cause, now)

    def send(
        self,
        method: str,
        now: float,
        extra: Iterable[Header] = (),
        *,
        lines: Lines | None = None,
        body: info.Body | None = None,
    ) -> None:
        super().send(method, now, extra, lines=lines and self._bent(lines), body=body)

    def reply(
        self,
        request: Message,
        status: int,
        now: float,
        extra: Iterable[Header] = (),
        *,
        lines: Lines | None = None,
    ) -> None:
        super().reply(request, status, now, extra, lines=lines and self._bent(lines))

    def emit(self, event: Event) -> None:
        match event:
            case ChangeRequested(Change(mode=Mode.MULTIMEDIA)) if (
                self._phone.video == "ignore-video"
            ):
                pass
            case Modify(RtpBearer() as bearer):
                self.last_bearer = self._bent_bearer(bearer)
                super().emit(Modify(self.last_bearer))
            case _:
                super().emit(event)

    def _bent(self, lines: Lines) -> Lines:
        agreed = self.session.agreed
        self.was_refused |= any(m.kind == "video" and not m.port for m in agreed.remote.lines)
        if self._has(Fault.STALE_VERSION):
            self.session.version = self.session.last_sent = 0
        if self._has(Fault.DROPS_M_LINE):
            lines = tuple(media for media in lines if media.port)
        return tuple(map(self._bent_line, lines))

    def _bent_line(self, media: Media) -> Media:
        if media.kind == "video" and self.was_refused and self._has(Fault.KEEPS_PORT_0):
            return media.refused()
        if self._has(Fault.WRONG_AMR_PACKING):
            bare = (replace(f, fmtp=f.fmtp.replace("octet-align=1;", "")) for f in media.formats)
            return replace(media, formats=tuple(bare))
        return media

    def _bent_bearer(self, bearer: RtpBearer) -> RtpBearer:
        audio, video = bearer.audio, bearer.video
        assert audio
        changes: dict[str, Any] = {}
        if self._has(Fault.GARBLED_AMR):
            changes["octet_aligned"] = not audio.octet_aligned
        if self._has(Fault.IGNORES_MODE_SET) and isinstance(audio.codec, Amr):
            changes["codec"] = Amr()
        if self._has(Fault.IGNORES_HOLD):
            changes["stream_mode"] = StreamMode.SENDRECV
        if self._has(Fault.LOSES_DIGITS):
            changes["dtmf_payload_type"] = None
        if self._has(Fault.ENDLESS_VIDEO) and self.last_bearer:
            video = video or self.last_bearer.video
        return RtpBearer(audio=replace(audio, **changes), video=video)


class _Stack(SipStack):
    leg_type = _Leg
    phone: "Phone"


class _Station(Station):
    habits_of: Callable[[Setup], Habits]

    def habits_for(self, setup: Setup) -> Habits:
        return self.habits_of(setup)


class Phone(Endpoint):
    identity = PHONE
    track: Track
    means = "this phone has no camera"

    def __init__(
        self, address: Address, gateway: SipSettings, faults: frozenset[Fault], rng: Random
    ) -> None:
        self.faults = faults
        # Octet-aligned first, as Wireshark reads AMR unless it is told otherwise.
        settings = SipSettings(
            listen=address,
            peer=gateway.listen,
            transport=gateway.transport,
            audio_codecs=("amr-octet-aligned", "amr", "pcma", "pcmu"),
        )
        stack = _Stack(settings, rng)
        stack.phone = self
        self.station = _Station("phone", stack, rng)
        self.station.habits_of = self._habits_for
        self.reset()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with running_station(self.station, lambda name: self.track):
            yield

    def reset(self) -> None:
        for call in list(self.station.calls.values()):  # a fault may have left one behind
            self.station.command(Subtract(call.id))
            self.station.drop(call)
        self.station.user.calls.clear()
        self.track = _Handpiece(self.faults)
        self._set("refuse-video" if Fault.NO_CAMERA in self.faults else "accept-video")

    def can(self, action: str) -> bool:
        needs_camera = action in ("call-video", "add-video", "accept-video")
        return not (needs_camera and Fault.NO_CAMERA in self.faults)

    async def do(self, action: str, argument: str, seen: Seen) -> str:
        call = self.station.last_call
        if action in SETTINGS:
            self._set(action)
        elif action in ("call-speech", "call-video"):
            modes = SPEECH_FIRST if action == "call-speech" else MULTIMEDIA_FIRST
            self.station.dial(NUMBER, modes, USER)
        elif call:
            _act(call, action, argument)
        return call.digits if call else ""

    def _set(self, video: str) -> None:
        self.video = video
        self.station.habits.refuses = () if video == "accept-video" else (Mode.MULTIMEDIA,)
        if call := self.station.last_call:
            call.habits.refuses = self.station.habits.refuses
            call.modes = (call.mode, call.mode.other)

    def _habits_for(self, setup: Setup) -> Habits:
        if self.video == "reject-video" and setup.service.modes[0] is Mode.MULTIMEDIA:
            return Habits(rejects=Cause.BEARER_NOT_IMPLEMENTED)
        modes = (Mode.SPEECH,) if self.video == "refuse-video" else SPEECH_FIRST
        return replace(self.station.habits, modes=modes)


def _act(call: UserLeg, action: str, argument: str) -> None:
    match action:
        case "add-video":
            call.switch(Mode.MULTIMEDIA)
        case "remove-video":
            call.switch(Mode.SPEECH)
        case "codec":
            codec = formats.speech_codec(formats.FORMATS[argument])
            call.switch(Change(mode=call.mode, codec=codec))
        case "hold" | "resume":
            call.put_on_hold(action == "hold")
        case "press":
            for key in argument:
                call.press(key)
        case "hang-up":
            call.hang_up()
