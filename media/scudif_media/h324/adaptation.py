"""H.223's adaptation layers: a sequence number and a CRC around each SDU."""

from dataclasses import dataclass

from scudif_media.h324.codes import crc8, crc16, ends_in_crc16

_AL3_INFORMATION = 1
"""The lowest bit of AL3's control field. Without it, the PDU is about retransmission."""

_OCTETS = [bytes((value,)) for value in range(256)]


@dataclass(frozen=True, slots=True)
class Layer:
    """AL1 adds nothing, AL2 a CRC-8, and AL3 a CRC-16."""

    number: int
    header: int = 0
    """The octets before the SDU: AL2's sequence number, or AL3's control field."""

    def __str__(self) -> str:
        return f"AL{self.number}" + (" with sequence numbers" if self.header else "")

    @property
    def overhead(self) -> int:
        return self.header + self.number - 1

    @property
    def modulus(self) -> int:
        """Where the sequence number wraps: 1 if there is none."""
        return 1 << (8 * self.header - (self.number == 3)) if self.header else 1

    def wrap(self, sdu: bytes, sequence: int) -> bytes:
        if self.number == 2:
            pdu = _OCTETS[sequence] + sdu if self.header else sdu
            return pdu + _OCTETS[crc8(pdu)]
        if self.number == 1:
            return sdu
        high, low = divmod(sequence, 256) if self.header == 2 else (sequence, 0)
        pdu = bytes((high << 1 | _AL3_INFORMATION, low))[: self.header] + sdu
        return pdu + crc16(pdu)

    def unwrap(self, pdu: bytes) -> tuple[bytes, int | None, bool]:
        """The SDU, its sequence number, and whether the CRC holds.

        The number is 0 where there are none, and None for AL3's supervisory PDUs.
        """
        header = self.header
        if self.number == 2:
            return pdu[header:-1], pdu[0] if header else 0, len(pdu) > header and not crc8(pdu)
        if self.number == 1:
            return pdu, 0, True
        sdu = pdu[header:-2]
        sound = len(pdu) >= header + 2 and ends_in_crc16(pdu)
        if not (sound and header):
            return sdu, 0, sound
        if not pdu[0] & _AL3_INFORMATION:
            return sdu, None, True
        return sdu, int.from_bytes(bytes((pdu[0] >> 1,)) + pdu[1:header]), True
