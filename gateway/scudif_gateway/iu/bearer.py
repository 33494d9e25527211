"""The lowest layer of the MSC's leg: its radio access bearer, and the termination behind it."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from scudif_gateway.causes import Cause
from scudif_gateway.cc.capability import MODEM_RATES, SUBRATES
from scudif_gateway.cc.entity import CallControl, Timers
from scudif_gateway.cc.states import IN_CALL, Side, State
from scudif_gateway.iu import ranap
from scudif_gateway.iu.rab import Configuration, Transparent
from scudif_gateway.iu.ranap_leg import RanapLeg
from scudif_gateway.iu.settings import IuSettings
from scudif_gateway.leg import OnStack
from scudif_media.bearers import Amr, IuupBearer, Multimedia, StreamMode
from scudif_media.control import BearerFailed, Modify, Notice, Reserve, Reserved
from scudif_media.settings import Address

if TYPE_CHECKING:
    from scudif_gateway.iu.stack import IuStack

Codec = Amr | Multimedia

RESERVATION, ASSIGNMENT = "reservation", "assignment"
"""The two waits of `assign`."""


@dataclass(kw_only=True)
class BearerLeg(RanapLeg, OnStack["IuStack"]):
    cc: CallControl = field(default_factory=lambda: CallControl(Side.NETWORK))
    rab_id: int = 1
    codec_type: int | None = None
    """The kind of AMR that the handset is told to use."""
    assigned: Codec | None = None
    assigning: Codec | None = None
    alternative: Codec | None = None
    """What the last assignment named as the RAB's alternative configuration."""
    remote: Address | None = None
    ordered: IuupBearer | None = None
    """What the termination was last told to use."""

    @property
    def ranap_stack(self) -> "IuStack":
        return self.stack

    @property
    def settings(self) -> IuSettings:
        return self.stack.settings

    @property
    def timers(self) -> Timers:
        return self.stack.timers

    @abstractmethod
    def alternative_to(self, codec: Codec) -> Codec | None: ...

    @abstractmethod
    def on_assigned(self, success: bool, now: float) -> None: ...

    @abstractmethod
    def on_bearer_failed(self, now: float) -> None: ...

    def assign(self, codec: Codec, now: float) -> None:
        """Sets up or modifies the RAB. `on_assigned` follows.

        The termination is made ready first, since the RNC initialises the user plane before it
        answers.
        """
        self.assigning = codec
        self.emit(Reserve(self._bearer(codec)))
        self.waits[RESERVATION] = now + self.settings.timers.rab_assignment

    def on_media(self, notice: Notice, now: float) -> None:
        if isinstance(notice, Reserved) and self.stop_waiting(RESERVATION):
            self._request(now)
        elif isinstance(notice, BearerFailed):
            self.on_bearer_failed(now)
        self.settle(now)

    def _request(self, now: float) -> None:
        assert self.assigning and self.connection
        host = self.ranap_stack.host_towards(self.connection.peer.relation, self.ports.host)
        settings = self.settings.of_rnc(self.connection.peer.point_code)
        alternative = self.alternative_to(self.assigning)
        request = ranap.RabAssignmentRequest(
            self.rab_id,
            self._configuration(self.assigning),
            None if self.assigned and not settings.repeat_address else (host, self.ports.audio),
            self._configuration(alternative) if alternative else None,
            self.codec_type if isinstance(self.assigning, Amr) else None,
            settings.transport_address,
        )
        self.send_ranap(request, now)
        self.waits[ASSIGNMENT] = now + self.settings.timers.rab_assignment

    def on_rab_response(self, response: ranap.RabAssignmentResponse, now: float) -> None:
        if response.rab_id != self.rab_id or self.cc.cause is not None:
            return
        success = response.failure is None and (response.address or self.remote) is not None
        if not self.stop_waiting(ASSIGNMENT):
            if success:  # too late: the RNC has a bearer that we have given up
                self.cc.clear(Cause.TEMPORARY_FAILURE, now)
        elif success:
            assert self.assigning
            self.alternative = self.alternative_to(self.assigning)
            self.assigned, self.assigning, self.ordered = self.assigning, None, None
            self.remote = response.address or self.remote
            if isinstance(self.assigned, Amr):
                self.codec = self.assigned
            self.order_media()
            self.on_assigned(True, now)
        else:
            self.assignment_failed(now)

    def assignment_failed(self, now: float) -> None:
        self.assigning = self.ordered = None
        self.order_media()
        self.on_assigned(False, now)

    def order_media(self) -> None:
        """Tells the termination whatever has changed.

        Multimedia waits for the answer, or H.245 would time out while the phone rings.
        """
        if self.assigned is None or self.assigning:
            return
        if isinstance(self.assigned, Multimedia) and not self._answered:
            return
        if (bearer := self._bearer(self.assigned)) != self.ordered:
            self.ordered = bearer
            self.emit(Modify(bearer))

    @property
    def _answered(self) -> bool:
        return self.cc.state in IN_CALL or self.cc.state is State.CONNECT_INDICATION

    def _bearer(self, codec: Codec) -> IuupBearer:
        """Before the answer only the caller hears (24.008 5.5.1). H.245 must run through a hold."""
        if isinstance(codec, Multimedia) or (self._answered and not self.cc.held):
            stream_mode = StreamMode.SENDRECV
        elif self.cc.state in (State.MO_CALL_PROCEEDING, State.CALL_DELIVERED):
            stream_mode = StreamMode.SENDONLY
        else:
            stream_mode = StreamMode.INACTIVE
        return IuupBearer(
            codec=self._on_channel(codec), remote=self.remote, stream_mode=stream_mode
        )

    def _on_channel(self, codec: Codec) -> Codec:
        own = self.settings.subrate_bearer == "own"
        if own and isinstance(codec, Multimedia) and codec.rate in SUBRATES:
            return replace(codec, channel_rate=codec.rate)
        return codec

    def _configuration(self, codec: Codec) -> Configuration:
        """A modem's channel has its own rate. Any other has 64 kbit/s (I.460), but by a setting."""
        codec = self._on_channel(codec)
        if isinstance(codec, Amr):
            return codec
        if codec.channel_rate or codec.rate in MODEM_RATES:
            return Transparent(codec.channel_rate or codec.rate)
        return Transparent()
