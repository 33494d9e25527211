"""SRTP and SRTCP (RFC 3711) by libsrtp, with the counters that another process needs to go on.

libsrtp's counters can be neither read nor set through pylibsrtp. They are therefore followed
here, and a new libsrtp session is wound forward by packets that are never sent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pylibsrtp
from pylibsrtp import Policy

from scudif_media.errors import ProtocolError
from scudif_media.rtp.packet import HEADER, PLAIN

_PROFILES = {
    "AES_CM_128_HMAC_SHA1_80": Policy.SRTP_PROFILE_AES128_CM_SHA1_80,
    "AES_CM_128_HMAC_SHA1_32": Policy.SRTP_PROFILE_AES128_CM_SHA1_32,
}

SAVE_PACKETS = 8192
SAVE_REPORTS = 128
"""After so many, the counters are to be saved. A restored sender skips twice as many, since an
index that is used twice gives the plain text away."""

MAX_SOURCES = 32
"""libsrtp keeps a stream for every SSRC. After so many changes we start it afresh."""

_STRIDE = 0x4000


def _session(suite: str, key: bytes, ssrc_type: int) -> pylibsrtp.Session:
    policy = Policy(key, ssrc_type, srtp_profile=_PROFILES[suite])
    return pylibsrtp.Session(policy)


def _leading_to(index: int, ssrc: int) -> list[bytes]:
    """Empty packets that bring the roll-over counter up to an index."""
    indexes = range(index % _STRIDE, index + 1, _STRIDE)
    return [HEADER.pack(PLAIN, 0, each & 0xFFFF, 0, ssrc) for each in indexes]


def _extend(index: int | None, packet: bytes) -> int:
    """The highest index so far, with this packet's (RFC 3711 3.3.1)."""
    sequence = int.from_bytes(packet[2:4])
    if index is None:
        return sequence
    step = sequence - index & 0xFFFF
    return index + step if step < 0x8000 else index


def _apply(transform: Callable[[bytes], bytes], packet: bytes) -> bytes:
    try:
        return transform(packet)
    except (pylibsrtp.Error, ValueError) as error:
        raise ProtocolError(f"SRTP: {error}") from None


@dataclass
class Protector:
    suite: str
    key: bytes
    ssrc: int
    index: int | None = None
    reports: int = 0
    saved: tuple[int, int] = (0, 0)

    @cached_property
    def _library(self) -> pylibsrtp.Session:
        session = _session(self.suite, self.key, Policy.SSRC_ANY_OUTBOUND)
        for packet in [] if self.index is None else _leading_to(self.index, self.ssrc):
            session.protect(packet)
        for _ in range(self.reports):
            session.protect_rtcp(b"\x80\xc9\x00\x01" + self.ssrc.to_bytes(4))
        return session

    def rtp(self, packet: bytes) -> bytes:
        protected = _apply(self._library.protect, packet)
        self.index = _extend(self.index, packet)
        return protected

    def rtcp(self, packet: bytes) -> bytes:
        protected = _apply(self._library.protect_rtcp, packet)
        self.reports += 1
        return protected

    def save_due(self) -> bool:
        """True once, when the counters have moved far since they were last due."""
        index, reports = self.saved
        if (self.index or 0) - index < SAVE_PACKETS and self.reports - reports < SAVE_REPORTS:
            return False
        self.saved = self.index or 0, self.reports
        return True

    def resume(self, sequence: int) -> int:
        """Takes the sequence number that was saved as the next, and gives the one to go on with."""
        last = (
            sequence - 1 if self.index is None else self.index + (sequence - 1 - self.index) % 2**16
        )
        self.index = last + 2 * SAVE_PACKETS
        self.reports += 2 * SAVE_REPORTS
        return self.index + 1 & 0xFFFF


@dataclass
class Verifier:
    suite: str
    key: bytes
    ssrc: int = 0
    index: int | None = None
    saved: int | None = None
    sources: int = 0
    reporter: int = 0
    """The last SSRC that sent only RTCP."""

    @cached_property
    def _library(self) -> pylibsrtp.Session:
        session = _session(self.suite, self.key, Policy.SSRC_ANY_INBOUND)
        if self.index is not None:
            stand_in = _session(self.suite, self.key, Policy.SSRC_ANY_OUTBOUND)
            for packet in _leading_to(self.index, self.ssrc):
                session.unprotect(stand_in.protect(packet))
        return session

    def rtp(self, protected: bytes) -> bytes:
        packet = _apply(self._library.unprotect, protected)
        if (ssrc := int.from_bytes(packet[8:12])) != self.ssrc:
            self.ssrc, self.index, self.saved = ssrc, None, None
            self._count_source()
        self.index = _extend(self.index, packet)
        return packet

    def rtcp(self, protected: bytes) -> bytes:
        packet = _apply(self._library.unprotect_rtcp, protected)
        if (ssrc := int.from_bytes(packet[4:8])) not in (self.ssrc, self.reporter):
            self.reporter = ssrc
            self._count_source()
        return packet

    def _count_source(self) -> None:
        self.sources += 1
        if self.sources % MAX_SOURCES == 0:
            del self._library

    def save_due(self) -> bool:
        if self.index is None or (
            self.saved is not None and self.index - self.saved < SAVE_PACKETS
        ):
            return False
        self.saved = self.index
        return True
