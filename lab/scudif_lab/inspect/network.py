"""From captured frames to UDP datagrams and TCP segments."""

import socket
import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import dpkt
from dpkt.ethernet import Ethernet
from dpkt.ip import IP
from dpkt.ip6 import IP6
from dpkt.tcp import TCP
from dpkt.udp import UDP

from scudif_lab.inspect.files import Frame
from scudif_media.settings import Address

MAX_FRAGMENTED = 256
MAX_FRAGMENTS = 128
FRAGMENT_LIFE = 30.0


def _raw_ip(data: bytes) -> IP | IP6:
    return IP6(data) if data[0] >> 4 == 6 else IP(data)


def _cooked(header: int, protocol: int) -> Callable[[bytes], Ethernet]:
    # As Ethernet, because dpkt follows VLAN tags only there.
    return lambda data: Ethernet(bytes(12) + data[protocol : protocol + 2] + data[header:])


_LINKS: dict[int, Callable[[bytes], dpkt.Packet]] = {
    0: lambda data: _raw_ip(data[4:]),  # BSD null
    1: Ethernet,
    12: _raw_ip,
    14: _raw_ip,
    101: _raw_ip,
    108: lambda data: _raw_ip(data[4:]),  # OpenBSD loopback
    113: _cooked(header=16, protocol=14),
    228: IP,
    229: IP6,
    276: _cooked(header=20, protocol=0),
}
_TRANSPORTS = {socket.IPPROTO_UDP: UDP, socket.IPPROTO_TCP: TCP}
# dpkt lets all of these out when a frame is broken.
_BROKEN = (dpkt.Error, struct.error, LookupError, AttributeError, ValueError, RecursionError)


@dataclass(frozen=True, slots=True)
class Packet:
    time: float
    source: Address
    destination: Address
    data: bytes
    tcp_sequence: int | None = None
    """None for UDP."""
    tcp_flags: int = 0


@dataclass
class _Fragments:
    started: float
    pieces: dict[int, bytes] = field(default_factory=dict)
    size: int | None = None

    def joined(self) -> bytes | None:
        whole = b""
        for offset, piece in sorted(self.pieces.items()):
            if offset > len(whole):
                return None
            whole += piece[len(whole) - offset :]
        return whole if len(whole) == self.size else None


class Network:
    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        """Frames that could not be read, by cause."""
        self._origin: float | None = None
        self._fragments: dict[tuple[bytes, bytes, int, int], _Fragments] = {}

    def receive(self, frame: Frame) -> Packet | None:
        """The frame's packet, if it completes one, timed from the first frame."""
        if self._origin is None:
            self._origin = frame.time
        if frame.link_type not in _LINKS:
            self.skipped[f"of link type {frame.link_type}, which is not read"] += 1
        elif not frame.whole:
            self.skipped["cut short by the snap length"] += 1
        else:
            try:
                return self._decode(frame, frame.time - self._origin)
            except _BROKEN:
                self.skipped["malformed"] += 1
        return None

    def _decode(self, frame: Frame, time: float) -> Packet | None:
        ip = _LINKS[frame.link_type](frame.data)
        while not isinstance(ip, IP | IP6):
            if not isinstance(ip, dpkt.Packet):
                return None
            ip = ip.data
        transport = self._transport(ip, time)
        if not isinstance(transport, UDP | TCP):
            return None
        family = socket.AF_INET if isinstance(ip, IP) else socket.AF_INET6
        source = socket.inet_ntop(family, ip.src), transport.sport
        destination = socket.inet_ntop(family, ip.dst), transport.dport
        if isinstance(transport, UDP):
            return Packet(time, source, destination, transport.data)
        return Packet(time, source, destination, transport.data, transport.seq, transport.flags)

    def _transport(self, ip: IP | IP6, time: float) -> object:
        if isinstance(ip, IP):
            identity, offset, more = ip.id, ip.offset * 8, ip.mf
        elif header := ip.extension_hdrs.get(socket.IPPROTO_FRAGMENT):
            identity, offset, more = header.id, header.frag_off * 8, header.m_flag
        else:
            return ip.data
        if not (offset or more) or ip.p not in _TRANSPORTS:
            return ip.data

        key = ip.src, ip.dst, ip.p, identity
        fragments = self._fragments.pop(key, None)
        if fragments is None or time - fragments.started > FRAGMENT_LIFE:
            fragments = _Fragments(time)
        fragments.pieces[offset] = piece = bytes(ip.data)
        if not more:
            fragments.size = offset + len(piece)
        if (whole := fragments.joined()) is not None:
            return _TRANSPORTS[ip.p](whole)
        if len(fragments.pieces) < MAX_FRAGMENTS:
            self._fragments[key] = fragments
        if len(self._fragments) > MAX_FRAGMENTED:
            del self._fragments[next(iter(self._fragments))]
        return None
