"""The IPv4 address that moves to whichever node is active."""

import asyncio
import contextlib
import socket
from collections.abc import Iterable
from ipaddress import IPv4Interface
from pathlib import Path

from scudif_gateway import network
from scudif_media.errors import UsageError
from scudif_media.settings import Address

LIFETIME = 3
"""The kernel removes the address after this many seconds, so it does not outlive its holder."""
RESET_TIME = 0.05

_ARP = 0x0806
_CAP_NET_ADMIN, _CAP_NET_RAW = 12, 13


class ServiceAddress:
    def __init__(self, address: IPv4Interface, interface: str) -> None:
        """Raises UsageError now for what would otherwise fail at the worst moment."""
        self.ip = str(address.ip)
        self._address, self._interface = address, interface
        try:
            self._index = socket.if_nametoindex(interface)
            status = Path("/proc/self/status").read_text()
        except OSError:
            raise UsageError(f"cluster.interface: there is no interface {interface!r}") from None
        capabilities = int(status.partition("CapEff:")[2].split()[0], 16)
        if not all(capabilities >> bit & 1 for bit in (_CAP_NET_ADMIN, _CAP_NET_RAW)):
            raise UsageError("cluster.service_address needs CAP_NET_ADMIN and CAP_NET_RAW")
        try:
            network.interfaces()  # which also loads pyroute2, as a take-over has no time to
        except network.NoNetlink as error:
            raise UsageError(f"cluster.service_address: {error}") from None

    async def hold(self) -> None:
        """Adds or renews the address, and tells the neighbours where it is. Raises OSError."""
        await self._change("replace", valid_lft=LIFETIME, preferred_lft=LIFETIME)
        with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.bind((self._interface, _ARP))
            ours = sock.getsockname()[4] + self._address.packed
            # An ARP announcement (RFC 5227 2.3): a request for our own address.
            request = bytes.fromhex("0001080006040001") + ours + bytes(6) + self._address.packed
            sock.sendto(request, (self._interface, _ARP, 0, 0, b"\xff" * 6))

    async def reset(self, connections: Iterable[tuple[Address, Address]]) -> None:
        """Ends the former holder's TCP connections, before their peers lose a message in them.

        A peer answers our SYN with the connection's own numbers, and our kernel answers that with
        a RST which the peer believes (RFC 9293 3.5.1).
        """
        with contextlib.ExitStack() as sockets:
            for local, remote in connections:
                with contextlib.suppress(OSError):
                    sock = sockets.enter_context(socket.socket())
                    sock.setblocking(False)
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    sock.bind(local)
                    sock.connect_ex(remote)
            await asyncio.sleep(RESET_TIME)

    async def release(self) -> None:
        with contextlib.suppress(OSError):
            await self._change("del")

    async def _change(self, command: str, **more: int) -> None:
        more |= {"index": self._index, "prefixlen": self._address.network.prefixlen}
        try:
            async with asyncio.timeout(LIFETIME):
                await asyncio.to_thread(
                    network.ask, lambda netlink: netlink.addr(command, address=self.ip, **more)
                )
        except network.NoNetlink as error:
            raise OSError(str(error)) from None
