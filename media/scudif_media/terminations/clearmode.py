"""A 64 kbit/s channel in RTP (RFC 4040)."""

from dataclasses import dataclass
from typing import Literal

from scudif_media.bearers import ClearmodeBearer, StreamMode
from scudif_media.control import BearerUp
from scudif_media.errors import ProtocolError
from scudif_media.rtp.packet import Packet
from scudif_media.rtp.session import incoming_type
from scudif_media.terminations.circuit import CircuitTermination

RATE = 8000
PACKET_OCTETS = 160


@dataclass(kw_only=True)
class ClearmodeTermination(CircuitTermination):
    bearer: ClearmodeBearer
    kind: Literal["clearmode"] = "clearmode"

    @property
    def flow(self) -> StreamMode:
        return self.bearer.stream_mode if self.side.audio.remote else StreamMode.INACTIVE

    @property
    def packet_octets(self) -> int:
        return PACKET_OCTETS

    @property
    def payload_type(self) -> int:
        return self.bearer.payload_type

    @property
    def idle(self) -> bool:
        return not self.order.held

    def modify(self, bearer: ClearmodeBearer, now: float) -> None:
        self.bearer = bearer
        self.side.audio.connect(bearer, RATE, now)
        self.open_channel(bearer.codec, now)
        self.side.notify(BearerUp())

    def tick(self, slot: int, now: float) -> None:
        if self.order.held:
            self.release_held(now)
        if self.channel:
            self.tick_channel(self.channel, now)

    def take(self, packet: Packet, now: float) -> None:
        if packet.payload_type != incoming_type(self.bearer):
            raise ProtocolError(f"payload type {packet.payload_type} was not agreed")
        self.take_octets(packet.payload, packet, now)

    def send_packet(self, octets: bytes, duration: int, now: float) -> None:
        session = self.side.audio
        session.send(self.payload_type, octets, session.next_position(now), duration, now)
