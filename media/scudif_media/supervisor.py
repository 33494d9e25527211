"""Keeps one media worker running."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable

from scudif_media.control import Command, Failed, Report
from scudif_media.errors import UsageError
from scudif_media.pipe import DIALECT, Lease, Pipe, Ready, Room, Start, Stop

START_TIME = 300.0
"""It takes two seconds, but minutes under emulation."""
STOP_TIME = 2.0
RESTART_PAUSE = 1.0
"""Before another try at a worker that did not get ready."""

MAX_BACKLOG = 32 << 20
"""A worker that has so many octets of commands unread is taken for hung, and is restarted."""

log = logging.getLogger(__name__)


class Supervisor:
    """One place in the pool, and the process that fills it at present."""

    def __init__(self, module: str, start: Start, on_report: Callable[[Report], None]) -> None:
        self.contexts: set[str] = set()
        self.ports = range(start.settings.ports[0], start.settings.ports[1] + 1)
        self.ready = False
        self.pid: int | None = None
        self.first_start: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._child: asyncio.subprocess.Process | None = None
        """None for a worker that an earlier process left behind."""
        self._module, self._start, self._on_report = module, start, on_report
        self._renew()
        self._task = asyncio.create_task(self._supervise())

    def _renew(self) -> None:
        """Commands queue in the new pipe until there is a process to read them."""
        self._ended = asyncio.Event()
        self._limit: int | None = None
        self.pipe = Pipe(self._receive, self._ended.set)
        self.pipe.send(self._start)
        self.pipe.flush()

    @property
    def has_room(self) -> bool:
        return self._limit is None or len(self.contexts) < self._limit

    def send(self, message: Command | Lease) -> None:
        self.pipe.send(message)
        if self.pipe.backlog > MAX_BACKLOG:
            self._kill()

    async def stop(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        self.pipe.send(Stop())
        self.pipe.close()
        if self._child:
            if self.ready:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._child.wait(), STOP_TIME)
            self._kill()
            await self._child.wait()

    async def _supervise(self) -> None:
        while True:
            try:
                reason = await self._run()
            except OSError as error:
                reason = f"a media worker cannot be started: {error}"
            was_ready, self.ready = self.ready, False
            if not self.first_start.done() and self._child is None and self._ended.is_set():
                self._renew()  # the one left behind ended just as we came
                continue
            if not self.first_start.done():
                self.first_start.set_exception(UsageError(reason))
                return
            log.error("%s", reason)
            lost, self.contexts = self.contexts, set()
            self._renew()
            for context in sorted(lost):
                failure = Failed(context, reason, lost=was_ready)
                asyncio.get_running_loop().call_soon(self._on_report, failure)
            if not was_ready:
                await asyncio.sleep(RESTART_PAUSE)

    async def _run(self) -> str:
        """Runs one process, and says how it ended."""
        self.pid = self._child = None
        if not await self._adopt():
            self._child = await self._spawn()
            self.pid = self._child.pid
        loop = asyncio.get_running_loop()
        overdue = loop.call_later(START_TIME, lambda: None if self.ready else self._kill())
        try:
            await self._ended.wait()
        finally:
            overdue.cancel()
        if self._child is None:
            return f"media worker {self.pid} ended"
        self._kill()
        return f"media worker {self.pid} ended with status {await self._child.wait()}"

    async def _adopt(self) -> bool:
        path = self._start.rendezvous
        if path is None:
            return False
        try:
            await asyncio.get_running_loop().create_unix_connection(lambda: self.pipe, str(path))
        except OSError:
            return False
        return True

    async def _spawn(self) -> asyncio.subprocess.Process:
        ours, theirs = socket.socketpair()
        with theirs:
            await asyncio.get_running_loop().create_unix_connection(lambda: self.pipe, sock=ours)
            return await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", self._module, str(theirs.fileno())),
                stdin=asyncio.subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # numpy's threads only spin here
            )

    def _kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            if self._child and self._child.returncode is None:
                self._child.kill()
            elif self._child is None and self.pid:
                os.kill(self.pid, signal.SIGKILL)
            elif self._child is None:
                self._ended.set()

    def _receive(self, message: Report | UsageError | Ready | Room) -> None:
        if not isinstance(message, (Ready, Room, UsageError)):
            if isinstance(message, Failed):
                self.contexts.discard(message.context)
            if self.ready:
                self._on_report(message)
        elif isinstance(message, Ready) and self._child is None and message.dialect != DIALECT:
            log.warning("media worker %d is of another version, and is replaced", message.pid)
            self.pid = message.pid
            self._kill()
        elif isinstance(message, Ready):
            self.ready, self.pid = True, message.pid
            self.contexts.update(message.contexts)
            if not self.first_start.done():
                self.first_start.set_result(None)
        elif isinstance(message, Room):
            # A full worker takes no call in the place of one that ends, either.
            self._limit = len(self.contexts) + message.calls if message.calls else 0
        elif self.first_start.done():
            log.error("%s", message)
        else:
            self.first_start.set_exception(message)
            self._task.cancel()
