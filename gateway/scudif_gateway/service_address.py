"""The IPv4 address that moves to whichever node is active."""

import asyncio
import contextlib
import socket
from ipaddress import IPv4Interface
from pathlib import Path

from scudif_media.errors import UsageError

LIFETIME = 3
"""The kernel removes the address after this many seconds, so it does not outlive its holder."""

_ARP = 0x0806
_CAP_NET_ADMIN, _CAP_NET_RAW = 12, 13


class ServiceAddress:
    def __init__(self, address: IPv4Interface, interface: str) -> None:
        """Raises UsageError now for what would otherwise fail at the worst moment."""
        from pyroute2 import AsyncIPRoute, NetlinkError  # slow to load, and few nodes need it

        self.ip = str(address.ip)
        self._address, self._interface = address, interface
        self._netlink, self._refusal = AsyncIPRoute, NetlinkError
        try:
            self._index = socket.if_nametoindex(interface)
            status = Path("/proc/self/status").read_text()
        except OSError:
            raise UsageError(f"cluster.interface: there is no interface {interface!r}") from None
        capabilities = int(status.partition("CapEff:")[2].split()[0], 16)
        if not all(capabilities >> bit & 1 for bit in (_CAP_NET_ADMIN, _CAP_NET_RAW)):
            raise UsageError("cluster.service_address needs CAP_NET_ADMIN and CAP_NET_RAW")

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

    async def release(self) -> None:
        with contextlib.suppress(OSError):
            await self._change("del")

    async def _change(self, command: str, **more: int) -> None:
        prefix = self._address.network.prefixlen
        try:
            async with asyncio.timeout(LIFETIME), self._netlink(groups=0) as netlink:
                await netlink.addr(
                    command, index=self._index, address=self.ip, prefixlen=prefix, **more
                )
        except self._refusal as error:
            raise OSError(error.code, f"netlink refuses {self._address}: {error}") from None
