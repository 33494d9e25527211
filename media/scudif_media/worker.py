"""A media worker: a gateway in a process of its own.

If its parent dies, it keeps its calls' media flowing for a while, so that a restarted parent finds
them running. Otherwise it ends with its parent.
"""

import asyncio
import gc
import os
import socket
from collections.abc import Callable

from scudif_media.control import Command, Previewed, Report, Statistics, Tapped
from scudif_media.errors import UsageError
from scudif_media.files import raise_file_limit
from scudif_media.frames import LocalParty
from scudif_media.pipe import DIALECT, Lease, Pipe, Ready, Room, Start, Stop
from scudif_media.udp import UdpGateway

BUSY_BACKLOG = 4 << 20
"""With so many octets unread by the parent, reports that it can do without are dropped."""

MAX_BACKLOG = 64 << 20
"""A parent that leaves so many unread is taken for dead."""

ORPHAN_TIME = 30.0


class Worker:
    def __init__(self, local: Callable[[str], LocalParty] | None = None) -> None:
        self._local = local
        self._start: Start | None = None
        self._gateway: UdpGateway | None = None

    async def run(self, sock: socket.socket | None) -> None:
        raise_file_limit()
        while sock:
            self._ended = asyncio.Event()
            self._pipe = Pipe(self._receive, self._ended.set)
            await asyncio.get_running_loop().create_unix_connection(lambda: self._pipe, sock=sock)
            await self._ended.wait()
            self._pipe.close()
            sock = await self._await_successor()
        if self._gateway:
            self._gateway.stop()

    async def _await_successor(self) -> socket.socket | None:
        path = self._start.rendezvous if self._start else None
        if not (path and self._gateway and self._gateway.contexts):
            return None
        try:
            path.unlink(missing_ok=True)
            with socket.create_server(str(path), family=socket.AF_UNIX) as listener:
                listener.setblocking(False)
                async with asyncio.timeout(ORPHAN_TIME):
                    return (await asyncio.get_running_loop().sock_accept(listener))[0]
        except OSError:
            return None
        finally:
            path.unlink(missing_ok=True)

    def _receive(self, message: Start | Stop | Lease | Command) -> None:
        match message:
            case Start():
                self._begin(message)
            case Stop():
                self._start = None
            case _ if self._gateway is None:
                pass
            case Lease(until=until):
                self._gateway.lease = until
            case _:
                self._gateway.command(message)

    def _begin(self, start: Start) -> None:
        if self._gateway and start != self._start:  # the successor is configured otherwise
            self._gateway.stop()
            self._gateway = None
        try:
            self._gateway = self._gateway or UdpGateway(
                start.settings,
                self._report,
                self._local,
                standby=start.standby,
                snapshots=self._local is None,  # nobody takes over a simulated party
                on_room=self._tell_room,
            )
        except UsageError as error:
            self._pipe.send(error)
            self._pipe.close()
        else:
            self._start = start
            gc.freeze()  # Else each full collection walks every module, and all calls wait.
            self._pipe.flush()
            self._pipe.send(Ready(os.getpid(), self._gateway.contexts, DIALECT))
            self._pipe.flush()

    def _tell_room(self, calls: int) -> None:
        if self._pipe.backlog < BUSY_BACKLOG:
            self._pipe.send(Room(calls))

    def _report(self, report: Report) -> None:
        backlog = self._pipe.backlog
        if backlog > MAX_BACKLOG:
            self._ended.set()
        elif backlog < BUSY_BACKLOG or not isinstance(report, Statistics | Tapped | Previewed):
            self._pipe.send(report)
