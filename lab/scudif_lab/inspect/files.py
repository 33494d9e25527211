"""Opening a file, gzipped or not, and reading the frames of a pcap or pcapng capture.

dpkt decodes the records. Its own readers are not used: they know one interface, and do not say
where a file was cut.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Literal

from dpkt import UnpackError, pcap, pcapng

from scudif_media.errors import ProtocolError, UsageError

Format = Literal["pcap", "pcapng", "dump"]

MAX_RECORD = 16 << 20
MAX_INTERFACES = 1 << 16
_SECTION = b"\x0a\x0d\x0d\x0a"
_LITTLE_ENDIAN = (pcap.PMUDPCT_MAGIC, pcap.PMUDPCT_MAGIC_NANO, pcap.PACPDOM_MAGIC)
_NANOSECONDS = (pcap.TCPDUMP_MAGIC_NANO, pcap.PMUDPCT_MAGIC_NANO)
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_BLOCKS = {
    (pcapng.PCAPNG_BT_IDB, ">"): pcapng.InterfaceDescriptionBlock,
    (pcapng.PCAPNG_BT_IDB, "<"): pcapng.InterfaceDescriptionBlockLE,
    (pcapng.PCAPNG_BT_EPB, ">"): pcapng.EnhancedPacketBlock,
    (pcapng.PCAPNG_BT_EPB, "<"): pcapng.EnhancedPacketBlockLE,
    (pcapng.PCAPNG_BT_PB, ">"): pcapng.PacketBlock,
    (pcapng.PCAPNG_BT_PB, "<"): pcapng.PacketBlockLE,
}


class Unreadable(ProtocolError):
    """The file cannot be read beyond this offset, counted after any decompression."""

    def __init__(self, offset: int, cause: str) -> None:
        super().__init__(f"offset {offset}: {cause}")


@dataclass(frozen=True, slots=True)
class Frame:
    time: float
    link_type: int
    data: bytes
    whole: bool
    """False if the capture's snap length cut it."""


class Source:
    """A file's octets, read once from the start, so a pipe will do."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._file = file
        self._ahead = bytearray()
        self._fault: str | None = None
        self.offset = 0

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and self._fault is None:
            try:
                # read1 hands over all that precedes a fault, where read would drop it.
                if not (more := self._file.read1(1 << 16)):
                    break
                self._ahead += more
            except EOFError:
                self._fault = "the gzip stream is cut off"
            except (gzip.BadGzipFile, zlib.error) as error:
                self._fault = f"the gzip stream is damaged ({error})"
            except OSError as error:
                self._fault = error.strerror or str(error)
        return bytes(self._ahead[:size])

    def read(self, size: int) -> bytes:
        """Up to `size` octets; none at a clean end."""
        data = self.peek(size)
        if not data and size and self._fault:
            raise Unreadable(self.offset, self._fault)
        del self._ahead[:size]
        self.offset += len(data)
        return data

    def take(self, size: int, what: str) -> bytes:
        if size > MAX_RECORD:
            raise Unreadable(self.offset, f"{what} claims {size} octets")
        if len(self.peek(size)) < size:
            raise Unreadable(self.offset, self._fault or f"the file is cut off in {what}")
        return self.read(size)

    def at_end(self) -> bool:
        return not self.peek(1) and self._fault is None

    @property
    def format(self) -> Format:
        magic = self.peek(4)
        if magic == _SECTION:
            return "pcapng"
        return "pcap" if int.from_bytes(magic) in pcap.MAGIC_TO_PKT_HDR else "dump"


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    try:
        file = path.open("rb")
        gzipped = file.peek(3).startswith(b"\x1f\x8b\x08")
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    with file:
        yield Source(gzip.GzipFile(fileobj=file) if gzipped else file)


def pcap_frames(source: Source) -> Iterator[Frame]:
    head = source.take(pcap.FileHdr.__hdr_len__, "the file header")
    magic = int.from_bytes(head[:4])
    header = (pcap.LEFileHdr if magic in _LITTLE_ENDIAN else pcap.FileHdr)(head)
    link_type = header.linktype & 0xFFFF  # The upper bits describe a frame check sequence.
    tick = 1e-9 if magic in _NANOSECONDS else 1e-6
    record_header = pcap.MAGIC_TO_PKT_HDR[magic]
    while not source.at_end():
        record = record_header(source.take(record_header.__hdr_len__, "a packet header"))
        data = source.take(record.caplen, "a packet")
        time = record.tv_sec + record.tv_usec * tick
        yield Frame(time, link_type, data, record.caplen >= record.len)


@dataclass
class _Interface:
    link_type: int
    tick: float = 1e-6
    epoch: int = 0


def _interface(block: pcapng.InterfaceDescriptionBlock, order: str) -> _Interface:
    interface = _Interface(block.linktype)
    for option in block.opts:
        if option.code == pcapng.PCAPNG_OPT_IF_TSRESOL:
            (power,) = struct.unpack("B", option.data)
            interface.tick = (2.0 if power & 0x80 else 10.0) ** -(power & 0x7F)
        elif option.code == pcapng.PCAPNG_OPT_IF_TSOFFSET:
            (interface.epoch,) = struct.unpack(order + "q", option.data)
    return interface


def pcapng_frames(source: Source) -> Iterator[Frame]:
    order = "<"
    interfaces: list[_Interface] = []
    time = 0.0
    while not source.at_end():
        offset = source.offset
        head = source.peek(12).ljust(12, b"\0")
        if head.startswith(_SECTION):
            order, interfaces = _BYTE_ORDERS.get(head[8:], order), []
        kind, size = struct.unpack_from(order + "II", head)
        raw = source.take(max(size, 12), "a block")
        if size < 12 or raw[-4:] != head[4:8]:
            raise Unreadable(offset, "a block's two lengths differ")
        try:
            if kind == pcapng.PCAPNG_BT_IDB and len(interfaces) < MAX_INTERFACES:
                interfaces.append(_interface(_BLOCKS[kind, order](raw), order))
            elif kind in (pcapng.PCAPNG_BT_EPB, pcapng.PCAPNG_BT_PB):
                block = _BLOCKS[kind, order](raw)
                interface = interfaces[block.iface_id]
                time = interface.epoch + (block.ts_high << 32 | block.ts_low) * interface.tick
                whole = block.caplen >= block.pkt_len
                yield Frame(time, interface.link_type, block.pkt_data, whole)
            elif kind == pcapng.PCAPNG_BT_SPB:  # It has no time of its own.
                (length,) = struct.unpack_from(order + "I", raw, 8)
                data = raw[12:-4][:length]
                yield Frame(time, interfaces[0].link_type, data, len(data) == length)
        except IndexError:
            raise Unreadable(offset, "a packet names an unknown interface") from None
        except (UnpackError, struct.error, UnicodeError):
            raise Unreadable(offset, "a block is malformed") from None
