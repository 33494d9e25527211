"""A media gateway on real sockets and the real clock, in the running event loop."""

import asyncio
import math
import os
import select
import socket
import time
from array import array
from collections.abc import Callable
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
from scudif_media.video.threads import VideoThreads

MAX_DATAGRAM = 8192

BUSY = 4
"""With more packets than this in a tick, they are fetched at each tick and half way between two.
To be woken for a packet costs several times as much as to pass it on."""

MAX_ROUNDS = 16
"""The most packets that are read from one port before ticks and commands have their turn."""

CATCH_UP_TIME = 0.04
"""The processor time that one late tick may take. An overloaded worker would never catch up, and
its commands would wait for seconds."""

_MAPPED = "::ffff:"
"""How a socket for both families writes an IPv4 address."""

VIDEO_THREADS = 2
"""One slow stream must not hold up every other."""


def _plain(source: Address) -> Address:
    return source[0].removeprefix(_MAPPED).partition("%")[0], source[1]


def _cpu_times() -> tuple[float, float]:
    return time.thread_time(), time.process_time()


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
        self._ipv6 = ":" in settings.address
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
        self._sockets: list[socket.socket | None] = [None] * 0x10000
        self._ports = array("H")
        """By port, and by file descriptor. A dictionary costs each packet more cache misses."""
        self._executor = VideoThreads(VIDEO_THREADS)
        self._gateway = MediaGateway(
            settings, self, SystemRandom(), local, self._executor, snapshots
        )
        self._commands: list[Command] = []
        self._departures: list[tuple[socket.socket, bytes, Address]] = []
        self._ready = select.epoll() if hasattr(select, "epoll") else select.poll()
        self._arrivals, self._watching = 0, False
        self._timer = self._loop.call_later(0, self._tick)
        self._half_time = self._again = self._loop.call_later(0, self._fetch)

    @property
    def contexts(self) -> list[str]:
        return list(self._gateway.contexts)

    def command(self, command: Command) -> None:
        """Carried out with all others that come in this turn of the loop."""
        if not self._commands:
            self._loop.call_soon(self._obey)
        self._commands.append(command)

    def _obey(self) -> None:
        commands, self._commands = self._commands, []
        self._gateway.command_all(commands, clock.now())
        self._deliver()

    def stop(self) -> None:
        self._commands.clear()
        for timer in (self._timer, self._half_time, self._again):
            timer.cancel()
        self._watch(False)
        self._executor.stop()
        for port in filter(None, self._ports):
            self.close(port)

    def _tick(self) -> None:
        now = clock.now()
        # Aimed at the start of a slot, even if this call is a little early or very late.
        delay = 1.25 * TICK - (now + TICK / 4) % TICK
        self._timer = self._loop.call_later(delay, self._tick)
        self._read()  # What has come already need not wait for the next tick.
        enough = time.thread_time() + CATCH_UP_TIME
        self._gateway.tick(clock.now(), lambda: time.thread_time() > enough)
        self._deliver()
        self._watch(self._arrivals <= BUSY)
        self._arrivals = 0
        if not self._watching:
            rest = max(now + delay / 2 - clock.now(), 0)
            self._half_time = self._loop.call_later(rest, self._fetch)
        room = self._gauge.tick(now, len(self._gateway.contexts), _cpu_times)
        if room is not None:
            self._on_room(room)
        if clock.now() < now + TICK:  # In a worker that is behind, transcoded video gives way.
            self._executor.start()

    def _watch(self, on: bool) -> None:
        """Whether each packet is to wake us. Only Linux's epoll can itself be waited for."""
        if on != self._watching and (fileno := getattr(self._ready, "fileno", None)):
            self._watching = on
            if on:
                self._loop.add_reader(fileno(), self._fetch)
            else:
                self._loop.remove_reader(fileno())

    def _fetch(self) -> None:
        self._read()
        self._deliver()

    def _read(self) -> None:
        """In rounds of one packet from each port, so that no flood keeps the others waiting.

        No port joins a later round. A busy worker would chase new packets, and miss its tick.
        """
        port_of, sockets = self._ports, self._sockets
        waiting = set(dict(self._ready.poll(0)))
        for _ in range(MAX_ROUNDS):
            ports, packets = [], []
            for descriptor in waiting:
                try:
                    if (sock := sockets[port := port_of[descriptor]]) is not None:
                        packets.append(sock.recvfrom(MAX_DATAGRAM))
                        ports.append(port)
                except OSError:
                    continue
            if not packets:
                return
            if self._ipv6:
                packets = [(data, _plain(source)) for data, source in packets]
            self._arrivals += len(packets)
            self._gateway.receive_all(ports, packets, clock.now())
            self._flush()
            waiting.intersection_update(dict(self._ready.poll(0)))
        self._again.cancel()
        self._again = self._loop.call_later(0, self._fetch)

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
        sock = socket.socket(socket.AF_INET6 if self._ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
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
        self._ports.extend([0] * (sock.fileno() + 1 - len(self._ports)))
        self._ports[sock.fileno()] = port
        self._ready.register(sock, select.POLLIN)
        return True

    def close(self, port: int) -> None:
        sock, self._sockets[port] = self._sockets[port], None
        assert sock
        self._ready.unregister(sock)
        self._ports[sock.fileno()] = 0
        sock.close()

    def send(self, port: int, data: bytes, destination: Address) -> None:
        if self._both_families and ":" not in destination[0]:
            destination = _MAPPED + destination[0], destination[1]
        if (sock := self._sockets[port]) is not None:
            self._departures.append((sock, data, destination))
