"""SCTP associations for the edge, on Linux's own sockets.

asyncio's transports run messages together under back-pressure, and uvloop's refuse the socket, so
this one is driven by readiness callbacks: one `sendmsg` and one `recvmsg` for each message.
"""

import asyncio
import logging
import socket
import struct
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from scudif_gateway.stack import SctpUse
from scudif_media.errors import UsageError
from scudif_media.settings import Address

if TYPE_CHECKING:
    from scudif_gateway.connection import Connection

log = logging.getLogger(__name__)

MAX_MESSAGE = 1 << 16
STREAMS = 17
_READS_AT_ONCE = 64
_ACCEPT_PAUSE = 1.0

# From <linux/sctp.h>.
_SCTP = 132
_INITMSG, _NODELAY, _STATUS = 2, 3, 14
_SNDINFO = 2
_STATUS_SIZE, _OUT_STREAMS_AT = 256, 18


def require(name: str) -> None:
    """Raises UsageError if the stack so named could open no SCTP socket here."""
    try:
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, _SCTP).close()
    except OSError as error:
        raise UsageError(
            f"{name}: this kernel offers no SCTP ({error.strerror}): load its sctp module, or set "
            f'transport = "tcp" in [{name}]'
        ) from None


def _open(family_of: Address, local: Address | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in family_of[0] else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_STREAM, _SCTP)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(_SCTP, _NODELAY, 1)
        sock.setsockopt(_SCTP, _INITMSG, struct.pack("=4H", STREAMS, 0, 0, 0))
        if local:
            sock.bind(local)
    except OSError:
        sock.close()
        raise
    return sock


def listen(address: Address) -> socket.socket:
    sock = _open(address, address)
    try:
        sock.listen()
    except OSError:
        sock.close()
        raise
    return sock


async def connect(remote: Address, source: Address | None = None) -> socket.socket:
    sock = _open(remote, source)
    try:
        await asyncio.get_running_loop().sock_connect(sock, remote)
    except BaseException:
        sock.close()
        raise
    return sock


class Server:
    """Gives each association that a listening socket accepts to a new connection."""

    def __init__(
        self, sock: socket.socket, use: SctpUse, acceptor: Callable[[], "Connection"]
    ) -> None:
        self._sock, self._use, self._acceptor = sock, use, acceptor
        self._loop = asyncio.get_running_loop()
        self._pause: asyncio.TimerHandle | None = None
        self._watch()

    def close(self) -> None:
        self._loop.remove_reader(self._sock)
        if self._pause:
            self._pause.cancel()

    def _watch(self) -> None:
        self._loop.add_reader(self._sock, self._accept)

    def _accept(self) -> None:
        try:
            Association(self._sock.accept()[0], self._use, self._acceptor())
        except (BlockingIOError, ConnectionError):
            pass
        except OSError as error:  # such as having no file descriptor left
            log.warning("cannot accept an SCTP association: %s", error)
            self._loop.remove_reader(self._sock)
            self._pause = self._loop.call_later(_ACCEPT_PAUSE, self._watch)


class Association(asyncio.Transport):
    """Takes over a connected socket. Raises OSError if the peer has gone already."""

    def __init__(self, sock: socket.socket, use: SctpUse, connection: "Connection") -> None:
        try:
            sock.setblocking(False)
            super().__init__({"peername": sock.getpeername(), "sockname": sock.getsockname()})
            status = sock.getsockopt(_SCTP, _STATUS, _STATUS_SIZE)
        except OSError as error:
            sock.close()
            raise ConnectionAbortedError(error.errno, error.strerror) from None
        self._streams: int = struct.unpack_from("=H", status, _OUT_STREAMS_AT)[0]
        self._sock, self._use, self._connection = sock, use, connection
        self._loop = asyncio.get_running_loop()
        self._unread = b""
        self._unsent: deque[bytes] = deque()
        self._unsent_octets = 0
        self._closed = False
        self._loop.add_reader(sock, self._read)
        connection.connection_made(self)

    def write(self, data: Any) -> None:
        """Sends one whole message."""
        if self._closed:
            return
        self._unsent.append(data)
        self._unsent_octets += len(data)
        if len(self._unsent) == 1 and not self._send():
            self._loop.add_writer(self._sock, self._resume)

    def writelines(self, list_of_data: Iterable[Any]) -> None:
        """Each is a message of its own."""
        for data in list_of_data:
            self.write(data)

    def get_write_buffer_size(self) -> int:
        return self._unsent_octets

    def is_closing(self) -> bool:
        return self._closed

    def close(self) -> None:
        """The kernel still delivers what it has taken; what it had no room for is lost."""
        if not self._closed:
            self._closed = True
            self._loop.remove_reader(self._sock)
            self._loop.remove_writer(self._sock)
            self._sock.close()
            self._loop.call_soon(self._connection.connection_lost, None)

    def abort(self) -> None:
        self.close()

    def _send(self) -> bool:
        """False if some must wait for room."""
        while self._unsent and not self._closed:
            data = self._unsent[0]
            stream = self._use.stream(data, self._streams)
            # The payload protocol identifier alone is in network byte order.
            info = struct.pack("=HH", stream, 0) + self._use.ppid.to_bytes(4) + bytes(8)
            try:
                self._sock.sendmsg([data], [(_SCTP, _SNDINFO, info)], socket.MSG_NOSIGNAL)
            except BlockingIOError:
                return False
            except OSError:
                self.close()
            self._unsent_octets -= len(self._unsent.popleft())
        return True

    def _resume(self) -> None:
        if self._send() and not self._closed:
            self._loop.remove_writer(self._sock)

    def _read(self) -> None:
        for _ in range(_READS_AT_ONCE):
            if self._closed:
                return
            try:
                data, _, flags, _ = self._sock.recvmsg(MAX_MESSAGE)
            except BlockingIOError:
                return
            except OSError:
                data, flags = b"", 0
            self._unread += data
            if not data or len(self._unread) > MAX_MESSAGE:
                self.close()
            elif flags & socket.MSG_EOR:
                message, self._unread = self._unread, b""
                self._connection.message_received(message)
