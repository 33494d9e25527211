"""Sorting a capture's packets into flows, and handing each flow's octets to its bearers."""

from collections import OrderedDict
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from dpkt.tcp import TH_ACK, TH_SYN

from scudif_lab.inspect import iax2
from scudif_lab.inspect.calls import Bearer, Calls
from scudif_lab.inspect.flow import Flow, Key
from scudif_lab.inspect.iax2 import IaxFlow
from scudif_lab.inspect.network import Packet
from scudif_lab.inspect.order import Chunk
from scudif_lab.inspect.rtp import RtpFlow, is_rtp
from scudif_lab.inspect.tcp import TcpFlow

MAX_FLOWS = 8192
IDLE = 120.0
"""Seconds of silence after which a flow is over."""

F = TypeVar("F", bound=Flow)


class Capture:
    def __init__(self, prefix: Path | None) -> None:
        self._flows: OrderedDict[Key, Flow] = OrderedDict()
        """The longest silent comes first."""
        self._bearers: dict[Key, dict[int | None, Bearer]] = {}
        """By payload type, so that DTMF and comfort noise stay out of the multiplex."""
        self.calls = Calls(prefix, is_heard=self._bearers.__contains__)

    def receive(self, packet: Packet) -> None:
        if packet.tcp_sequence is not None:
            self._tcp(packet, packet.tcp_sequence)
        elif not (is_rtp(packet.data) and self._rtp(packet)):
            self._iax2(packet)
        while self._flows:
            oldest = next(iter(self._flows.values()))
            if len(self._flows) <= MAX_FLOWS and packet.time - oldest.last_heard < IDLE:
                break
            self._close(oldest.key)

    def close(self) -> None:
        for flow in self._flows.values():
            self._deliver(flow, flow.flush())
        for key in list(self._flows):
            self._close(key)

    def _rtp(self, packet: Packet) -> bool:
        """IAX2's full frames look like RTP, until a second packet shows a running sequence."""
        key = Key(RtpFlow.transport, packet.source, packet.destination)
        flow = self._flow(key, RtpFlow, packet.time)
        chunks = flow.receive(packet.data, packet.time)
        self._deliver(flow, chunks or ())
        return chunks is not None

    def _iax2(self, packet: Packet) -> None:
        for frame in iax2.parse(packet.data):
            key = Key(IaxFlow.transport, packet.source, packet.destination, frame.call_number)
            if frame.opens:
                self._close(key)
            flow = self._flow(key, IaxFlow, packet.time)
            self._deliver(flow, flow.receive(frame, packet.time))

    def _tcp(self, packet: Packet, sequence: int) -> None:
        key = Key(TcpFlow.transport, packet.source, packet.destination)
        if packet.tcp_flags & TH_SYN:
            sequence += 1
            flow = self._flow(key, TcpFlow, packet.time)
            if flow.first_sequence != sequence:
                answers = bool(packet.tcp_flags & TH_ACK)
                if flow.counters and flow.partner and not answers:  # The ports are used again.
                    self._close(flow.partner)
                self._close(key)
                self._flow(key, TcpFlow, packet.time).open(sequence, answers)
        if packet.data:
            flow = self._flow(key, TcpFlow, packet.time)
            self._deliver(flow, flow.receive(sequence, packet.data, packet.time))

    def _flow(self, key: Key, kind: type[F], time: float) -> F:
        flow = self._flows.get(key)
        if not isinstance(flow, kind):
            flow = self._flows[key] = kind(key)
        self._flows.move_to_end(key)
        flow.last_heard = time
        return flow

    def _deliver(self, flow: Flow, chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            bearers = self._bearers.setdefault(flow.key, {})
            if chunk.payload_type not in bearers:
                bearers[chunk.payload_type] = Bearer(self.calls, flow)
            bearers[chunk.payload_type].feed(chunk)

    def _close(self, key: Key) -> None:
        if flow := self._flows.pop(key, None):
            self._deliver(flow, flow.flush())
            for bearer in self._bearers.pop(key, {}).values():
                bearer.close()
