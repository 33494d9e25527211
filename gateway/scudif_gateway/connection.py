"""A stream connection of the edge: cuts what arrives into the stack's messages."""

import asyncio
import logging
import ssl
from typing import TYPE_CHECKING, cast

from scudif_gateway import sctp
from scudif_gateway.stack import Link, Listener, Packet
from scudif_media.errors import ProtocolError
from scudif_media.settings import Address, format_address

if TYPE_CHECKING:
    from scudif_gateway.edge import Edge

log = logging.getLogger(__name__)

MAX_UNREAD = 1 << 17
MAX_UNSENT = 1 << 22
MAX_WAITING_PACKETS = 256
MESSAGE_TIMEOUT = 30.0
"""How long a peer may take over one message, and one that has connected to us over its first."""


class Connection(asyncio.Protocol):
    """Accepted on a listener, or made for a link."""

    link: Link

    def __init__(self, edge: "Edge", name: str, origin: Listener | Link) -> None:
        self.name = name
        if isinstance(origin, Link):
            self.link = origin
        self._origin = origin
        self._edge = edge
        self._stack = edge.node.stacks[name]
        self._transport: asyncio.Transport | None = None
        self._local: Address = ("", 0)
        self._unread = b""
        self._waiting: list[Packet] = []
        self._unsent: list[bytes] = []
        self._stalled: asyncio.TimerHandle | None = None
        self._closing = False

    async def connect(self, timeout: float, tls: ssl.SSLContext | None) -> None:
        name = self._stack.tls.server_name if tls and self._stack.tls else None
        try:
            async with asyncio.timeout(timeout):
                if (use := self._stack.sctp) and self.link.transport == "sctp":
                    sctp.Association(await sctp.connect(self.link.remote, use.source), use, self)
                    return
                await asyncio.get_running_loop().create_connection(
                    lambda: self, *self.link.remote, ssl=tls, server_hostname=name
                )
        except OSError as error:
            log.info("%s: no connection to %s: %r", self.name, self._peer, error)
            self._edge.closed(self)

    def send(self, packet: Packet) -> None:
        if self._closing:
            return
        if self._transport is None:
            if len(self._waiting) < MAX_WAITING_PACKETS:
                self._waiting.append(packet)
        elif self._transport.get_write_buffer_size() > MAX_UNSENT:
            self._abort("it does not read")
        elif not self._transport.is_closing():
            if not self._unsent:
                asyncio.get_running_loop().call_soon(self._write)
            self._unsent.append(packet.data)
            self._edge.sent(self.name, packet, self._local)

    def _write(self) -> None:
        """The messages of one turn of the event loop take one system call."""
        messages, self._unsent = self._unsent, []
        if messages and self._transport and not self._transport.is_closing():
            self._transport.writelines(messages)

    def close(self) -> None:
        self._closing = True
        self._write()
        if self._transport:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        remote = transport.get_extra_info("peername") or ("", 0)
        if isinstance(self._origin, Listener):
            self.link = Link(self._origin.transport, self._origin.address, remote[:2])
        if self._closing or not remote[1]:
            self.close()
            return
        self._local = transport.get_extra_info("sockname")[:2]
        while self._waiting:
            self.send(self._waiting.pop(0))
        self._watch(isinstance(self._origin, Listener))
        self._edge.opened(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._closing = True
        self._watch(False)
        self._edge.closed(self)

    def data_received(self, data: bytes) -> None:
        self._unread += data
        while self._unread and not self._closing:
            try:
                length = self._stack.wire_of(self.link).frame(self._unread)
            except ProtocolError as error:
                self._abort(str(error))
                return
            if not length or length > len(self._unread):
                break
            message, self._unread = self._unread[:length], self._unread[length:]
            self.message_received(message)
        if len(self._unread) > MAX_UNREAD:
            self._abort(f"a message is longer than {MAX_UNREAD} octets")
        elif self._unread:
            self._watch(True)

    def message_received(self, message: bytes) -> None:
        self._watch(False)
        self._edge.received(self.name, Packet(self.link, message), self._local)

    @property
    def _peer(self) -> str:
        return format_address(self.link.remote)

    def _watch(self, in_message: bool) -> None:
        if in_message and not self._stalled:
            loop = asyncio.get_running_loop()
            self._stalled = loop.call_later(MESSAGE_TIMEOUT, self._abort, "a message never ended")
        elif not in_message and self._stalled:
            self._stalled.cancel()
            self._stalled = None

    def _abort(self, reason: str) -> None:
        log.warning("%s: closing the connection with %s: %s", self.name, self._peer, reason)
        self._stack.counters["dropped"] += 1
        self._closing = True
        if self._transport:
            self._transport.abort()
