"""Multimedia over 3.1 kHz audio towards a G.711 line, which may end in a modem (29.007 9.4).

After the answer, the line's termination holds V.8. There is no V.34 data pump, so whatever it finds
ends in speech or in clearing. Here are the rules; the call carries them out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from scudif_gateway.causes import Cause
from scudif_gateway.events import Mode, Service
from scudif_gateway.leg import Leg
from scudif_gateway.routing import Route
from scudif_media.bearers import G711, Multimedia
from scudif_media.control import ModemFound, RunModem

HANDSET_STACK = "iu"
AUTOMODE_RATE = 33600
TIMEOUT = 15.0
"""V.8's own timers add up to less. This one is for a worker that does not answer."""


def offer(service: Service, route: Route, callee: Leg) -> Service:
    """What the called party is offered, which a route to or from modems alters."""
    if not route.modem:
        return service
    to_handset = route.to == HANDSET_STACK
    if service.analogue and not to_handset:
        # A modem is reached in G.711, even by a call with no speech. A SIP phone may take video.
        modes = (Mode.MULTIMEDIA, Mode.SPEECH) if callee.elastic else (Mode.SPEECH,)
        return Service(modes=modes, codecs=(G711("alaw"), G711("ulaw")), negotiated=True)
    is_scudif = service.negotiated and Mode.MULTIMEDIA in service.modes
    is_line = service.modes[0] is Mode.SPEECH and _g711(service) and not is_scudif
    if is_line and to_handset:  # 9.4.2.1
        modes = Mode.MULTIMEDIA, Mode.SPEECH
        return replace(service, modes=modes, multimedia=Multimedia(AUTOMODE_RATE), analogue=True)
    return service


def _g711(service: Service) -> tuple[G711, ...]:
    return tuple(codec for codec in service.codecs if isinstance(codec, G711))


@dataclass(kw_only=True)
class ModemCheck:
    """The part of a call that waits to learn what is on the line."""

    line: int
    """The side that may have a modem. The other has the handset."""
    deadline: float | None = None
    found: ModemFound | None = None

    @classmethod
    def for_call(cls, service: Service, route: Route, offered: Service, callee: Leg) -> Self | None:
        """Only its route can say that a SIP party is a line. Any trunk in G.711 is one."""
        if service.analogue:
            return cls(line=1) if route.modem or not callee.elastic else None
        return cls(line=0) if offered.analogue else None

    def answer(self, answered: Service, offered: Service) -> Service:
        """What the caller is answered with: a calling line stays in G.711."""
        if self.line == 0 and answered.analogue and answered.modes[0] is Mode.MULTIMEDIA:
            return Service(modes=(Mode.SPEECH,), codecs=_g711(offered))
        return answered

    def applies(self, legs: Sequence[Leg]) -> bool:
        line, handset = legs[self.line], legs[1 - self.line]
        in_g711 = line.mode is Mode.SPEECH and isinstance(line.codec, G711)
        return in_g711 and handset.mode is Mode.MULTIMEDIA

    def start(self, now: float) -> RunModem:
        self.deadline = now + TIMEOUT
        return RunModem("caller" if self.line == 1 else "answerer")

    def end(self, found: ModemFound) -> None:
        self.found, self.deadline = found, None

    def tick(self, now: float) -> None:
        if self.deadline is not None and now >= self.deadline:
            self.end(ModemFound("none", "the media worker did not finish V.8"))

    def verdict(self, legs: Sequence[Leg]) -> tuple[Cause | None, str]:
        """The cause with which to clear the call, or None to fall back; and the reason."""
        assert self.found
        modem, reason = self.found.modem, self.found.reason
        if modem == "other":  # 9.4.1.1 and 9.4.2.1
            return Cause.INCOMPATIBLE_DESTINATION, reason
        if modem == "h324":
            reason += ", but the gateway has no V.34 data pump"
        if Mode.SPEECH in legs[1 - self.line].modes:  # 9.4.1.2 and 9.4.2.2
            return None, reason
        cause = Cause.BEARER_NOT_IMPLEMENTED if modem == "h324" else Cause.INCOMPATIBLE_DESTINATION
        return cause, f"{reason}, and fallback to speech was not agreed"
