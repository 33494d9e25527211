"""What the guest's cases share: osmo-stp, and nodes on real sockets."""

import asyncio
import contextlib

from scudif_gateway.edge import Edge
from scudif_lab import processes
from scudif_lab.world import SilentMedia

STP = "127.0.0.1:2905"
PATIENCE = 60
"""The guest is emulated, and slow."""

_HEAD = """
log stderr
 logging filter all 1
 logging level set-all notice
line vty
 bind 127.0.0.1
cs7 instance 0
"""
_LISTEN = """
 listen m3ua 2905
  local-ip 127.0.0.1
  accept-asp-connections {}
"""
_STATIC_PEER = """
 asp asp-{context} {port} 2905 m3ua
  local-ip 127.0.0.1
  remote-ip 127.0.0.1
  role sg
  sctp-role server
 as as-{context} m3ua
  asp asp-{context}
  routing-key {context} {point_code}
 route-table system
  update route {point_code} 7.255.7 linkset as-{context}
"""


def stp(folder, static=()):
    """Runs osmo-stp for a block. It takes registrations, or else just the `static` peers."""
    if static:
        body = "".join(_STATIC_PEER.format(**peer) for peer in static)
        body += _LISTEN.format("pre-configured")
    else:
        body = " xua rkm routing-key-allocation dynamic-permitted"
        body += _LISTEN.format("dynamic-permitted")
    config = folder / "osmo-stp.cfg"
    config.write_text("".join(line + "\n" for line in (_HEAD + body).splitlines() if line))
    return processes.child(["osmo-stp", "-c", config], folder / "osmo-stp.log", grace=10)


async def until(condition, what):
    await processes.until(condition, what, PATIENCE)


class AgreeingMedia:
    """A media service that carries nothing, and so loads no codec."""

    def __init__(self):
        self._media = SilentMedia(20000)

    async def start(self, on_report):
        self._on_report = on_report

    def send(self, command):
        self._media.command(command, 0)
        while self._media.reports:
            asyncio.get_running_loop().call_soon(self._on_report, self._media.reports.pop(0))

    async def close(self):
        pass


@contextlib.asynccontextmanager
async def running(node):
    edge = Edge(node, AgreeingMedia())
    if user := getattr(node, "user", None):
        user.on_act = edge.flush
    await edge.start()
    try:
        yield edge
    finally:
        await edge.close()
    assert not node.counters["faults"]
