"""Milenage (35.206): the functions f1 to f5* of UMTS authentication, on AES-128."""

from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

_ROTATIONS = {1: 8, 2: 0, 3: 4, 4: 8, 5: 12}
"""r1 to r5, in octets."""
_CONSTANTS = {1: 0, 2: 1, 3: 2, 4: 4, 5: 8}
"""c1 to c5."""


def xor(first: bytes, second: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(first, second, strict=True))


@dataclass(frozen=True, repr=False)
class Milenage:
    """The functions of one key and one challenge."""

    k: bytes
    opc: bytes
    rand: bytes

    def mac(self, sqn: bytes, amf: bytes) -> bytes:
        """f1."""
        return self._out_1(sqn, amf)[:8]

    def resynchronisation_mac(self, sqn: bytes) -> bytes:
        """f1*, for which AMF is zero (33.102 6.3.3)."""
        return self._out_1(sqn, bytes(2))[8:]

    @property
    def res(self) -> bytes:
        """f2."""
        return self._out(2)[8:]

    @property
    def ck(self) -> bytes:
        """f3."""
        return self._out(3)

    @property
    def ik(self) -> bytes:
        """f4."""
        return self._out(4)

    @property
    def ak(self) -> bytes:
        """f5."""
        return self._out(2)[:6]

    @property
    def resynchronisation_ak(self) -> bytes:
        """f5*."""
        return self._out(5)[:6]

    @property
    def _temp(self) -> bytes:
        return self._encrypt(xor(self.rand, self.opc))

    def _out_1(self, sqn: bytes, amf: bytes) -> bytes:
        block = xor(self._temp, self._mix(2 * (sqn + amf), 1))
        return xor(self._encrypt(block), self.opc)

    def _out(self, number: int) -> bytes:
        return xor(self._encrypt(self._mix(self._temp, number)), self.opc)

    def _mix(self, block: bytes, number: int) -> bytes:
        block, by = xor(block, self.opc), _ROTATIONS[number]
        return xor(block[by:] + block[:by], _CONSTANTS[number].to_bytes(16))

    def _encrypt(self, block: bytes) -> bytes:
        return Cipher(algorithms.AES(self.k), modes.ECB()).encryptor().update(block)
