"""The two ways to run a media gateway: in worker processes, or in this one.

Importing this module loads no codec.
"""

import asyncio
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from scudif_media.control import Add, Command, Failed, Report, Restore, Subtract
from scudif_media.errors import UsageError
from scudif_media.frames import LocalParty
from scudif_media.pipe import Lease, Start
from scudif_media.settings import MediaSettings
from scudif_media.supervisor import Supervisor

if TYPE_CHECKING:
    from scudif_media.udp import UdpGateway

BUSY_BACKLOG = 1 << 20
"""A worker that has so many octets of commands unread gets no new call."""

PORTS_PER_WORKER = 8


class InProcess:
    """For simulators, whose sound and pictures come from `local`."""

    def __init__(
        self, settings: MediaSettings, local: Callable[[str], LocalParty] | None = None
    ) -> None:
        self._settings = settings
        self._local = local
        self._gateway: UdpGateway | None = None

    async def start(self, on_report: Callable[[Report], None]) -> None:
        from scudif_media.udp import UdpGateway

        loop = asyncio.get_running_loop()

        def report_later(report: Report) -> None:
            loop.call_soon(on_report, report)  # never from within `send`, as with workers

        self._gateway = UdpGateway(self._settings, report_later, self._local)

    def send(self, command: Command) -> None:
        if self._gateway:
            self._gateway.command(command)

    async def close(self) -> None:
        if self._gateway:
            self._gateway.stop()
            self._gateway = None


class Workers:
    """Worker processes, each with its share of the ports. A new call goes to the least loaded.

    With a `rendezvous`, which is the start of a path in a private folder, they outlive a crash of
    this process, and the next one to name it takes them on with their calls.
    """

    def __init__(
        self,
        settings: MediaSettings,
        module: str = "scudif_media",
        *,
        rendezvous: Path | None = None,
        standby: bool = False,
    ) -> None:
        self._settings, self._module = settings, module
        self._rendezvous, self._standby = rendezvous, standby
        self._workers: list[Supervisor] = []

    @property
    def pids(self) -> list[int]:
        return [worker.pid for worker in self._workers if worker.pid]

    @property
    def contexts(self) -> set[str]:
        return {name for worker in self._workers for name in worker.contexts}

    async def start(self, on_report: Callable[[Report], None]) -> None:
        self._on_report = on_report
        for number, share in enumerate(_shares(self._settings)):
            # Another release's worker would not understand our messages.
            path = self._rendezvous and Path(f"{self._rendezvous}.{number}.{version('scudif')}")
            start = Start(share, path, self._standby)
            self._workers.append(Supervisor(self._module, start, on_report))
        starts = [worker.first_start for worker in self._workers]
        try:
            for outcome in await asyncio.gather(*starts, return_exceptions=True):
                if outcome is not None:
                    raise outcome
        except BaseException:
            await self.close()
            raise

    def send(self, command: Command) -> None:
        name = command.context
        worker = next((worker for worker in self._workers if name in worker.contexts), None)
        if worker is None and isinstance(command, Add | Restore):
            worker = self._choose(command)
        if worker is not None:
            worker.send(command)
            if isinstance(command, Subtract):
                worker.contexts.discard(name)

    def extend_lease(self, until: float) -> None:
        for worker in self._workers:
            worker.send(Lease(until))

    def _choose(self, command: Add | Restore) -> Supervisor | None:
        """A call that is running already is taken on even by a worker that is full."""
        name, port = command.context, command.port if isinstance(command, Restore) else 0
        able = [worker for worker in self._workers if worker.pipe.backlog < BUSY_BACKLOG]
        if isinstance(command, Add):
            able = [worker for worker in able if worker.has_room]
        worker = min(
            able, key=lambda w: (port not in w.ports, not w.ready, len(w.contexts)), default=None
        )
        if worker is not None:
            worker.contexts.add(name)
        elif self._workers:
            failure = Failed(name, "every media worker is overloaded")
            asyncio.get_running_loop().call_soon(self._on_report, failure)
        return worker

    async def close(self) -> None:
        workers, self._workers = self._workers, []
        await asyncio.gather(*(worker.stop() for worker in workers))


def _shares(settings: MediaSettings) -> list[MediaSettings]:
    first, last = settings.ports
    if settings.workers == 1:
        return [settings]
    first += first % 2
    size = (last + 1 - first) // settings.workers // 2 * 2
    if size < PORTS_PER_WORKER:
        raise UsageError(
            f"media.ports: {settings.workers} workers need at least {PORTS_PER_WORKER} ports each"
        )
    starts = range(first, first + size * settings.workers, size)
    return [settings.model_copy(update={"ports": (start, start + size - 1)}) for start in starts]
