"""An Iu connection before it has a call: mobility management on the network's side (24.008 4).

    request ─► identity ─► vector ─► authentication ─► security mode ─┬─► a call
                                                                      └─► location ─► TMSI

Steps that are not needed are left out; without an HLR that is all from vector to security mode.
Keys live here and nowhere else, so an access is never saved. A handset whose access is lost in a
restart tries again.
"""

import hmac
import logging
from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING

from scudif_gateway.iu import ranap
from scudif_gateway.iu.ranap import RanapCause
from scudif_gateway.mm import gsup
from scudif_gateway.mm import messages as mm
from scudif_gateway.mm.gsup import Procedure, Vector
from scudif_gateway.mm.identities import Area, Kind
from scudif_gateway.mm.messages import Reject, Type
from scudif_gateway.ss7.connection import Connection
from scudif_media.clock import earliest
from scudif_media.control import Noted
from scudif_media.errors import ProtocolError

if TYPE_CHECKING:
    from scudif_gateway.iu.stack import IuStack

log = logging.getLogger(__name__)


class Step(Enum):
    """What is being waited for."""

    REQUEST = auto()
    IDENTITY = auto()
    VECTOR = auto()
    AUTHENTICATION = auto()
    SECURITY_MODE = auto()
    LOCATION = auto()
    TMSI = auto()
    FOLLOW_ON = auto()
    RELEASE = auto()
    ADMITTED = auto()  # for the stack to give the connection to a leg


PATIENCE = {
    Step.REQUEST: 12.0,
    Step.IDENTITY: 12.0,  # T3270
    Step.VECTOR: 10.0,
    Step.AUTHENTICATION: 12.0,  # T3260
    Step.SECURITY_MODE: 12.0,
    Step.LOCATION: 10.0,
    Step.TMSI: 12.0,  # T3250
    Step.FOLLOW_ON: 10.0,  # T3255
    Step.RELEASE: 5.0,
}
AT_THE_HLR = {Step.VECTOR: Procedure.SEND_AUTH_INFO, Step.LOCATION: Procedure.UPDATE_LOCATION}
MAX_NOTES = 32

_REFUSALS: dict[int, Type] = {
    Type.LOCATION_UPDATING_REQUEST: Type.LOCATION_UPDATING_REJECT,
    Type.CM_SERVICE_REQUEST: Type.CM_SERVICE_REJECT,
    Type.CM_REESTABLISHMENT_REQUEST: Type.CM_SERVICE_REJECT,
}
_ABOUT_THE_SUBSCRIBER = (
    Reject.IMSI_UNKNOWN_IN_HLR,
    Reject.ILLEGAL_MS,
    Reject.ILLEGAL_ME,
    Reject.PLMN_NOT_ALLOWED,
    Reject.LOCATION_AREA_NOT_ALLOWED,
    Reject.ROAMING_NOT_ALLOWED,
    Reject.NO_SUITABLE_CELLS,
)
"""The HLR's causes that a handset is told. Any other is a failure of the network."""


class Access:
    area: Area
    request: mm.Request
    _due: float | None

    def __init__(self, stack: "IuStack", connection: Connection, now: float) -> None:
        self.stack = stack
        self.connection = connection
        self.connection_id: int | None = None
        self.purpose = 0
        """The type of the request that is being served."""
        self.imsi = ""
        self.number = ""
        """What the HLR has said during a location update."""
        self.notes: list[Noted] = []
        """For the ladder of the call that may follow."""
        self._tmsi = ""
        """The one that was taken for the handset's name, and then the one that it is given."""
        self._vectors: list[Vector] = []
        """The first is in use."""
        self._resynchronised = False
        self._wait_for(Step.REQUEST, now)

    @property
    def deadline(self) -> float | None:
        return earliest(self._due, self.connection.deadline)

    def tick(self, now: float) -> None:
        self.connection.tick(now)
        if self._due is None or now < self._due:
            return
        if self.step in AT_THE_HLR:
            self.hlr_failed(now)
        elif self.step is Step.RELEASE:
            self._close(now)
        else:
            self.release(now)

    # From the RNC.

    def receive(self, message: ranap.Message, now: float) -> None:
        if not isinstance(message, ranap.InitialUe | ranap.DirectTransfer):
            self._note("RANAP", str(message), sent=False)
        match message:
            case ranap.IuReleaseComplete() if self.step is Step.RELEASE:
                self._close(now)
            case _ if self.step is Step.RELEASE:
                pass
            case ranap.InitialUe() if self.step is Step.REQUEST:
                self.area, self.connection_id = message.rnc.area, message.connection_id
                self._on_nas(message.nas, now)
            case ranap.DirectTransfer() if self.step is not Step.REQUEST:
                self._on_nas(message.nas, now)
            case ranap.SecurityModeComplete() if self.step is Step.SECURITY_MODE:
                self._serve(now, just_secured=True)
            case ranap.SecurityModeReject() if self.step is Step.SECURITY_MODE:
                self._refuse(Reject.NETWORK_FAILURE, now)
            case ranap.IuReleaseRequest():
                self.release(now, RanapCause.UTRAN_GENERATED_REASON)
        if self.step is Step.REQUEST:
            self.release(now)

    def _on_nas(self, data: bytes, now: float) -> None:
        try:
            self._note("24.008", mm.name_of(data), sent=False)
            if handler := _HANDLERS.get((self.step, mm.type_of(data))):
                handler(self, data, now)
            elif mm.type_of(data) == Type.CM_SERVICE_ABORT:
                self.release(now)
            elif mm.type_of(data) == Type.IMSI_DETACH_INDICATION:
                self._on_detach(data, now)
            elif status := mm.status_for(data):
                self._send_mm(status, now)
            else:
                self.stack.counters["dropped"] += 1
        except ProtocolError:
            self.stack.counters["dropped"] += 1

    # The request, and whose it is.

    def _on_request(self, data: bytes, now: float) -> None:
        self.purpose = mm.type_of(data)
        if self.purpose == Type.CM_REESTABLISHMENT_REQUEST:
            return self._refuse(Reject.SERVICE_OPTION_NOT_SUPPORTED, now)
        try:
            self.request = mm.read_request(data)
        except ProtocolError:
            return self._refuse(Reject.INVALID_MANDATORY_INFORMATION, now)
        if self.request.service_type != mm.ORIGINATING_CALL:
            return self._refuse(Reject.SERVICE_OPTION_NOT_SUPPORTED, now)
        if self.step is Step.FOLLOW_ON:  # it has proved who it is, whatever it says now
            return self._admit(now, accept=True)
        if self.stack.settings.network not in (None, self.area.network):
            return self._refuse(Reject.LOCATION_AREA_NOT_ALLOWED, now)
        if imsi := self._imsi_of(self.request):
            self._tmsi = self.request.identity.value if imsi != self.request.identity.value else ""
            return self._on_imsi(imsi, now)
        if self.purpose != Type.CM_SERVICE_REQUEST:
            return self._ask_identity(now)
        is_equipment = self.request.identity.kind in (Kind.IMEI, Kind.IMEISV)
        return self._refuse(
            Reject.IMEI_NOT_ACCEPTED if is_equipment else Reject.IMSI_UNKNOWN_IN_VLR, now
        )

    def _imsi_of(self, request: mm.Request) -> str | None:
        """A TMSI that another network gave says nothing."""
        identity = request.identity
        if identity.kind is Kind.IMSI:
            return identity.value
        known = self.stack.vlr.with_tmsi(identity.value) if identity.kind is Kind.TMSI else None
        if known and (request.old_area or known.area).network == known.area.network:
            return known.imsi
        return None

    def _on_detach(self, data: bytes, now: float) -> None:
        """It has no answer, so it cannot be authenticated (24.008 4.3.4.2)."""
        if imsi := self._imsi_of(mm.read_request(data)):
            self.stack.vlr.detach(imsi)
        self.release(now)

    def _ask_identity(self, now: float) -> None:
        self._tmsi = ""
        self._send_mm(mm.identity_request(Kind.IMSI), now)
        self._wait_for(Step.IDENTITY, now)

    def _on_identity(self, data: bytes, now: float) -> None:
        identity = mm.read_identity_response(data)
        if identity.kind is not Kind.IMSI:
            self._refuse(Reject.INVALID_MANDATORY_INFORMATION, now)
        elif identity.value == self.imsi:  # its TMSI was not to blame
            self._reject_authentication(now)
        else:
            self._on_imsi(identity.value, now)

    def _on_imsi(self, imsi: str, now: float) -> None:
        self.imsi, stack = imsi, self.stack
        updating = self.purpose == Type.LOCATION_UPDATING_REQUEST
        if self.purpose == Type.PAGING_RESPONSE and imsi not in stack.paged:
            self.release(now)
        elif stack.hlr and (updating or not stack.subscribers.is_absent(imsi)):
            self._ask_hlr(Step.VECTOR, now=now)
        elif not stack.hlr and stack.subscribers.with_imsi(imsi):
            self._serve(now, just_secured=False)
        else:
            self._refuse(Reject.IMSI_UNKNOWN_IN_HLR, now)

    # The HLR.

    def _ask_hlr(self, step: Step, *elements: gsup.Element, now: float) -> None:
        assert self.stack.hlr
        self.stack.hlr.request(AT_THE_HLR[step], self.imsi, *elements, now=now)
        self._wait_for(step, now)

    def on_hlr(self, answer: gsup.Message, now: float) -> None:
        cause = (answer.get(gsup.Ie.CAUSE) or b"\0")[0]
        if answer.outcome == gsup.ERROR and cause in _ABOUT_THE_SUBSCRIBER:
            self.stack.vlr.remove(self.imsi)
            self._refuse(Reject(cause), now)
        elif answer.outcome != gsup.RESULT:
            self._refuse(Reject.NETWORK_FAILURE, now)
        elif self.step is Step.LOCATION:
            self._register(self.number, now)
        else:
            self._challenge(answer.vectors, now)

    def hlr_failed(self, now: float) -> None:
        """A registered handset's calls go on with the vectors that the last answer had to spare."""
        if self.purpose == Type.LOCATION_UPDATING_REQUEST or self._resynchronised:
            self._refuse(Reject.NETWORK_FAILURE, now)
        else:
            self._challenge(self.stack.vlr.take_vectors(self.imsi), now)

    # Authentication (24.008 4.3.2) and security mode (25.413 8.18).

    def _challenge(self, vectors: list[Vector], now: float) -> None:
        if not vectors:
            return self._refuse(Reject.NETWORK_FAILURE, now)
        self._vectors, vector = vectors, vectors[0]
        self._send_mm(mm.authentication_request(self._key_sequence, vector.rand, vector.autn), now)
        return self._wait_for(Step.AUTHENTICATION, now)

    @property
    def _key_sequence(self) -> int:
        """One that the handset is not using."""
        return (self.request.key_sequence + 1) % mm.NO_KEY

    def _on_response(self, data: bytes, now: float) -> None:
        vector = self._vectors[0]
        if not hmac.compare_digest(mm.read_authentication_response(data), vector.res):
            return self._not_authenticated(now)
        cipher_key = vector.ck if self.stack.settings.ciphering else None
        self._send_ranap(ranap.SecurityModeCommand(vector.ik, cipher_key), now)
        return self._wait_for(Step.SECURITY_MODE, now)

    def _on_failure(self, data: bytes, now: float) -> None:
        auts = mm.read_auts(data)
        if auts is None or self._resynchronised:
            return self._not_authenticated(now)
        self._resynchronised = True
        self.stack.counters["resynchronisations"] += 1
        elements = (gsup.Ie.AUTS, auts), (gsup.Ie.RAND, self._vectors[0].rand)
        return self._ask_hlr(Step.VECTOR, *elements, now=now)

    def _not_authenticated(self, now: float) -> None:
        """A TMSI may have named somebody else (24.008 4.3.2.5, 4.3.2.6 c)."""
        if self._tmsi:
            self._ask_identity(now)
        else:
            self._reject_authentication(now)

    def _reject_authentication(self, now: float) -> None:
        log.warning("IMSI %s has failed authentication", self.imsi)
        self.stack.counters["authentication_failures"] += 1
        self._send_mm(mm.encode(Type.AUTHENTICATION_REJECT), now)
        self.release(now)

    # The service.

    def _serve(self, now: float, *, just_secured: bool) -> None:
        self._send_ranap(ranap.CommonId(self.imsi), now)
        if self.purpose != Type.LOCATION_UPDATING_REQUEST:
            self.stack.vlr.keep_vectors(self.imsi, self._vectors[1:])
            # 24.008 4.5.1.1: the security mode procedure stands for CM SERVICE ACCEPT.
            self._admit(now, accept=not just_secured)
        elif self.stack.hlr:
            self._ask_hlr(Step.LOCATION, now=now)
        elif subscriber := self.stack.subscribers.with_imsi(self.imsi):
            self._register(subscriber.number, now)

    def _admit(self, now: float, *, accept: bool) -> None:
        if accept and self.purpose == Type.CM_SERVICE_REQUEST:
            self._send_mm(mm.encode(Type.CM_SERVICE_ACCEPT), now)
        if self._tmsi:
            self.stack.vlr.confirm_tmsi(self.imsi, self._tmsi)
        self.stack.vlr.locate(self.imsi, self.area, self.connection.peer.point_code, now)
        self._wait_for(Step.ADMITTED, now)

    def _register(self, number: str, now: float) -> None:
        vlr = self.stack.vlr
        tmsi = vlr.register(self.imsi, number, self.area, self.connection.peer.point_code, now)
        if tmsi is None:
            return self._refuse(Reject.CONGESTION, now)
        log.info("IMSI %s has registered as %s", self.imsi, number or "no number")
        self.stack.counters["location_updates"] += 1
        vlr.keep_vectors(self.imsi, self._vectors[1:])
        self._tmsi = tmsi
        self._send_mm(mm.updating_accept(self.area, tmsi, follow_on=self.request.follow_on), now)
        return self._wait_for(Step.TMSI, now)

    def _on_tmsi_complete(self, data: bytes, now: float) -> None:
        self.stack.vlr.confirm_tmsi(self.imsi, self._tmsi)
        if self.request.follow_on:
            self._wait_for(Step.FOLLOW_ON, now)
        else:
            self.release(now)

    # The end.

    def _refuse(self, cause: Reject, now: float) -> None:
        """A paging response has no refusal but the release."""
        if cause is Reject.IMSI_UNKNOWN_IN_HLR and self.purpose == Type.CM_SERVICE_REQUEST:
            cause = Reject.IMSI_UNKNOWN_IN_VLR  # which makes the handset register, and find out
        if self.purpose in _REFUSALS:
            self.stack.counters["requests_refused"] += 1
            answer = mm.encode(_REFUSALS[self.purpose], cause)
            log.info("IMSI %s is sent %s", self.imsi or "unknown", mm.name_of(answer))
            self._send_mm(answer, now)
        self.release(now)

    def release(self, now: float, cause: RanapCause = RanapCause.NORMAL_RELEASE) -> None:
        self._send_ranap(ranap.IuReleaseCommand(cause), now)
        self._wait_for(Step.RELEASE, now)

    def _close(self, now: float) -> None:
        self._due = None
        self.connection.release(now)

    def _wait_for(self, step: Step, now: float) -> None:
        self.step = step
        self._due = now + PATIENCE[step] if step in PATIENCE else None

    def _send_mm(self, data: bytes, now: float) -> None:
        self._note("24.008", mm.name_of(data), sent=True)
        self.connection.send(ranap.encode(ranap.DirectTransfer(data, downlink=True)), now)

    def _send_ranap(self, message: ranap.Message, now: float) -> None:
        self._note("RANAP", str(message), sent=True)
        self.connection.send(ranap.encode(message), now)

    def _note(self, protocol: str, text: str, *, sent: bool) -> None:
        if len(self.notes) < MAX_NOTES:
            self.notes.append(Noted(protocol, text, sent))


_HANDLERS: dict[tuple[Step, int], Callable[[Access, bytes, float], None]] = {
    (Step.REQUEST, Type.LOCATION_UPDATING_REQUEST): Access._on_request,
    (Step.REQUEST, Type.CM_SERVICE_REQUEST): Access._on_request,
    (Step.REQUEST, Type.CM_REESTABLISHMENT_REQUEST): Access._on_request,
    (Step.REQUEST, Type.PAGING_RESPONSE): Access._on_request,
    (Step.IDENTITY, Type.IDENTITY_RESPONSE): Access._on_identity,
    (Step.AUTHENTICATION, Type.AUTHENTICATION_RESPONSE): Access._on_response,
    (Step.AUTHENTICATION, Type.AUTHENTICATION_FAILURE): Access._on_failure,
    (Step.TMSI, Type.TMSI_REALLOCATION_COMPLETE): Access._on_tmsi_complete,
    (Step.FOLLOW_ON, Type.CM_SERVICE_REQUEST): Access._on_request,
    (Step.FOLLOW_ON, Type.PAGING_RESPONSE): Access._on_request,
}
