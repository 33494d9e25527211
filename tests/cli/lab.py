"""`scudif lab` as a user starts it, with the built-in phone as its SIP peer."""

import asyncio
import contextlib
import re
from collections import namedtuple

import aiohttp

from scudif_lab.phone import BuiltinPhone
from scudif_lab.processes import child, free_addresses, until
from scudif_lab.user import SPEECH_FIRST
from scudif_media.settings import format_address
from tests.cli.running import SCUDIF

PATIENCE = 60

Reply = namedtuple("Reply", "status headers body")


class Lab:
    def __init__(self, folder, *options, config=None):
        self.sip, self.peer = free_addresses(2)
        self.log = folder / f"lab-{self.sip[1]}.log"
        self.phone = BuiltinPhone(self.peer, self.sip)
        self._options = [*options, "--sip-listen", format_address(self.sip)]
        self._options += ["--sip-peer", format_address(self.peer)]
        if config:
            (folder / "lab.toml").write_text(config)
            self._options += ["-c", folder / "lab.toml"]

    @contextlib.asynccontextmanager
    async def running(self):
        """At the end it must stop cleanly on SIGTERM."""
        async with child([*SCUDIF, "lab", *self._options], self.log, grace=20) as process:
            await until(lambda: self._url() or process.returncode, "the lab", PATIENCE)
            self.url = self._url()
            assert self.url, self.log.read_text()
            yield self
        assert process.returncode == 0
        assert "Traceback" not in self.log.read_text()

    def _url(self):
        found = re.search(r"^ready.* (http://\S+)\n", self.log.read_text(), re.MULTILINE)
        return found and found[1]

    async def call(self, number, modes=SPEECH_FIRST):
        call = self.phone.station.dial(number, modes, "2001")
        await until(lambda: call.active or call.finished, "the answer", PATIENCE)
        return call

    async def http(self, path, method="GET", **options):
        async with aiohttp.request(method, self.url + path, **options) as response:
            return Reply(response.status, response.headers, await response.read())


async def change(call, mode):
    await until(lambda: call.switch(mode), "a moment for a change", PATIENCE)
    await until(lambda: not call.asking, "the change", PATIENCE)


async def eventually(condition):
    """For a condition that is too costly to ask about all the time."""
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.5)
