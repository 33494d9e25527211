"""The Iu or Nb user plane over RTP: speech in support mode, and multimedia in either mode."""

from dataclasses import dataclass, field, replace
from typing import Literal

from scudif_media.audio import amr
from scudif_media.audio.feed import Sound
from scudif_media.bearers import ALL_AMR_MODES, G711, Amr, IuupBearer, Multimedia, StreamMode
from scudif_media.control import BearerFailed, BearerUp, Noted
from scudif_media.errors import ProtocolError
from scudif_media.frames import AMR_NO_DATA, AmrFrame, G711Frame
from scudif_media.iuup import formats, pdu
from scudif_media.iuup.formats import PCM_OCTETS, Format, same_frames
from scudif_media.iuup.link import InitialisationFailed, Initialised, Link, RatesBarred
from scudif_media.rtp.packet import Packet, parse
from scudif_media.rtp.timing import SLOTS, G711Framer, Timeline
from scudif_media.settings import Address
from scudif_media.terminations.base import codec_name, highest_wanted
from scudif_media.terminations.circuit import CircuitTermination

RATE = 16000
FRAME = RATE // SLOTS

TRANSPARENT_OCTETS = 80
"""Iu carries multimedia in SDUs of 640 bits, with no header."""

MAX_SPARE = 4
"""The octets of spare extension that may follow a payload."""

INITIALISATION_WAIT = 35.0
"""How long the peer has to initialise. It may itself be waiting for a user, for T323's 30 s."""

EARLY_WINDOW = 2.0
"""An initialisation that came unasked so shortly before a `Modify` was meant for it."""


def is_transparent(bearer: IuupBearer) -> bool:
    return bearer.interface == "iu" and isinstance(bearer.codec, Multimedia)


@dataclass
class Former:
    """What was in force before the peer's initialisation brought in a reserved bearer."""

    bearer: IuupBearer
    format: Format | None


@dataclass(kw_only=True)
class IuupTermination(CircuitTermination):
    bearer: IuupBearer
    link: Link = field(default_factory=Link)
    ready: bool = False
    """Frames can be read and written in the bearer's codec."""
    up_by: float | None = None
    """A `Modify` awaits its answer, until then."""
    former: Former | None = None
    unasked_at: float | None = None
    peer: Address | None = None
    peer_payload_type: int | None = None
    """Where the peer's last initialisation came from, and on what."""
    timeline: Timeline = field(default_factory=Timeline)
    framer: G711Framer = field(default_factory=G711Framer)
    waiting: list[tuple[AmrFrame, int]] = field(default_factory=list)
    """Frames that came in one packet with an earlier one, and their slots."""
    arrival: float = 0.0
    unsent: bytes = b""
    """G.711 that is less than a frame of the peer's."""
    kind: Literal["iuup"] = "iuup"

    @property
    def flow(self) -> StreamMode:
        flowing = self.ready and self.side.audio.remote
        return self.bearer.stream_mode if flowing else StreamMode.INACTIVE

    @property
    def packet_octets(self) -> int:
        return TRANSPARENT_OCTETS if is_transparent(self.bearer) else self._pcm_flow[1]

    @property
    def _pcm_flow(self) -> tuple[int, int]:
        """The RFCI in which we send PCM or H.223, and its size."""
        return next(iter(self.link.meaning.octets.items()))

    def describe(self) -> tuple[str, str]:
        return super().describe() if self.channel else (codec_name(self.bearer.codec), "")

    def resume(self, now: float) -> None:
        super().resume(now)
        self.waiting, self.framer, self.unsent = [], G711Framer(), b""

    # Changes of bearer.

    def modify(self, bearer: IuupBearer, now: float) -> None:
        link, former, self.former = self.link, self.former, None
        if former and former.bearer.codec == bearer.codec != self.bearer.codec:
            link.use(former.format)
        elif self._initialised_early(bearer, now):
            assert link.format is not None
            link.use(replace(link.format, codec=bearer.codec))
        self.bearer, self.unasked_at = bearer, None
        self.up_by = now + INITIALISATION_WAIT
        self._connect(now)
        if is_transparent(bearer):
            link.request = None
        elif bearer.initiates:
            self._initialise(now)
        elif link.initialising and not self._has_format():
            link.request = None
        self._settle(now)

    def _initialised_early(self, bearer: IuupBearer, now: float) -> bool:
        """G.711 and multimedia have the same table, so only signalling tells which was meant."""
        return (
            self.unasked_at is not None
            and now < self.unasked_at + EARLY_WINDOW
            and not (bearer.initiates or is_transparent(bearer))
            and self.link.format is not None
            and formats.carries(self.link.format.table, bearer.codec)
        )

    def _initialise(self, now: float) -> None:
        """Unless the peer has been initialised for this codec, or is being."""
        link, codec = self.link, self.bearer.codec
        known = link.request.proposal if link.request and link.initialising else link.format
        if self.side.audio.remote is None or (known and known.codec == codec):
            return
        table = formats.table_for(codec)
        if (other := self._other_format()) and formats.same_flows(other.table, table):
            table = other.table  # 23.153 5.8.1
        link.initialise(codec, table, 2 if self.bearer.interface == "nb" else 1, now)

    def _other_format(self) -> Format | None:
        other = self.side.other.termination
        return other.link.format if isinstance(other, IuupTermination) and other.ready else None

    def correct_rfcis(self, now: float) -> None:
        """Gives the RNC the core network's RFCIs, where they differ only in number (23.153 5.4.3).

        Frames are mapped by their type in any case, so nothing depends on the RNC's agreeing.
        """
        own, other = self.link.format, self._other_format()
        if self.bearer.interface != "iu" or self.bearer.initiates or not self.ready:
            return
        if not (own and other and own.version > 1) or is_transparent(self.bearer):
            return
        if own.table != other.table and formats.same_flows(own.table, other.table):
            self.link.initialise(own.codec, other.table, own.version, now)
            self._settle(now)

    def _connect(self, now: float) -> None:
        stream = replace(self.bearer, remote=self.bearer.remote or self.peer)
        self.side.audio.connect(stream, RATE, now)

    def _has_format(self) -> bool:
        format, codec = self.link.format, self.bearer.codec
        return (
            format is not None
            and same_frames(format.codec, codec)
            and formats.carries(format.table, codec)
        )

    def _settle(self, now: float) -> None:
        """Brings everything into line with the bearer and the link."""
        side, link, codec = self.side, self.link, self.bearer.codec
        self.ready = is_transparent(self.bearer) or (self._has_format() and not link.initialising)
        side.host.changed = True
        if isinstance(codec, Multimedia):
            self.open_channel(codec, now)
        else:
            self.stop(now)
        if not (self.ready and isinstance(codec, G711)):
            self.framer, self.unsent = G711Framer(), b""
        if not (self.ready and isinstance(codec, Amr)):
            self.waiting.clear()
        if self.ready and isinstance(codec, Amr):
            side.take_sound_in(Amr(self._modes(codec)), now)
        elif isinstance(codec, G711):
            side.take_sound_in(codec, now)
        if self.ready and self.up_by is not None:
            self.up_by = None
            side.notify(BearerUp())
        self._send_procedures(now)

    def _modes(self, codec: Amr) -> tuple[int, ...]:
        return tuple(mode for mode in self.link.meaning.modes if mode in codec.modes)

    def _fail(self, reason: str) -> None:
        if self.up_by is not None:
            self.up_by = None
            self.side.notify(BearerFailed(reason))

    # Control procedures.

    def _candidates(self, source: Address) -> list[IuupBearer]:
        """The bearers that an initialisation from there may be for, the likeliest first."""
        reserved, remote = self.side.reserved, self.side.audio.remote
        bearers = []
        if isinstance(reserved, IuupBearer) and (reserved.remote or source)[0] == source[0]:
            bearers.append(reserved)
        if (remote or source)[0] == source[0]:
            bearers += [self.bearer, self.former.bearer] if self.former else [self.bearer]
        return [bearer for bearer in bearers if not is_transparent(bearer)]

    def _receive_control(self, packet: Packet, source: Address, now: float) -> bool:
        """False if it is no control frame, but transparent data that happens to start like one."""
        candidates = self._candidates(source)
        try:
            frame = pdu.Control.parse(packet.payload)
        except ProtocolError:
            return False
        starts = frame.kind is pdu.Kind.REQUEST and frame.procedure == pdu.Procedure.INITIALISATION
        if not candidates or (is_transparent(self.bearer) and not (starts and frame.intact)):
            return False
        session = self.side.audio
        if not (starts or session.is_peer(source)):
            return False

        def fitting(table: pdu.Table) -> IuupBearer | None:
            return next((b for b in candidates if formats.carries(table, b.codec)), None)

        before = Former(self.bearer, self.link.format)
        self.link.receive(frame, lambda table: b.codec if (b := fitting(table)) else None, now)
        if starts:
            self.peer_payload_type = packet.payload_type
            session.remote = source  # for the answer alone
            self._send_frames(now)
            self._connect(now)
        if any(isinstance(event, Initialised) for event in self.link.events):
            assert self.link.format is not None
            self.order.restart(packet)  # Whatever was sent before it is in the old codec.
            if starts and (bearer := fitting(self.link.format.table)):
                self._initialised_by_peer(bearer, before, source, now)
        self._send_procedures(now)
        return True

    def _initialised_by_peer(
        self, bearer: IuupBearer, before: Former, source: Address, now: float
    ) -> None:
        if bearer is self.side.reserved:
            self.side.reserved, self.former = None, self.former or before
        elif bearer is not self.bearer:
            self.former = None
        elif self.ready:
            self.unasked_at = now
        self.bearer, self.peer = bearer, source
        self._connect(now)

    def _send_frames(self, now: float) -> None:
        session = self.side.audio
        for frame in self.link.outbox:
            session.send(self.payload_type, frame, session.next_position(now), 0, now)
        self.link.outbox.clear()

    def _send_procedures(self, now: float) -> None:
        """Sends what the link has to send, and acts on its events."""
        self._send_frames(now)
        while self.link.events:
            match event := self.link.events.pop(0):
                case Noted():
                    self.side.notify(event)
                case RatesBarred(rfcis):
                    meaning = self.link.meaning
                    allowed = [mode for mode in meaning.modes if meaning.rfcis[mode] not in rfcis]
                    self.side.limit_mode(allowed[-1], now)
                case InitialisationFailed(reason):
                    self._fail(reason)
                    self._settle(now)
                case Initialised(by_peer):
                    self.side.limit_mode(ALL_AMR_MODES[-1], now)
                    self._settle(now)
                    self._compare_rfcis(by_peer, now)

    def _compare_rfcis(self, by_peer: bool, now: float) -> None:
        other = self.side.other.termination
        if not isinstance(other, IuupTermination):
            return
        if self.bearer.interface == "nb":
            other.correct_rfcis(now)
        elif by_peer and other.bearer.interface == "nb":
            self.correct_rfcis(now)

    def ask_modes(self, modes: tuple[int, ...], now: float) -> None:
        if self.ready and isinstance(codec := self.bearer.codec, Amr):
            meaning = self.link.meaning
            top = highest_wanted(self._modes(codec), modes)
            above = [] if top is None else [mode for mode in meaning.modes if mode > top]
            self.link.bar(frozenset(meaning.rfcis[mode] for mode in above), now)
            self._send_frames(now)

    @property
    def idle(self) -> bool:
        waits = self.link.request or self.up_by is not None or self.waiting
        return not (self.order.held or waits)

    def is_plainly_transparent(self) -> bool:
        """Whether every packet is H.223, even one that starts like a control frame."""
        others = self.side.reserved or self.former or self.link.format
        return is_transparent(self.bearer) and not others

    def plain_codec_in(self) -> Amr | None:
        """The codec of the peer's sound, if its next packet can be taken as one frame."""
        codec = self.bearer.codec
        ready = self.flow.receives and self.link.accepted is None
        return codec if ready and isinstance(codec, Amr) else None

    def sends_plainly(self) -> bool:
        """Whether each frame is sent at once, as one packet."""
        return self.flow.sends and isinstance(self.bearer.codec, Amr)

    def tick(self, slot: int, now: float) -> None:
        if self.order.held:
            self.release_held(now)
        if self.link.request:
            self.link.tick(now)
            self._send_procedures(now)
        if self.up_by is not None and now >= self.up_by:
            self._fail("the peer sent no IuUP initialisation")
        if self.waiting:
            self._send_amr(*self.waiting.pop(0), now)
        if self.channel:
            self.tick_channel(self.channel, now)

    # Data.

    def receive(self, data: bytes, source: Address, now: float) -> None:
        """Control frames do not wait their turn: they have numbers and repeats of their own."""
        session, packet = self.side.audio, parse(data)
        if b"\xe0" <= packet.payload < b"\xf0" and self._receive_control(packet, source, now):
            packet.payload, in_order = b"", self.order.pass_over
        elif session.is_peer(source):
            in_order = self.order.put
        else:
            raise ProtocolError("not from the peer")
        session.count(packet, now)
        self.take_all(in_order(packet, now), now)

    def take(self, packet: Packet, now: float) -> None:
        link, codec = self.link, self.bearer.codec
        if not packet.payload:
            return
        if not self.ready:
            raise ProtocolError("IuUP data before initialisation")
        if self.channel and is_transparent(self.bearer):
            self._take_transparent(packet, now)
            return
        rfci, payload, good = pdu.decode_data(packet.payload)
        link.accepted = None
        if isinstance(codec, Amr):
            frame_type = link.meaning.types.get(rfci)
            if frame_type is None or not 0 <= len(payload) - amr.OCTETS[frame_type] <= MAX_SPARE:
                raise ProtocolError(f"IuUP frame does not fit RFCI {rfci}")
            if self.bearer.stream_mode.receives:
                frame = AmrFrame(frame_type, payload[: amr.OCTETS[frame_type]], good)
                self.side.other.play(frame, self.timeline.place(packet.timestamp, RATE, now), now)
        elif link.meaning.octets.get(rfci) != len(payload):
            raise ProtocolError(f"IuUP frame does not fit RFCI {rfci}")
        elif isinstance(codec, Multimedia):
            self.take_octets(payload, packet, now)
        elif self.bearer.stream_mode.receives:
            for pcm, timestamp in self.framer.put(codec.law, payload, packet.timestamp, RATE):
                self.side.other.play(pcm, self.timeline.place(timestamp, RATE, now), now)

    def _take_transparent(self, packet: Packet, now: float) -> None:
        if len(packet.payload) % PCM_OCTETS:  # No frame of AMR in support mode has such a size.
            raise ProtocolError("not an SDU of transparent mode")
        if self.link.format is not None:
            # The peer has left support mode, and must initialise it again (23.153 5.8.1).
            self.link.use(None)
            self.link.accepted = None
            self.side.host.changed = True
        self.take_octets(packet.payload, packet, now)

    @property
    def payload_type(self) -> int:
        """RANAP names no payload type, so on Iu we follow the RNC's."""
        if self.bearer.interface == "iu" and self.peer_payload_type is not None:
            return self.peer_payload_type
        return self.bearer.payload_type

    def send_sound(self, sound: Sound, slot: int, now: float) -> None:
        if self.channel:
            super().send_sound(sound, slot, now)
        elif not (self.ready and self.bearer.stream_mode.sends):
            pass
        elif isinstance(sound, AmrFrame):
            # An RNC takes one frame in 20 ms, so those of one long packet are spread over ticks.
            if now == self.arrival and len(self.waiting) < amr.MAX_FRAMES:
                self.waiting.append((sound, slot))
                return
            self.arrival = now
            while self.waiting:
                self._send_amr(*self.waiting.pop(0), now)
            self._send_amr(sound, slot, now)
        elif isinstance(sound, G711Frame):
            self._send_pcm(sound.data, slot, now)

    def _send_pcm(self, octets: bytes, slot: int, now: float) -> None:
        session, (rfci, size) = self.side.audio, self._pcm_flow
        position = max(slot * FRAME - 2 * len(self.unsent), session.end)
        octets = self.unsent + octets
        for at in range(0, len(octets) - size + 1, size):
            payload = self.link.encode(rfci, octets[at : at + size])
            session.send(self.payload_type, payload, position + 2 * at, 2 * size, now)
        self.unsent = octets[len(octets) - len(octets) % size :]

    def _send_amr(self, frame: AmrFrame, slot: int, now: float) -> None:
        rfci = self.link.meaning.rfcis.get(frame.type)
        if rfci is not None and frame.type != AMR_NO_DATA:
            session = self.side.audio
            payload = self.link.encode(rfci, frame.data, frame.good)
            session.send(self.payload_type, payload, max(slot * FRAME, session.end), FRAME, now)

    def send_packet(self, octets: bytes, duration: int, now: float) -> None:
        session = self.side.audio
        bare = is_transparent(self.bearer)
        payload = octets if bare else self.link.encode(self._pcm_flow[0], octets)
        session.send(self.payload_type, payload, session.next_position(now), duration, now)
