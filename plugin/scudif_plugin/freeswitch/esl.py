"""An Event Socket connection for asyncio: greenswitch, in a thread of its own.

greenswitch logs in and pairs replies with commands. Its reader is replaced, since it spins on a
close in mid-body, dies on what it does not expect, and decodes events before it splits them. Its
waits have no deadlines and it cannot reconnect, so any fault ends the connection and fails all that
wait on it. Whoever needs another makes a new one.
"""

import asyncio
import contextlib
import threading
from collections.abc import AsyncIterator, Callable
from queue import SimpleQueue
from types import SimpleNamespace
from typing import Any, TypeVar

import gevent
from gevent import socket
from gevent.event import AsyncResult
from gevent.pool import Group
from greenswitch import InboundESL
from greenswitch.esl import NotConnectedError

from scudif_media.errors import ProtocolError, UsageError
from scudif_media.settings import Address
from scudif_plugin.freeswitch import frames
from scudif_plugin.freeswitch.frames import Frame

T = TypeVar("T")

TIMEOUT = 5.0
"""For logging in, and for each reply."""
MAX_WAITING_EVENTS = 10_000


class Lost(Exception):
    """There is no connection, or no longer. The text says why."""


class WrongPassword(Lost):
    pass


class _Client(InboundESL):  # type: ignore[misc]
    """Lives in one thread, from its making to its end."""

    def __init__(
        self, address: Address, password: str, on_event: Callable[[Frame], object]
    ) -> None:
        super().__init__(*address, password)
        self._on_event = on_event
        self._socket = socket.socket(socket.AF_INET6 if ":" in self.host else socket.AF_INET)
        self._stream = self._socket.makefile("rb")
        self.sock = SimpleNamespace(send=self._socket.sendall)  # `send` may write only a part
        self.ended = AsyncResult()

    def connect(self) -> None:
        self._socket.connect((self.host, self.port))
        greeting = frames.read_frame(self._stream).kind
        if greeting == "text/rude-rejection":
            raise Lost("it admits no connection from this address: see apply-inbound-acl")
        if greeting != "auth/request":
            raise Lost("it is not an event socket")
        self.connected = True
        self._receive_events_greenlet = gevent.spawn(self.guarded, self.receive_events)
        try:
            self.authenticate()
        except (ValueError, KeyError):
            raise WrongPassword("it refuses the password") from None

    def receive_events(self) -> None:
        while (frame := frames.read_frame(self._stream)).kind != "text/disconnect-notice":
            if frame.kind == "text/event-plain":
                self._on_event(frames.parse_event(frame.body))
            elif frame.kind in ("command/reply", "api/response"):
                if not self._commands_sent:
                    raise ProtocolError("a reply came with no command")
                self._commands_sent.pop(0).set(frame)
            gevent.sleep(0)  # a flood must not keep the deadlines from running
        raise EOFError

    def guarded(self, job: Callable[[], object], timeout: float | None = None) -> None:
        """Runs a job whose failure is the connection's."""
        try:
            with gevent.Timeout(timeout, Lost(f"it has not answered in {timeout} s")):
                job()
        except Lost as error:
            self.end(error)
        except (EOFError, NotConnectedError):
            self.end(Lost("it closed the connection"))
        except (OSError, ProtocolError) as error:
            self.end(Lost(getattr(error, "strerror", None) or str(error)))

    def end(self, why: Lost) -> None:
        if not self.ended.ready():
            self.connected = False
            self.ended.set(why)

    def close(self) -> None:
        if self._receive_events_greenlet is not None:
            self._receive_events_greenlet.kill()
        self._stream.close()
        self._socket.close()


class Connection:
    """Made by `connect`. Every method raises Lost once the connection has ended."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._events: asyncio.Queue[Frame] = asyncio.Queue(MAX_WAITING_EVENTS)
        self._ended: asyncio.Future[Lost] = self._loop.create_future()
        self._jobs: SimpleQueue[Callable[[_Client], None]] = SimpleQueue()
        self._wake: Callable[[], None] | None = None
        self._lock = threading.Lock()
        """Keeps `_wake` from being called while its thread is taking it down."""
        self._one_at_a_time = asyncio.Lock()
        self._overrun = False

    async def send(self, command: str) -> str:
        """Takes a command built by `frames`, and gives the reply, which may be `-ERR ...`."""
        if "\r" in command or "\n\n" in command or command.endswith("\n"):
            raise ValueError("a blank line would start a second command")
        async with self._one_at_a_time:
            frame: Frame = await self._run(lambda client: client.send(command))
        return frame.headers.get("Reply-Text", frame.body).strip()

    async def api(self, *words: str) -> str | None:
        """The result, or None for an error or an unset variable."""
        result = await self.send(frames.api(*words))
        return None if result.startswith(("-ERR", "-USAGE")) or result == "_undef_" else result

    async def next_event(self) -> Frame:
        if not self._events.empty():
            return self._events.get_nowait()
        return await self._unless_lost(asyncio.ensure_future(self._events.get()))

    async def _run(self, job: Callable[[_Client], T]) -> T:
        result: asyncio.Future[T] = self._loop.create_future()

        def settle(value: T) -> None:
            if not result.done():
                result.set_result(value)

        def run(client: _Client) -> None:
            client.guarded(
                lambda: self._loop.call_soon_threadsafe(settle, job(client)), self._timeout
            )

        self._in_thread(run)
        return await self._unless_lost(result)

    async def _unless_lost(self, future: asyncio.Future[T]) -> T:
        try:
            either: list[asyncio.Future[Any]] = [future, self._ended]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if future.done():
                return future.result()
            raise self._ended.result()
        finally:
            future.cancel()

    def _in_thread(self, job: Callable[[_Client], None]) -> None:
        self._jobs.put(job)
        with self._lock:
            if self._wake:
                self._wake()

    def _end(self, why: str) -> None:
        self._in_thread(lambda client: client.end(Lost(why)))

    def _keep_event(self, event: Frame) -> None:
        try:
            self._events.put_nowait(event)
        except asyncio.QueueFull:
            if not self._overrun:
                self._overrun = True
                self._end("its events come faster than they can be read")

    def _serve(self, address: Address, password: str) -> None:
        """The thread."""
        tell = self._loop.call_soon_threadsafe
        hub, jobs = gevent.get_hub(), Group()
        try:
            client = _Client(address, password, lambda event: tell(self._keep_event, event))
        except OSError as error:
            hub.destroy(destroy_loop=True)
            tell(self._ended.set_result, Lost(error.strerror))
            return

        def start_jobs() -> None:
            while not self._jobs.empty():
                jobs.spawn(self._jobs.get(), client)

        with hub.loop.async_() as watcher:
            watcher.start(start_jobs)
            with self._lock:
                self._wake = watcher.send
            start_jobs()
            why = client.ended.get()
            with self._lock:
                self._wake = None
            watcher.stop()
        jobs.kill()
        client.close()
        hub.destroy(destroy_loop=True)
        tell(self._ended.set_result, why)


@contextlib.asynccontextmanager
async def connect(
    address: Address, password: str, timeout: float = TIMEOUT
) -> AsyncIterator[Connection]:
    """Raises Lost if there is no logging in, and UsageError for a password that cannot be sent."""
    if not (password and password.isprintable()):
        raise UsageError("the event socket's password must be one line of text")
    connection = Connection(timeout)
    threading.Thread(target=connection._serve, args=(address, password), daemon=True).start()
    try:
        await connection._run(_Client.connect)
        yield connection
    finally:
        connection._end("it was closed")
        await asyncio.wait([connection._ended], timeout=timeout)
