"""A simulated handset's USIM: its secrets, and what it remembers of the network."""

from dataclasses import dataclass, field

from scudif_gateway.mm import messages as mm
from scudif_gateway.mm.identities import Area, Identity, Kind
from scudif_lab.handset.milenage import Milenage, xor


@dataclass
class Usim:
    imsi: str
    k: bytes = field(default=bytes(16), repr=False)
    opc: bytes = field(default=bytes(16), repr=False)
    sqn: int = 0
    """The highest sequence number that it has accepted."""
    integrity_key: bytes | None = field(default=None, repr=False)
    tmsi: str | None = None
    area: Area | None = None
    """Where it is registered, if it is."""
    refusal: str | None = None
    """The network's last, as in `LOCATION UPDATING REJECT (#2)`."""

    @property
    def identity(self) -> Identity:
        return Identity(Kind.TMSI, self.tmsi) if self.tmsi else Identity(Kind.IMSI, self.imsi)

    def authenticate(self, rand: bytes, autn: bytes) -> bytes:
        """Gives AUTHENTICATION RESPONSE or FAILURE (33.102 6.3.3)."""
        functions = Milenage(self.k, self.opc, rand)
        sqn, amf, mac = xor(autn[:6], functions.ak), autn[6:8], autn[8:]
        if mac != functions.mac(sqn, amf):
            return mm.authentication_failure(None)
        if int.from_bytes(sqn) <= self.sqn:
            ours = self.sqn.to_bytes(6)
            concealed = xor(ours, functions.resynchronisation_ak)
            return mm.authentication_failure(concealed + functions.resynchronisation_mac(ours))
        self.sqn, self.integrity_key = int.from_bytes(sqn), functions.ik
        return mm.authentication_response(functions.res)
