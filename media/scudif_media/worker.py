"""A media worker: a gateway in a process of its own, which ends when its parent does.

The parent sends its `MediaSettings` and then commands. The worker answers with None once it is
ready, or with a `UsageError`, and then with reports.
"""

import asyncio
import contextlib
import gc
import resource
import socket
from collections.abc import Callable

from scudif_media.control import Command, Previewed, Report, Statistics, Tapped
from scudif_media.errors import UsageError
from scudif_media.frames import LocalParty
from scudif_media.pipe import Pipe
from scudif_media.settings import MediaSettings
from scudif_media.udp import UdpGateway

BUSY_BACKLOG = 4 << 20
"""With so many octets unread by the parent, reports that it can do without are dropped."""

MAX_BACKLOG = 64 << 20
"""A parent that leaves so many unread is taken for dead."""


class Worker:
    def __init__(self, local: Callable[[str], LocalParty] | None = None) -> None:
        self._local = local
        self._ended = asyncio.Event()
        self._pipe = Pipe(self._receive, self._ended.set)
        self._gateway: UdpGateway | None = None

    async def run(self, sock: socket.socket) -> None:
        _raise_file_limit()
        await asyncio.get_running_loop().create_unix_connection(lambda: self._pipe, sock=sock)
        await self._ended.wait()
        if self._gateway:
            self._gateway.stop()

    def _receive(self, message: MediaSettings | Command) -> None:
        if isinstance(message, MediaSettings):
            self._start(message)
        elif self._gateway:
            self._gateway.command(message)

    def _start(self, settings: MediaSettings) -> None:
        try:
            self._gateway = UdpGateway(settings, self._report, self._local)
        except UsageError as error:
            self._pipe.send(error)
            self._pipe.close()
        else:
            gc.freeze()  # Else each full collection walks every module, and all calls wait.
            self._pipe.send(None)

    def _report(self, report: Report) -> None:
        backlog = self._pipe.backlog
        if backlog > MAX_BACKLOG:
            self._ended.set()
        elif backlog < BUSY_BACKLOG or not isinstance(report, Statistics | Tapped | Previewed):
            self._pipe.send(report)


def _raise_file_limit() -> None:
    """A call holds up to eight sockets, and the usual limit is 1024."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 0x10000 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
