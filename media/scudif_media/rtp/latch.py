"""Symmetric RTP (RFC 4961): a peer behind NAT is wherever its media comes from."""

from dataclasses import dataclass

from scudif_media.settings import Address

LINGER = 1.0
"""After signalling has moved the peer, what still comes from its old place means nothing."""


@dataclass
class Latch:
    """The first sender keeps the stream, unless one comes that is nearer to what was signalled."""

    signalled: Address
    payload_type: int
    """What the first packet must carry."""
    rtp: Address | None = None
    rtcp: Address | None = None
    former: Address | None = None
    former_until: float = 0.0

    def move(self, signalled: Address, now: float) -> None:
        if signalled != self.signalled:
            self.former, self.former_until = self.rtp, now + LINGER
            self.signalled, self.rtp, self.rtcp = signalled, None, None

    def may_take(self, source: Address, now: float) -> bool:
        if self.rtp is not None:
            return self._nearness(source) > self._nearness(self.rtp)
        return source != self.former or source == self.signalled or now >= self.former_until

    def _nearness(self, source: Address) -> int:
        return (source[0] == self.signalled[0]) + (source == self.signalled)
