"""A simulated handset's mobility management (24.008 4), and its RNC's security mode."""

from abc import abstractmethod
from dataclasses import dataclass

from scudif_gateway.causes import Cause
from scudif_gateway.iu import ranap
from scudif_gateway.iu.ranap import RanapCause
from scudif_gateway.mm import messages as mm
from scudif_gateway.mm.identities import Area, Identity, Kind
from scudif_gateway.mm.messages import Type
from scudif_gateway.ss7.connection import Peer
from scudif_lab.handset.radio import RadioLeg
from scudif_lab.handset.usim import Usim

OPENING = "opening"
T_OPENING = 15.0
"""T3230: how long the network may take over a new connection, from its last message."""

_NO_AREA = 0xFFFE
"""The code of a location area that has been deleted (23.003 4.1)."""
_EQUIPMENT = {Kind.IMEI: "001000000000010", Kind.IMEISV: "0010000000000101"}
"""A test type allocation code."""


@dataclass(kw_only=True)
class MobileLeg(RadioLeg):
    """A location update or a detach is a leg that never has a call."""

    requesting: bool = False
    """CM SERVICE REQUEST has not been answered."""

    @abstractmethod
    def on_service_accepted(self, now: float) -> None: ...

    @property
    def usim(self) -> Usim:
        return self.stack.usims.get(self.imsi) or Usim(self.imsi)

    def request_service(self, now: float) -> None:
        self.requesting = True
        self._open(self.stack.msc, mm.service_request(self.usim.identity), now)

    def answer_paging(self, peer: Peer, now: float) -> None:
        self._open(peer, mm.paging_response(self.usim.identity), now)

    def update_location(self, updating: mm.Updating, now: float) -> None:
        old_area = self.usim.area or Area(self.stack.rnc.area.network, _NO_AREA)
        self._open(self.stack.msc, mm.updating_request(self.usim.identity, old_area, updating), now)

    def detach(self, now: float) -> None:
        self._open(self.stack.msc, mm.detach_indication(self.usim.identity), now)

    def _open(self, peer: Peer, request: bytes, now: float) -> None:
        self.note("24.008", mm.name_of(request), sent=True)
        self.stack.open(self, peer, request, now)
        self.sequence = int(request[0] == mm.PROTOCOL)  # PAGING RESPONSE is not numbered
        self.waits[OPENING] = now + T_OPENING

    def on_mm(self, data: bytes, now: float) -> None:
        usim = self.usim
        if OPENING in self.waits:
            self.waits[OPENING] = now + T_OPENING
        match mm.type_of(data):
            case Type.IDENTITY_REQUEST if data[2:]:
                self.send_mm(mm.identity_response(self._identity(data[2] & 0x07)), now)
            case Type.AUTHENTICATION_REQUEST:
                self.send_mm(usim.authenticate(*mm.read_authentication_request(data)), now)
            case Type.LOCATION_UPDATING_ACCEPT:
                self._on_updated(*mm.read_updating_accept(data), now)
            case Type.CM_SERVICE_ACCEPT:
                self._accepted(now)
            case Type.AUTHENTICATION_REJECT | Type.LOCATION_UPDATING_REJECT:
                usim.tmsi = usim.area = None
                self._refused(data, now)
            case Type.CM_SERVICE_REJECT if self.requesting:
                self._refused(data, now)

    def _identity(self, kind: int) -> Identity:
        known = {Kind.IMSI: self.imsi, Kind.TMSI: self.usim.tmsi, **_EQUIPMENT}
        found = (Identity(each, value) for each, value in known.items() if each == kind and value)
        return next(found, Identity(Kind.NONE))

    def _on_updated(self, area: Area, identity: Identity | None, now: float) -> None:
        self.usim.area, self.usim.refusal = area, None
        if identity and identity.kind is Kind.TMSI:
            self.usim.tmsi = identity.value
            self.send_mm(mm.encode(Type.TMSI_REALLOCATION_COMPLETE), now)
        elif identity:
            self.usim.tmsi = None

    def _accepted(self, now: float) -> None:
        if self.requesting and self.stop_waiting(OPENING):
            self.requesting = False
            self.on_service_accepted(now)

    def _refused(self, data: bytes, now: float) -> None:
        self.usim.refusal, self.requesting = mm.name_of(data), False
        self.cc.abort(Cause.CALL_REJECTED, now)

    def on_ranap(self, message: ranap.Message, now: float) -> None:
        if not isinstance(message, ranap.SecurityModeCommand):
            super().on_ranap(message, now)
        elif message.integrity_key == self.usim.integrity_key:
            self.send_ranap(ranap.SecurityModeComplete(ciphered=bool(message.cipher_key)), now)
            self._accepted(now)  # 24.008 4.5.1.1
        else:
            self.send_ranap(ranap.SecurityModeReject(RanapCause.RADIO_PROCEDURE_FAILED), now)

    def wind_up(self, now: float) -> None:
        if self.requesting and OPENING in self.waits:  # 24.008 4.5.1.7
            self.send_mm(mm.encode(Type.CM_SERVICE_ABORT), now)
        super().wind_up(now)
