"""The stage on real sockets and the real clock, with the gateway's media in a worker process."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from io import BytesIO
from random import SystemRandom

from scudif_gateway.edge import Edge
from scudif_gateway.server import clear_calls
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.statuses import phrase
from scudif_gateway.trace import Trace
from scudif_lab.bench.stage import Stage
from scudif_lab.bench.trial import RESPONSE_TIME
from scudif_lab.player import Identity
from scudif_lab.processes import Failure, until
from scudif_lab.rig import STATION_PORTS
from scudif_media import clock, control
from scudif_media.service import Workers
from scudif_media.settings import Address, MediaSettings, format_address
from scudif_media.udp import UdpGateway

_STALL = 0.1


class _OverTheRadio(UdpGateway):
    stage: Stage

    def send(self, port: int, data: bytes, destination: Address) -> None:
        if (carried := self.stage.radio.carry(data)) is not None:
            super().send(port, carried, destination)


class _PartyMedia:
    """The 3G party's `MediaService`, in this process."""

    def __init__(self, stage: Stage, host: str) -> None:
        self._stage, self._settings = stage, MediaSettings(address=host, ports=STATION_PORTS)
        self._gateway: _OverTheRadio | None = None

    async def start(self, on_report: Callable[[control.Report], None]) -> None:
        def report_later(report: control.Report) -> None:
            asyncio.get_running_loop().call_soon(on_report, report)

        self._gateway = _OverTheRadio(self._settings, report_later, lambda name: self._stage.track)
        self._gateway.stage = self._stage

    def send(self, command: control.Command) -> None:
        if self._gateway:
            self._gateway.command(command)

    async def close(self) -> None:
        if self._gateway:
            self._gateway.stop()


class LiveStage(Stage):
    def __init__(self, cs: str, sip: SipSettings, user: str, link: tuple[Address, Address]) -> None:
        super().__init__(cs, sip, user, link, SystemRandom())
        host = sip.listen[0]  # the gateway has one media address, for both of its sides
        self._edge = Edge(self.gateway, Workers(MediaSettings(address=host)))
        self._edge.on_event = lambda event: self.events.append(event)
        self._edge.on_report = self.on_report
        self._party_edge = Edge(self.party, _PartyMedia(self, host))
        self.party.user.on_act = self._party_edge.flush

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Raises UsageError and Failure."""
        async with contextlib.AsyncExitStack() as cleanup:
            for edge in self._edge, self._party_edge:
                cleanup.push_async_callback(edge.close)
                await edge.start()
            cleanup.push_async_callback(clear_calls, self._edge)
            await until(lambda: self.party.stack.ready, f"the {self.cs} link")
            if self.settings.registration:
                await self._await_registration()
            yield

    def now(self) -> float:
        return clock.now()

    async def pause(self, seconds: float) -> None:
        self._edge.flush()
        self._party_edge.flush()
        due = clock.now() + seconds
        await asyncio.sleep(seconds)
        if (late := clock.now() - due) > _STALL:
            self.stalls.append((clock.now(), late))

    def reset(self, endpoint: Identity | None) -> None:
        super().reset(endpoint)
        self._capture = BytesIO()
        self._edge.trace = Trace(self._capture)

    def capture(self) -> bytes:
        self._edge.trace = None
        return self._capture.getvalue()

    async def _await_registration(self) -> None:
        registration = self.sip.registration
        ended = await self.wait(lambda: registration.due is not None, RESPONSE_TIME)
        registrar, status = format_address(self.settings.peer), self.sip.registrar_said
        if not ended:
            raise Failure(f"{registrar} cannot be reached: it does not answer REGISTER")
        if not registration.registered:
            raise Failure(f"registration with {registrar} failed: {status} {phrase(status)}")
