"""Debian's Kamailio on generated files, and bare SIP sockets to stand around it."""

import asyncio
import contextlib
import os
import re
import secrets
import signal
import socket
import tempfile

from scudif_lab.processes import child
from scudif_media.settings import format_address
from tests.plugin.site import PATIENCE, scudif


def write_config(folder, listen, *gateways, options=()):
    pool = [word for gateway in gateways for word in ("--gateway", gateway)]
    scudif("plugin", "kamailio", "config", "--out", folder, "--listen", listen, *pool, *options)
    return folder / "kamailio.cfg"


@contextlib.asynccontextmanager
async def kamailio(config, listen):
    log = config.with_suffix(".log")
    with tempfile.TemporaryDirectory() as run, Peer(listen, listen[0]) as prober:
        command = ["kamailio", "-DD", "-E", "-n", "2", "-f", config, "-Y", run]
        async with child(command, log, grace=5) as process:
            try:
                async with asyncio.timeout(PATIENCE):
                    while not await prober.poll(0.05):
                        assert process.returncode is None, log.read_text()
                        prober.request("OPTIONS", f"sip:{format_address(listen)}")
                yield
            finally:  # after SIGTERM a worker is sometimes left behind
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
    assert "Traceback" not in log.read_text(), log.read_text()


def header(message, name):
    return re.findall(rf"^{name}: (.*)\r$", message, re.MULTILINE)


class Peer:
    """Sends what it is told to, and answers the proxy's probes with `health`."""

    def __init__(self, proxy, host="127.0.0.1"):
        self.proxy, self.health, self.probes = proxy, 200, 0
        self.socket = socket.socket(
            socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM
        )
        self.socket.bind((host, 0))
        self.socket.setblocking(False)
        self.address = self.socket.getsockname()[:2]
        self.uri = f"sip:peer@{format_address(self.address)}"
        self._seen = set()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.socket.close()

    def request(self, method, uri, *extra, call_id=None, to_tag=None, branch=None):
        branch = branch or secrets.token_hex(8)
        self._send(
            f"{method} {uri} SIP/2.0",
            f"Via: SIP/2.0/UDP {format_address(self.address)};branch=z9hG4bK{branch}",
            f"From: <{self.uri}>;tag=caller",
            f"To: <{uri}>" + (f";tag={to_tag}" if to_tag else ""),
            f"Call-ID: {call_id or secrets.token_hex(8)}",
            f"CSeq: 1 {method}",
            f"Contact: <{self.uri}>",
            "Max-Forwards: 70",
            *extra,
        )

    def in_call(self, method, uri, call_id="call", to_tag="ours"):
        route = f"Route: <sip:{format_address(self.proxy)};lr>"
        self.request(method, uri, route, call_id=call_id, to_tag=to_tag)

    def respond(self, request, status, *extra):
        names = "Via", "Record-Route", "From", "Call-ID", "CSeq"
        copied = [f"{name}: {value}" for name in names for value in header(request, name)]
        to = header(request, "To")[0]
        to += "" if ";tag=" in to else ";tag=ours"
        self._send(f"SIP/2.0 {status} Status", *copied, f"To: {to}", *extra)

    async def poll(self, seconds):
        """The next message of interest, or None. Retransmissions are of none."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    data = await asyncio.get_running_loop().sock_recv(self.socket, 65535)
                    message, fresh = data.decode(), data not in self._seen
                    self._seen.add(data)
                    if message.startswith("OPTIONS"):
                        self.probes += 1
                        self.respond(message, self.health)
                    elif fresh and not message.startswith(("SIP/2.0 100", "ACK")):
                        return message
        return None

    async def expect(self, start):
        message = await self.poll(PATIENCE)
        assert message and message.startswith(start), message
        return message

    def _send(self, *lines):
        self.socket.sendto("\r\n".join((*lines, "Content-Length: 0", "", "")).encode(), self.proxy)


async def first_of(*peers):
    """The peer that is the first to get a message, and the message."""
    async with asyncio.timeout(PATIENCE):
        while True:
            for peer in peers:
                if message := await peer.poll(0.01):
                    return peer, message
