"""Writes captures for the tests, with nothing of the reader's and nothing of dpkt's."""

import ipaddress
import struct
from itertools import cycle
from typing import NamedTuple

from scudif_lab.inspect.reading import Reading

A, B = ("192.0.2.1", 30000), ("192.0.2.2", 40000)
EPOCH = 1_200_000_000
SYN, ACK = 0x02, 0x10


class Sent(NamedTuple):
    time: float
    source: tuple
    destination: tuple
    data: bytes
    sequence: int | None = None
    flags: int = ACK


def cut(octets, sizes=(160,)):
    """Each piece, and its offset."""
    at = 0
    for size in cycle(sizes):
        if at >= len(octets):
            return
        yield at, octets[at : at + size]
        at += size


def rtp(payloads, source=A, destination=B, *, start=0.0, pt=97, first=65500, ssrc=0x01020304):
    return [
        Sent(
            start + at / 8000,
            source,
            destination,
            struct.pack("!BBHII", 0x80, pt, (first + count) & 0xFFFF, at, ssrc) + payload,
        )
        for count, (at, payload) in enumerate(payloads)
    ]


def tcp(octets, source=A, destination=B, *, start=0.0, first=2**32 - 9000, sizes=(160,)):
    return [
        Sent(start + at / 8000, source, destination, piece, (first + at) % 2**32)
        for at, piece in cut(octets, sizes)
    ]


def iax_full(call, peer, timestamp, kind, subclass, data=b"", *, count=0, resent=False):
    head = (0x8000 | call, resent << 15 | peer, timestamp, count, 0, kind, subclass)
    return struct.pack("!HHIBBBB", *head) + data


def iax_voice(octets, source, destination, call, peer, *, start=0.0, first=40):
    """A full frame comes first and when the short timestamp wraps (RFC 5456 8.1.2)."""
    sent = []
    for at, piece in cut(octets):
        timestamp = first + at // 8
        if not at or timestamp & 0xFFFF < 20:
            data = iax_full(call, peer, timestamp, 2, 8, piece, count=1 + bool(at))
        else:
            data = struct.pack("!HH", call, timestamp & 0xFFFF) + piece
        sent.append(Sent(start + at / 8000, source, destination, data))
    return sent


def iax_call(caller, callee, numbers=(1, 2), *, start=0.0, first=40):
    a, b = (A[0], 4569), (B[0], 4569)
    ours, theirs = numbers
    data_call_format = b"\xff\x04\x00\x00\x00\x02"  # H.223
    alaw = b"\x09\x04\x00\x00\x00\x08"
    return [
        Sent(start, a, b, iax_full(ours, 0, 1, 6, 1, alaw + data_call_format)),
        Sent(start + 0.01, b, a, iax_full(theirs, ours, 1, 6, 7, alaw)),
        *iax_voice(callee, b, a, theirs, ours, start=start + 0.04, first=first),
        *iax_voice(caller, a, b, ours, theirs, start=start + 0.04, first=first),
    ]


def iax_trunk(streams, *, timed):
    """The voice of several calls, by call number, in meta trunk frames."""
    sent = []
    for at in range(0, max(map(len, streams.values())), 160):
        data = struct.pack("!HBBI", 0, 1, timed, at // 8)
        for call, octets in streams.items():
            if piece := octets[at : at + 160]:
                head = (len(piece), call, at // 8) if timed else (call, len(piece))
                data += struct.pack(f"!{len(head)}H", *head) + piece
        sent.append(Sent(at / 8000, (A[0], 4569), (B[0], 4569), data))
    return sent


def ip_packets(sent, identity=0, mtu=65000):
    ports = sent.source[1], sent.destination[1]
    if sent.sequence is None:
        protocol, body = 17, struct.pack("!4H", *ports, 8 + len(sent.data), 0)
    else:
        head = (*ports, sent.sequence, 0, 0x50, sent.flags, 0xFFFF, 0, 0)
        protocol, body = 6, struct.pack("!HHIIBBHHH", *head)
    body += sent.data
    hosts = b"".join(ipaddress.ip_address(end[0]).packed for end in (sent.source, sent.destination))
    for at, piece in cut(body, (mtu,)):
        more = at + len(piece) < len(body)
        if len(hosts) == 8:
            head = (0x45, 0, 20 + len(piece), identity, more << 13 | at // 8, 64, protocol, 0)
            yield struct.pack("!BBHHHBBH", *head) + hosts + piece
        elif at or more:
            fragment = struct.pack("!BxHI", protocol, at | more, identity)
            yield struct.pack("!IHBB", 6 << 28, 8 + len(piece), 44, 64) + hosts + fragment + piece
        else:
            yield struct.pack("!IHBB", 6 << 28, len(piece), protocol, 64) + hosts + piece


def _ethertype(ip):
    return b"\x08\x00" if ip[0] >> 4 == 4 else b"\x86\xdd"


LINKS = {
    "ethernet": (1, lambda ip: (bytes(12) + _ethertype(ip) + ip).ljust(60, b"\0")),
    "vlan": (1, lambda ip: bytes(12) + b"\x88\xa8\0\1\x81\0\0\2" + _ethertype(ip) + ip),
    "cooked": (113, lambda ip: bytes(14) + _ethertype(ip) + ip),
    "cooked-vlan": (113, lambda ip: bytes(14) + b"\x81\0\0\2" + _ethertype(ip) + ip),
    "cooked2": (276, lambda ip: _ethertype(ip) + bytes(18) + ip),
    "raw": (101, lambda ip: ip),
    "null": (0, lambda ip: (b"\2\0\0\0" if ip[0] >> 4 == 4 else b"\x1e\0\0\0") + ip),
    "loop": (108, lambda ip: (b"\0\0\0\2" if ip[0] >> 4 == 4 else b"\0\0\0\x18") + ip),
}


def _in_order(sent, mtu):
    for count, packet in enumerate(sorted(sent, key=lambda packet: packet.time)):
        for ip in reversed(list(ip_packets(packet, count & 0xFFFF, mtu))):
            yield EPOCH + packet.time, ip


def pcap(sent, *, link="ethernet", order="<", nano=False, mtu=65000, snap=65535):
    link_type, wrap = LINKS[link]
    magic, scale = (0xA1B23C4D, 1e9) if nano else (0xA1B2C3D4, 1e6)
    records = [struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, snap, link_type)]
    for time, ip in _in_order(sent, mtu):
        frame = wrap(ip)
        head = (int(time), int(time % 1 * scale), len(frame[:snap]), len(frame))
        records.append(struct.pack(order + "4I", *head) + frame[:snap])
    return b"".join(records)


def pcapng(sent, *, order="<", mtu=65000):
    """Packets take turns on one interface of each link type, and of two clock rates."""

    def block(kind, body):
        size = struct.pack(order + "I", 12 + len(body) + -len(body) % 4)
        return struct.pack(order + "I", kind) + size + body + bytes(-len(body) % 4) + size

    blocks = [block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
    interfaces = list(enumerate(zip(LINKS.values(), cycle((6, 9)))))
    for _, ((link_type, _), digits) in interfaces:
        blocks.append(block(1, struct.pack(order + "HHIHHB3xI", link_type, 0, 0, 9, 1, digits, 0)))
    for (time, ip), (index, ((_, wrap), digits)) in zip(_in_order(sent, mtu), cycle(interfaces)):
        frame = wrap(ip)
        head = (index, *divmod(int(time * 10**digits), 2**32), len(frame), len(frame))
        blocks.append(block(6, struct.pack(order + "5I", *head) + frame))
    return b"".join(blocks)


class Result(NamedTuple):
    calls: list
    files: dict
    warnings: list


def read(folder, content, name="x.pcap"):
    """The calls in a file, and what was extracted, by name."""
    (folder / name).write_bytes(content)
    reading = Reading(folder / name, folder / "out")
    calls = list(reading.calls())
    files = {path.name: path.read_bytes() for path in folder.glob("out/*")}
    return Result(calls, files, reading.warnings)


class Recorded:
    """A real call's two directions, and the media that each must give."""

    def __init__(self, data, name):
        self._folder, self._name = data / "h223/handsets", name
        self.caller = (self._folder / f"{name}_caller.bin").read_bytes()
        self.callee = (self._folder / f"{name}_callee.bin").read_bytes()

    def files(self, call=1, **sides):
        return {
            f"x.call{call}.{side}.{path.name.split('.', 1)[1]}": path.read_bytes()
            for side, role in (sides or {"a": "caller", "b": "callee"}).items()
            for path in self._folder.glob(f"{self._name}_{role}.lc*")
        }
