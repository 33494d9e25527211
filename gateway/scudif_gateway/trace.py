"""Writes traffic as pcapng that tshark and Wireshark decode with no options.

Each message gets IP and transport headers made for it. Wireshark has no dissector for M3UA over
TCP, so M3UA is always written in SCTP, between the same addresses and ports.
"""

import ipaddress
from collections import OrderedDict
from typing import BinaryIO, Literal, NamedTuple

import dpkt

from scudif_media.settings import Address

Framing = Literal["udp", "tcp", "sctp"]

_M3UA_PPID = 3
_LINKTYPE_RAW = 101
_MAX_FLOWS = 4096
_MAX_SEGMENT = 65000


class Frame(NamedTuple):
    """What `Trace.write` takes."""

    time: float
    framing: Framing
    source: Address
    destination: Address
    data: bytes


def framing(protocol: str, transport: str) -> Framing:
    if protocol == "m3ua":
        return "sctp"
    return "udp" if transport == "udp" else "tcp"


class Trace:
    def __init__(self, file: BinaryIO) -> None:
        self._writer = dpkt.pcapng.Writer(file, snaplen=0x40000, linktype=_LINKTYPE_RAW)
        self._sequences: OrderedDict[tuple[Address, Address], int] = OrderedDict()

    def write(
        self, time: float, framing: Framing, source: Address, destination: Address, data: bytes
    ) -> None:
        data = data[:_MAX_SEGMENT]
        ports = {"sport": source[1], "dport": destination[1]}
        match framing:
            case "udp":
                protocol = dpkt.ip.IP_PROTO_UDP
                segment = dpkt.udp.UDP(**ports, ulen=8 + len(data), data=data)
            case "tcp":
                protocol = dpkt.ip.IP_PROTO_TCP
                segment = dpkt.tcp.TCP(
                    **ports,
                    seq=self._advance((source, destination), len(data)),
                    ack=self._advance((destination, source), 0),
                    flags=dpkt.tcp.TH_ACK | dpkt.tcp.TH_PUSH,
                    data=data,
                )
            case "sctp":
                protocol = dpkt.ip.IP_PROTO_SCTP
                segment = dpkt.sctp.SCTP(**ports, vtag=1)
                segment.chunks = [_data_chunk(self._advance((source, destination), 1), data)]
        self._writer.writepkt(_ip_packet(source[0], destination[0], protocol, segment), time)

    def _advance(self, flow: tuple[Address, Address], by: int) -> int:
        sequence = self._sequences.pop(flow, 1)
        self._sequences[flow] = (sequence + by) & 0xFFFFFFFF
        if len(self._sequences) > _MAX_FLOWS:
            self._sequences.popitem(last=False)
        return sequence


def _data_chunk(tsn: int, data: bytes) -> bytes:
    """An unordered, unfragmented DATA chunk on stream 1 (RFC 9260 3.3.1)."""
    header = b"\x00\x07" + (16 + len(data)).to_bytes(2) + tsn.to_bytes(4) + b"\x00\x01\x00\x00"
    return header + _M3UA_PPID.to_bytes(4) + data + bytes(-len(data) % 4)


def _ip_packet(source: str, destination: str, protocol: int, segment: dpkt.Packet) -> bytes:
    src, dst = (ipaddress.ip_address(host).packed for host in (source, destination))
    if len(src) == len(dst) == 4:
        return bytes(dpkt.ip.IP(src=src, dst=dst, p=protocol, data=segment))
    src, dst = (bytes(10) + b"\xff\xff" + host if len(host) == 4 else host for host in (src, dst))
    packet = dpkt.ip6.IP6(src=src, dst=dst, nxt=protocol, hlim=64, plen=len(segment), data=segment)
    return bytes(packet)
