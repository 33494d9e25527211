"""What is measured: a real gateway with a simulated party on each side, and rtpengine."""

import asyncio
import contextlib
import re
import socket
import sys
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path
from random import SystemRandom

from benchmarks.load.generator import Generator, Party
from scudif_gateway.edge import Edge
from scudif_gateway.events import Mode
from scudif_gateway.server import cancel, clear_calls
from scudif_gateway.sip.settings import SipSettings
from scudif_gateway.sip.stack import SipStack
from scudif_lab.processes import LOOPBACK, Failure, child, free_addresses, until
from scudif_lab.rig import GatewayProcess, cs_section, cs_stack
from scudif_lab.user import MULTIMEDIA_FIRST, SPEECH_FIRST, Habits, Station, UserLeg
from scudif_media import control
from scudif_media.bearers import G711, AudioStream, RtpBearer
from scudif_media.settings import Address, format_address

CALLED = "5550199"
AT_ONCE = 10
"""How many calls are set up together."""


@contextlib.asynccontextmanager
async def generating() -> AsyncIterator[Generator]:
    generator = Generator()
    task = asyncio.create_task(generator.run())
    try:
        yield generator
    finally:
        await cancel(task)


class Gateway:
    """`scudif run` as it comes, with one media worker, between a CS caller and a SIP phone."""

    def __init__(self, cs: str, audio: str = "amr", video: str = "h263-1998") -> None:
        sip, phone, cs_gateway, cs_station = free_addresses(4)
        rng = SystemRandom()
        settings = SipSettings(listen=phone, peer=sip, audio_codecs=(audio,), video_codecs=(video,))
        self.caller = Station("caller", cs_stack(cs, cs_gateway, cs_station), rng)
        self.phone = Station("phone", SipStack(settings, rng), rng, Habits(answers_after=0))
        self.calls: list[UserLeg] = []
        self._dialled = 0
        self._sections = {
            "sip": {"listen": format_address(sip), "peer": format_address(phone)},
            cs: cs_section(cs, cs_gateway, cs_station),
        }

    @contextlib.asynccontextmanager
    async def running(self, *media: control.MediaService) -> AsyncIterator[None]:
        """`media` are the caller's and the phone's."""
        process = GatewayProcess(self._sections, lambda event: None)
        async with contextlib.AsyncExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            await stack.enter_async_context(process.running(Path(folder, "gateway.log")))
            await process.ready()
            for station, service in zip((self.caller, self.phone), media, strict=True):
                edge = Edge(station, service)
                station.user.on_act = edge.flush
                await edge.start()
                stack.push_async_callback(edge.close)
                stack.push_async_callback(clear_calls, edge)
            await until(lambda: self.caller.stack.ready, "the CS link")
            yield

    @contextlib.asynccontextmanager
    async def loaded(self) -> AsyncIterator[Generator]:
        async with generating() as generator, self.running(*(Party(generator, n) for n in (0, 1))):
            yield generator

    async def hold(self, count: int, mode: Mode) -> bool:
        """Makes or ends calls until there are so many. False if the gateway is full."""
        self.calls = [call for call in self.calls if call.active]
        while len(self.calls) > count:
            for _ in range(min(AT_ONCE, len(self.calls) - count)):
                self.calls.pop().hang_up()
            await until(lambda: len(self.caller.calls) <= len(self.calls), "calls to end", 30)
        refused = False
        while missing := count - len(self.calls):
            new = [self._dial(mode) for _ in range(min(AT_ONCE, missing))]
            await until(lambda: all(c.active or c.finished for c in new), "an answer", 40)  # noqa: B023
            self.calls += [call for call in new if call.active]
            if all(call.active for call in new):
                refused = False
            elif refused:
                print(f"refused: {next(c for c in new if not c.active).cause}", file=sys.stderr)
                return False
            else:
                refused = True
                await asyncio.sleep(2)  # The setting up of calls may be what filled the worker.
        return True

    def _dial(self, mode: Mode) -> UserLeg:
        self._dialled += 1
        modes = SPEECH_FIRST if mode is Mode.SPEECH else MULTIMEDIA_FIRST
        return self.caller.dial(CALLED, modes, calling=str(1_000_000 + self._dialled))


class Rtpengine:
    """In user space, with one thread as our worker has."""

    def __init__(self, generator: Generator, control_socket: socket.socket) -> None:
        self._generator, self._socket = generator, control_socket
        self._calls = self._cookie = 0

    @classmethod
    @contextlib.asynccontextmanager
    async def running(cls, generator: Generator) -> AsyncIterator["Rtpengine"]:
        [address] = free_addresses(1)
        command = [
            *("rtpengine", "--config-file=none", "--table=-1", f"--interface={LOOPBACK}"),
            *(f"--listen-ng={format_address(address)}", "--foreground", "--num-threads=1"),
            *("--port-min=20000", "--port-max=29999", "--log-stderr", "--log-level=6"),
        ]
        with tempfile.TemporaryDirectory() as folder, socket.socket(type=socket.SOCK_DGRAM) as sock:
            log = Path(folder, "rtpengine.log")
            sock.setblocking(False)
            sock.connect(address)
            async with child(command, log, grace=3.0):
                await until(lambda: "Startup complete" in log.read_text(), "rtpengine to start")
                yield cls(generator, sock)

    async def hold(self, count: int) -> None:
        """Adds calls of G.711 until there are so many."""
        while self._calls < count:
            self._calls += 1
            caller, callee = (self._generator.new_end(party) for party in (0, 1))
            for command, end, far in (("offer", caller, callee), ("answer", callee, caller)):
                remote = await self._ask(command, end.ports.audio)
                far.use(RtpBearer(audio=AudioStream(remote=remote, codec=G711(), payload_type=8)))

    async def _ask(self, command: str, port: int) -> Address:
        """Gives the address in the SDP that it passes on."""
        sdp = (
            f"v=0\r\no=- 1 1 IN IP4 {LOOPBACK}\r\ns=-\r\nc=IN IP4 {LOOPBACK}\r\nt=0 0\r\n"
            f"m=audio {port} RTP/AVP 8\r\n"
        )
        fields = {"command": command, "call-id": str(self._calls), "from-tag": "a", "sdp": sdp}
        fields |= {"ICE": "remove"} | ({"to-tag": "b"} if command == "answer" else {})
        bencoded = "".join(
            f"{len(text)}:{text}" for pair in sorted(fields.items()) for text in pair
        )
        self._cookie += 1
        self._socket.send(f"{self._cookie} d{bencoded}e".encode())
        async with asyncio.timeout(10):
            answer = await asyncio.get_running_loop().sock_recv(self._socket, 65535)
        if not (found := re.search(rb"m=audio (\d+)", answer)):
            raise Failure(f"rtpengine answered {answer!r}")
        return LOOPBACK, int(found[1])
