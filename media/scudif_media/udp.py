"""A media gateway on real sockets and the real clock, in the running event loop."""

import asyncio
import math
import os
import selectors
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from random import SystemRandom

from scudif_media import clock, state
from scudif_media.check import check_codecs
from scudif_media.context import Record
from scudif_media.control import Command, Report
from scudif_media.errors import UsageError
from scudif_media.frames import LocalParty
from scudif_media.gateway import TICK, MediaGateway
from scudif_media.load import Gauge
from scudif_media.settings import Address, MediaSettings
from scudif_media.video import QCIF, mpeg4_configuration

MAX_DATAGRAM = 8192

POLL = 0.004
"""The longest that a packet waits in its socket, while the gateway keeps up."""

MAX_ROUNDS = 16
"""The most packets that are read from one port before ticks and commands have their turn."""

CATCH_UP_TIME = 0.04
"""The processor time that one late tick may take. An overloaded worker would never catch up, and
its commands would wait for seconds."""

_MAPPED = "::ffff:"
"""How a socket for both families writes an IPv4 address."""

VIDEO_THREADS = 2
"""One slow stream must not hold up every other."""


class UdpGateway:
    """Plain sockets: asyncio's transports cannot be opened within a command."""

    def __init__(
        self,
        settings: MediaSettings,
        on_report: Callable[[Report], None],
        local: Callable[[str], LocalParty] | None = None,
        *,
        standby: bool = False,
        snapshots: bool = True,
        on_room: Callable[[int], None] = lambda calls: None,
    ) -> None:
        """Raises UsageError if no call could ever be served. A standby's address comes later."""
        self.lease = math.inf
        """After this time the calls may be another node's, and nothing is sent."""
        self._address = settings.address
        self._family = socket.AF_INET6 if ":" in settings.address else socket.AF_INET
        self._both_families = settings.address == "::"
        try:
            if not standby:
                self._bind(0).close()
        except OSError as error:
            raise UsageError(f"media.address {settings.address}: {error.strerror}") from None
        check_codecs()
        state.prepare(Record)
        mpeg4_configuration(QCIF)  # Else the first video call would make all others wait for it.
        self._loop = asyncio.get_running_loop()
        self._on_report, self._on_room = on_report, on_room
        self._gauge = Gauge(min(1 + VIDEO_THREADS, os.cpu_count() or 1))
        self._sockets: dict[int, socket.socket] = {}
        self._executor = ThreadPoolExecutor(VIDEO_THREADS, "video")
        self._gateway = MediaGateway(
            settings, self, SystemRandom(), local, self._executor, snapshots
        )
        self._departures: list[tuple[socket.socket, bytes, Address]] = []
        self._woken_at = 0.0
        self._selector = selectors.DefaultSelector()
        self._poller = self._loop.call_later(0, self._poll)
        self._timer = self._loop.call_later(0, self._tick)

    @property
    def contexts(self) -> list[str]:
        return list(self._gateway.contexts)

    def command(self, command: Command) -> None:
        self._gateway.command(command, clock.now())
        self._deliver()

    def stop(self) -> None:
        self._timer.cancel()
        self._poller.cancel()
        self._loop.remove_reader(self._selector.fileno())
        self._executor.shutdown(wait=False, cancel_futures=True)
        for port in list(self._sockets):
            self.close(port)
        self._selector.close()

    def _tick(self) -> None:
        now = clock.now()
        # Aimed at the start of a slot, even if this call is a little early or very late.
        self._timer = self._loop.call_later(1.25 * TICK - (now + TICK / 4) % TICK, self._tick)
        self._read()  # What has come already need not wait for the next tick.
        enough = time.thread_time() + CATCH_UP_TIME
        self._gateway.tick(clock.now(), lambda: time.thread_time() > enough)
        self._deliver()
        room = self._gauge.tick(now, lambda: (time.thread_time(), time.process_time()))
        if room is not None:
            self._on_room(room)

    def _wake(self) -> None:
        last, self._woken_at = self._woken_at, clock.now()
        if self._woken_at < last + POLL:
            self._loop.remove_reader(self._selector.fileno())
            self._poll()
        else:
            self._read()
            self._deliver()

    def _poll(self) -> None:
        """While packets keep coming we look in on them, which costs far less than being woken."""
        rounds = 0
        while rounds < MAX_ROUNDS and self._read():
            rounds += 1
        if rounds:
            self._poller = self._loop.call_later(POLL * (rounds < MAX_ROUNDS), self._poll)
            self._deliver()
        else:
            self._loop.add_reader(self._selector.fileno(), self._wake)

    def _read(self) -> bool:
        """One packet from each port that has any, so that no flood keeps the others waiting."""
        arrivals = []
        for key, _ in self._selector.select(0):
            port, recvfrom = key.data
            try:
                arrivals.append((port, recvfrom(MAX_DATAGRAM)))
            except OSError:
                continue
        now, receive, ipv6 = clock.now(), self._gateway.receive, self._family is socket.AF_INET6
        for port, (data, source) in arrivals:
            if ipv6:
                source = source[0].removeprefix(_MAPPED).partition("%")[0], source[1]
            receive(port, data, source, now)
        self._flush()
        return bool(arrivals)

    def _flush(self) -> None:
        """System calls empty the processor's caches, so they are kept apart from the work."""
        for sock, data, destination in self._departures if clock.now() < self.lease else ():
            try:
                sock.sendto(data, destination)
            except OSError:
                continue  # A full buffer or a missing route is one more lost packet.
        self._departures.clear()

    def _deliver(self) -> None:
        self._flush()
        reports, self._gateway.reports = self._gateway.reports, []
        for report in reports:
            self._on_report(report)

    def _bind(self, port: int) -> socket.socket:
        sock = socket.socket(self._family, socket.SOCK_DGRAM)
        sock.setblocking(False)
        try:
            if self._both_families:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
            sock.bind((self._address, port))
        except OSError:
            sock.close()
            raise
        return sock

    # The gateway's `Sockets`.

    def open(self, port: int) -> bool:
        try:
            sock = self._sockets[port] = self._bind(port)
        except OSError:
            return False
        self._selector.register(sock, selectors.EVENT_READ, (port, sock.recvfrom))
        return True

    def close(self, port: int) -> None:
        sock = self._sockets.pop(port)
        self._selector.unregister(sock)
        sock.close()

    def send(self, port: int, data: bytes, destination: Address) -> None:
        if self._both_families and ":" not in destination[0]:
            destination = _MAPPED + destination[0], destination[1]
        self._departures.append((self._sockets[port], data, destination))
