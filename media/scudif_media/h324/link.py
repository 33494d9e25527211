"""The sending end of SRP, NSRP and WNSRP: commands until they are acknowledged, and responses."""

from dataclasses import dataclass, field

from scudif_media.h324.options import Retransmission
from scudif_media.h324.srp import LAST_SEGMENT, MORE_SEGMENTS, REMEMBERED, Frame, Header
from scudif_media.h324.table import CONTROL_CODE, WNSRP_CODE

RETRY = 0.35
"""Seconds. Shorter than a real round trip, as handsets have it: a loss then costs little."""
MAX_TRIES = 60
WINDOW = 5
PROBES = 3
"""Responses after which a peer that has shown no WNSRP is no longer offered it."""
SEGMENT_SIZE = 250
MAX_WAITING = 64


@dataclass
class Flight:
    """A command that has not been acknowledged."""

    sequence: int
    segment: bytes
    first_sent: float
    due: float
    tries: int = 0


@dataclass
class Link:
    best: Retransmission = Retransmission.WNSRP
    windowed: bool = False
    """The peer has shown that it has WNSRP."""
    numbered: bool = False
    """The peer's last response had a sequence number."""
    answers: int = 0
    sequence: int = 0
    messages: list[bytes] = field(default_factory=list)
    segments: list[bytes] = field(default_factory=list)
    flights: list[Flight] = field(default_factory=list)
    responses: list[bytes] = field(default_factory=list)
    quiet_until: float = 0.0

    @property
    def busy(self) -> bool:
        return bool(self.responses or self.flights or self.messages or self.segments)

    @property
    def stalled(self) -> bool:
        return any(flight.tries > MAX_TRIES for flight in self.flights)

    def send(self, message: bytes) -> bool:
        """False if too many are waiting."""
        if len(self.messages) >= MAX_WAITING:
            return False
        self.messages.append(message)
        return True

    def hear(self, frame: Frame, peer_has_nsrp: bool, now: float) -> None:
        self.windowed |= frame.windowed
        if frame.segment:
            self._respond(frame, peer_has_nsrp)
            return
        self.numbered = frame.header is not Header.SRP_RESPONSE
        for flight in self.flights:
            if flight.sequence == frame.sequence or not self.numbered:
                self.flights.remove(flight)
                self.answers += 1
                if not self.numbered:
                    # Each repeat gets a response too, which would pass for the next command's.
                    self.quiet_until = now + flight.due - flight.first_sent
                return

    def poll(self, now: float, ccsrl: bool) -> list[tuple[int, bytes]]:
        """The frames to send now, each with its multiplex code."""
        frames = [(CONTROL_CODE, response) for response in self.responses]
        self.responses.clear()
        while (self.segments or self.messages) and self._has_room(now):
            self.segments = self.segments or self._pack(ccsrl)
            self.flights.append(Flight(self.sequence, self.segments.pop(0), now, now))
            self.sequence = (self.sequence + 1) % 256
        for flight in self.flights:
            if flight.due <= now:
                flight.due = now + RETRY
                flight.tries += 1
                frames += [
                    (code, Frame(header, flight.sequence, flight.segment).encode())
                    for code, header in self._forms()
                ]
        return frames

    def _respond(self, command: Frame, peer_has_nsrp: bool) -> None:
        if command.windowed:
            header = Header.WNSRP_RESPONSE
        elif self.best is not Retransmission.SRP and (peer_has_nsrp or self.numbered):
            header = Header.NSRP_RESPONSE
        else:
            header = Header.SRP_RESPONSE
        if len(self.responses) < REMEMBERED:
            self.responses.append(Frame(header, command.sequence).encode())

    def _has_room(self, now: float) -> bool:
        if not self.flights:
            return now >= self.quiet_until
        return self.windowed and (self.sequence - self.flights[0].sequence) % 256 < WINDOW

    def _forms(self) -> list[tuple[int, Header]]:
        if self.windowed:
            return [(CONTROL_CODE, Header.WNSRP_COMMAND)]
        forms = [(CONTROL_CODE, Header.COMMAND)]
        if self.best is Retransmission.WNSRP and self.answers < PROBES:
            # On an entry that a terminal without WNSRP does not have, and so ignores.
            forms.append((WNSRP_CODE, Header.WNSRP_COMMAND))
        return forms

    def _pack(self, ccsrl: bool) -> list[bytes]:
        """As many messages as fit one command, which saves round trips; or one, in segments."""
        data = self.messages.pop(0)
        while self.messages and len(data) + len(self.messages[0]) <= SEGMENT_SIZE:
            data += self.messages.pop(0)
        if not ccsrl:
            return [data]
        *first, last = (data[at : at + SEGMENT_SIZE] for at in range(0, len(data), SEGMENT_SIZE))
        return [*(MORE_SEGMENTS + piece for piece in first), LAST_SEGMENT + last]
