"""Our IuUP against osmo-mgw's, over real sockets and a simulated clock."""

import asyncio
import contextlib
import re
import select
import socket

import pytest

from scudif_media.bearers import Amr
from scudif_media.control import BearerUp, Datagram
from tests.gateway.mm.osmocom import own_host, program
from tests.media.path import rig

pytestmark = [pytest.mark.realtime, pytest.mark.peer("osmo-mgw")]

CODEC = Amr((7,))
IUUP = "a=rtpmap:96 VND.3GPP.IUFP/16000"
OCTET_ALIGNED = "a=rtpmap:96 AMR/8000\r\na=fmtp:96 octet-align=1"


class Bridge(rig.Network):
    """Gives each terminal a real socket, and a connection on one endpoint of the MGW."""

    def __init__(self, host, cleanup):
        super().__init__()
        self.host, self.cleanup, self.sockets = host, cleanup, {}
        self.endpoint, self.control = "rtpbridge/*@mgw", self._socket()

    def _socket(self):
        sock = self.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.bind((self.host, 0))
        sock.settimeout(30)
        return sock

    def connect(self, terminal, formats):
        """Gives the MGW's address for it."""
        sock = self.sockets[terminal.audio(0)] = self._socket()
        lines = [f"CRCX {len(self.sockets)} {self.endpoint} MGCP 1.0", "C: 1", "M: sendrecv", ""]
        lines += ["v=0", f"c=IN IP4 {self.host}", f"m=audio {sock.getsockname()[1]} RTP/AVP 96"]
        self.control.sendto("\r\n".join([*lines, formats, ""]).encode(), (self.host, 2427))
        answer = self.control.recv(2048).decode()
        assert answer.startswith("200"), answer
        if named := re.search(r"Z: (\S+)", answer):
            self.endpoint = named[1]
        return self.host, int(re.search(r"m=audio (\d+)", answer)[1])

    def send(self, source, destination, data):
        if source in self.sockets and destination[0] == self.host:
            self.sockets[source].sendto(data, destination)

    def talk(self, seconds):
        """Each step waits for the MGW to catch up, which its answer to an audit shows."""
        for step in range(round(seconds / 0.02)):
            self.run(0.02)
            audit = f"AUEP {100 + step} {self.endpoint} MGCP 1.0\r\n"
            self.control.sendto(audit.encode(), (self.host, 2427))
            self.control.recv(2048)
            for address, sock in self.sockets.items():
                while select.select([sock], [], [], 0)[0]:
                    data, source = sock.recvfrom(2048)
                    self.hosts[address[0]].deliver(Datagram(self.now, source, address, data))


@pytest.mark.parametrize("far_formats", [OCTET_ALIGNED, IUUP], ids=["to AMR", "to IuUP"])
def test_initialisation_and_speech_pass_both_ways(tmp_path, far_formats):
    """The MGW answers our initialisation, and towards a second IuUP end sends its own."""

    async def run():
        host = own_host()
        async with program("osmo-mgw", tmp_path, host):
            with contextlib.ExitStack() as cleanup:
                bridge = Bridge(host, cleanup)
                near, far = (rig.terminal(bridge, hz=hz, codec=CODEC) for hz in (440, 660))
                near.modify(0, rig.iu(bridge.connect(near, IUUP), CODEC, initiates=True))
                address = bridge.connect(far, far_formats)
                amr = rig.rtp(address, CODEC, octet_aligned=True)
                far.modify(0, rig.iu(address, CODEC) if far_formats == IUUP else amr)
                bridge.talk(2)
                return near, far

    near, far = asyncio.run(run())
    for listener, hz in (near, 660), (far, 440):
        assert listener.notices(0, BearerUp)
        spoken = {frame.data for frame in rig.tone(hz, CODEC)}
        assert sum(frame.data in spoken for frame in listener.party.heard) > 80
