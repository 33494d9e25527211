"""The simulated RNC's part in a call: the RAB, coverage, and the release of the connection."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from scudif_gateway.causes import Cause
from scudif_gateway.cc.capability import SUBRATES
from scudif_gateway.cc.entity import CallControl
from scudif_gateway.cc.states import IN_CALL, Side, State
from scudif_gateway.events import Mode
from scudif_gateway.iu import ranap
from scudif_gateway.iu.rab import mode_of
from scudif_gateway.iu.ranap import RanapCause
from scudif_gateway.iu.ranap_leg import RanapLeg
from scudif_gateway.leg import OnStack
from scudif_lab.handset.settings import Traits
from scudif_media.bearers import Amr, IuupBearer
from scudif_media.control import BearerFailed, BearerUp, Modify, Notice
from scudif_media.settings import Address

if TYPE_CHECKING:
    from scudif_lab.handset.stack import HandsetStack

INITIALISATION, LOSS, RECOVERY, IU_RELEASE = "initialisation", "loss", "recovery", "iu-release"

T_INITIALISATION = 5.0
T_IU_RELEASE = 10.0
"""How long a connection without a call is kept for the MSC to release: the handset's T3240."""


@dataclass(kw_only=True)
class RadioLeg(RanapLeg, OnStack["HandsetStack"]):
    cc: CallControl = field(default_factory=lambda: CallControl(Side.HANDSET))
    traits: Traits = field(default_factory=Traits)
    rab: ranap.RabAssignmentRequest | None = None
    """The assignment in force."""
    initialising: ranap.RabAssignmentRequest | None = None
    remote: Address | None = None
    ordered: IuupBearer | None = None
    """What the termination was last told to use."""
    covered: bool = True
    """The cell can carry multimedia."""
    has_lost_coverage: bool = False

    @property
    def ranap_stack(self) -> "HandsetStack":
        return self.stack

    @property
    def rab_mode(self) -> Mode | None:
        return mode_of(self.rab.configuration) if self.rab else None

    def on_ranap(self, message: ranap.Message, now: float) -> None:
        if isinstance(message, ranap.RabAssignmentRequest) and self.cc.cause is None:
            self._on_assignment(message, now)
        elif isinstance(message, ranap.IuReleaseCommand):
            self.cc.abort(Cause.NORMAL_UNSPECIFIED, now)
            self.send_ranap(ranap.IuReleaseComplete(), now)

    # The RAB.

    def _on_assignment(self, request: ranap.RabAssignmentRequest, now: float) -> None:
        mode = mode_of(request.configuration)
        self.remote = request.address or self.remote
        if self.remote is None or mode not in self.modes:
            self._refuse(request, RanapCause.INVALID_RAB_PARAMETERS, now)
        elif mode in self.traits.rab_fails or (mode is Mode.MULTIMEDIA and not self.covered):
            self._refuse(request, RanapCause.BIT_RATE_NOT_AVAILABLE, now)
        elif mode is Mode.SPEECH:
            self.initialising, self.ordered = request, None
            self.waits[INITIALISATION] = now + T_INITIALISATION
        else:
            self._confirm(request, now)  # transparent mode has no initialisation

    def on_media(self, notice: Notice, now: float) -> None:
        if isinstance(notice, BearerUp) and self.initialising and self.cc.cause is None:
            self._confirm(self.initialising, now)
        elif isinstance(notice, BearerFailed) and self.initialising:
            self.initialisation_failed(now)
        elif isinstance(notice, BearerFailed):
            self.cc.clear(Cause.RESOURCES_UNAVAILABLE, now)
        self.settle(now)

    def initialisation_failed(self, now: float) -> None:
        assert self.initialising
        self._refuse(self.initialising, RanapCause.IU_UP_FAILURE, now)

    def _confirm(self, request: ranap.RabAssignmentRequest, now: float) -> None:
        self.rab = request
        if isinstance(request.configuration, Amr):
            self.codec = request.configuration
        address = (self.ports.host, self.ports.audio) if request.address else None
        self._respond(ranap.RabAssignmentResponse(request.rab_id, address), now)
        if self.rab_mode is Mode.SPEECH and self.covered:  # it came back during the downgrade
            self._ask_for_alternative(now)

    def _refuse(self, request: ranap.RabAssignmentRequest, cause: RanapCause, now: float) -> None:
        self._respond(ranap.RabAssignmentResponse(request.rab_id, failure=cause), now)

    def _respond(self, response: ranap.RabAssignmentResponse, now: float) -> None:
        self.initialising = None
        self.stop_waiting(INITIALISATION)
        self.send_ranap(response, now)

    def order_media(self, now: float) -> None:
        """Tells the termination whatever has changed. H.223 starts only in an active call."""
        request = self.initialising or self.rab
        if request is None:
            return
        if isinstance(request.configuration, Amr):
            bearer = IuupBearer(codec=request.configuration, remote=self.remote, initiates=True)
        elif self.multimedia and self.cc.state in IN_CALL:
            codec = self.multimedia
            if request.configuration.rate in SUBRATES:
                codec = replace(codec, channel_rate=request.configuration.rate)
            bearer = IuupBearer(codec=codec, remote=self.remote, initiates=True)
            if self.traits.loses_coverage_after is not None and not self.has_lost_coverage:
                self.waits.setdefault(LOSS, now + self.traits.loses_coverage_after)
        else:
            return
        if bearer != self.ordered:
            self.ordered = bearer
            self.emit(Modify(bearer))

    # Coverage (23.172 4.2.5).

    def lose_coverage(self, now: float) -> None:
        """The cell can carry only speech. A multimedia RAB that has no alternative is lost."""
        self.covered, self.has_lost_coverage = False, True
        if self.traits.regains_coverage_after is not None:
            self.waits[RECOVERY] = now + self.traits.regains_coverage_after
        if self.rab and self.rab_mode is Mode.MULTIMEDIA and not self._ask_for_alternative(now):
            cause = RanapCause.BIT_RATE_NOT_AVAILABLE
            self.send_ranap(ranap.RabReleaseRequest(self.rab.rab_id, cause), now)

    def regain_coverage(self, now: float) -> None:
        self.covered = True
        if self.rab_mode is Mode.SPEECH:
            self._ask_for_alternative(now)

    def lose_radio(self, now: float) -> None:
        """The handset is out of reach altogether."""
        self.send_ranap(ranap.IuReleaseRequest(RanapCause.RADIO_CONNECTION_LOST), now)

    def _ask_for_alternative(self, now: float) -> bool:
        if self.rab is None or self.rab.alternative is None:
            return False
        self.send_ranap(ranap.RabModifyRequest(self.rab.rab_id), now)
        return True

    # The end.

    def wind_up(self, now: float) -> None:
        due = self.waits.get(IU_RELEASE, now + T_IU_RELEASE)
        idle = self.cc.state is State.NULL and self.connection and self.connection.usable
        self.waits = {IU_RELEASE: due} if idle else {}
        self.initialising = None

    def release_connection(self, now: float) -> None:
        assert self.connection
        self.connection.release(now)
