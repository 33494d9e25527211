"""The two ways to run a media gateway: in worker processes, or in this one.

Importing this module loads no codec.
"""

import asyncio
import contextlib
import logging
import os
import socket
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from scudif_media.control import Add, Command, Failed, Report, Restore, Subtract
from scudif_media.errors import UsageError
from scudif_media.frames import LocalParty
from scudif_media.pipe import Pipe
from scudif_media.settings import MediaSettings

if TYPE_CHECKING:
    from scudif_media.udp import UdpGateway

START_TIME = 60.0
STOP_TIME = 2.0
RESTART_PAUSE = 1.0
"""Before another try at a worker that did not get ready."""

BUSY_BACKLOG = 1 << 20
"""A worker that has so many octets of commands unread gets no new call."""

MAX_BACKLOG = 32 << 20
"""One that has so many is taken for hung, and is restarted."""

PORTS_PER_WORKER = 8

log = logging.getLogger(__name__)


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


class _Worker:
    """One place in the pool, and the process that fills it at present."""

    def __init__(
        self, settings: MediaSettings, on_report: Callable[[Report], None], module: str
    ) -> None:
        self._module = module
        self.contexts: set[str] = set()
        self.ready = False
        self.process: asyncio.subprocess.Process | None = None
        self.first_start: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._settings = settings
        self._on_report = on_report
        self._renew()
        self._task = asyncio.create_task(self._supervise())

    def _renew(self) -> None:
        """Commands queue in the new pipe until there is a process to read them."""
        self._ended = asyncio.Event()
        self.pipe = Pipe(self._receive, self._ended.set)
        self.pipe.send(self._settings)

    def send(self, command: Command) -> None:
        self.pipe.send(command)
        if self.pipe.backlog > MAX_BACKLOG:
            self._kill()

    async def stop(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        self.pipe.close()
        if self.process:
            if self.ready:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.process.wait(), STOP_TIME)
            self._kill()
            await self.process.wait()

    async def _supervise(self) -> None:
        while True:
            try:
                reason = await self._run()
            except OSError as error:
                reason = f"a media worker cannot be started: {error}"
            was_ready, self.ready = self.ready, False
            if not self.first_start.done():
                self.first_start.set_exception(UsageError(reason))
                return
            log.error("%s", reason)
            lost, self.contexts = self.contexts, set()
            self._renew()
            for context in sorted(lost):
                asyncio.get_running_loop().call_soon(self._on_report, Failed(context, reason))
            if not was_ready:
                await asyncio.sleep(RESTART_PAUSE)

    async def _run(self) -> str:
        """Runs one process, and says how it ended."""
        loop = asyncio.get_running_loop()
        ours, theirs = socket.socketpair()
        with theirs:
            await loop.create_unix_connection(lambda: self.pipe, sock=ours)
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", self._module, str(theirs.fileno())),
                stdin=asyncio.subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # numpy's threads only spin here
            )
        overdue = loop.call_later(START_TIME, lambda: None if self.ready else self._kill())
        try:
            await self._ended.wait()
        finally:
            overdue.cancel()
        self._kill()
        return f"media worker {self.process.pid} ended with status {await self.process.wait()}"

    def _kill(self) -> None:
        if self.process and self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                self.process.kill()

    def _receive(self, message: Report | UsageError | None) -> None:
        if message is None:
            self.ready = True
            if not self.first_start.done():
                self.first_start.set_result(None)
        elif isinstance(message, UsageError):
            if self.first_start.done():
                log.error("%s", message)
            else:
                self.first_start.set_exception(message)
                self._task.cancel()
        else:
            if isinstance(message, Failed):
                self.contexts.discard(message.context)
            self._on_report(message)


class Workers:
    """Worker processes, each with its share of the ports. A new call goes to the least loaded."""

    def __init__(self, settings: MediaSettings, module: str = "scudif_media") -> None:
        self._module = module
        self._settings = settings
        self._workers: list[_Worker] = []

    @property
    def pids(self) -> list[int]:
        return [worker.process.pid for worker in self._workers if worker.process]

    async def start(self, on_report: Callable[[Report], None]) -> None:
        self._on_report = on_report
        self._workers = [
            _Worker(share, on_report, self._module) for share in _shares(self._settings)
        ]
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
            worker = self._choose(name)
        if worker is not None:
            worker.send(command)
            if isinstance(command, Subtract):
                worker.contexts.discard(name)

    def _choose(self, name: str) -> _Worker | None:
        able = [worker for worker in self._workers if worker.pipe.backlog < BUSY_BACKLOG]
        worker = min(able, key=lambda w: (not w.ready, len(w.contexts)), default=None)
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
