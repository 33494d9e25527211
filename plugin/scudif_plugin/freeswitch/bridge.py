"""Joins FreeSWITCH's event socket to the gateways' Redis. No call depends on it."""

import asyncio
import contextlib
import json
import logging
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from redis import RedisError

from scudif_gateway.call import Refused
from scudif_gateway.server import cancel
from scudif_gateway.store import keys
from scudif_gateway.store.client import Client
from scudif_media import clock
from scudif_media.settings import Address, format_address
from scudif_plugin.freeswitch import esl, frames
from scudif_plugin.freeswitch.matcher import MODE_NAMES, Call, Matcher

log = logging.getLogger(__name__)

COMMANDS_IN = "scudif::command"
SUBSCRIPTION = (
    "event plain CHANNEL_CREATE CHANNEL_PROGRESS CHANNEL_PROGRESS_MEDIA CHANNEL_ANSWER"
    f" CHANNEL_BRIDGE CHANNEL_HANGUP CHANNEL_DESTROY CUSTOM {COMMANDS_IN}"
)
RETRY = 1.0
PROBE = 5.0
"""After this much silence, FreeSWITCH is asked whether it is still there."""
RELIST = 30.0
"""How often the calls are listed anew, since a gateway that dies reports no ends."""
MAX_SWITCHES = 64
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)
"""What JSON of the wrong shape raises."""

_MODES = {name: mode for mode, name in MODE_NAMES.items()}


class Bridge:
    def __init__(self, address: Address, password: str, stores: Callable[[], list[str]]) -> None:
        """`stores` gives the URLs of the Redis servers to follow, which may come and go."""
        self.matcher = Matcher()
        self.ready = asyncio.Event()
        """Set while FreeSWITCH is connected and its channels are known."""
        self._address = address
        self._password = password
        self._stores = stores
        self._wake = asyncio.Event()
        self._switches: set[asyncio.Task[None]] = set()
        self._complaints: dict[str, str] = {}

    async def run(self) -> None:
        """Runs until it is cancelled. Raises WrongPassword if the first login is refused."""
        try:
            await _until_one_ends(self._follow_pbx(), self._follow_stores())
        finally:
            await _cancel(self._switches)

    # FreeSWITCH.

    async def _follow_pbx(self) -> None:
        name, logged_in = f"FreeSWITCH at {format_address(self._address)}", False
        while True:
            try:
                async with esl.connect(self._address, self._password) as pbx:
                    logged_in = True
                    await self._list_channels(pbx)
                    self._report(name, "")
                    self.ready.set()
                    await _until_one_ends(self._read_pbx(pbx), self._write_pbx(pbx))
            except esl.Lost as error:
                if isinstance(error, esl.WrongPassword) and not logged_in:
                    raise
                self._report(name, str(error))
            self.ready.clear()
            self.matcher.forget_channels()
            await asyncio.sleep(RETRY)

    async def _list_channels(self, pbx: esl.Connection) -> None:
        """Subscribes first, so that no channel falls between the list and the events."""
        if not (await pbx.send(SUBSCRIPTION)).startswith("+OK"):
            raise esl.Lost("it refuses to send events")
        try:
            rows = json.loads(await pbx.api("show", "channels", "as", "json") or "").get("rows", ())
            uuids = [row["uuid"] for row in rows if frames.is_word(row["uuid"])]
        except UNREADABLE:
            log.warning("FreeSWITCH does not list its channels, so only new ones are matched")
            return
        for uuid in uuids:
            reference = await pbx.api("uuid_getvar", uuid, "sip_call_id")
            partner = await pbx.api("uuid_getvar", uuid, "signal_bond")
            if reference or partner:
                self.matcher.note_channel(uuid, reference or "", partner or "")

    async def _read_pbx(self, pbx: esl.Connection) -> None:
        while True:
            headers = (await pbx.next_event()).headers
            if headers.get("Event-Subclass") == COMMANDS_IN:
                self._on_command(headers)
            elif headers.get("Event-Name", "").startswith("CHANNEL_"):
                self.matcher.on_channel_event(headers, clock.now())
            self._flush()

    async def _write_pbx(self, pbx: esl.Connection) -> None:
        while True:
            while self.matcher.commands:
                command = self.matcher.commands.popleft()
                log.debug("%r: %r", command, await pbx.send(command))
            self._wake.clear()
            try:
                async with asyncio.timeout(PROBE):
                    await self._wake.wait()
            except TimeoutError:
                await pbx.api("version")

    def _flush(self) -> None:
        if self.matcher.commands:
            self._wake.set()

    def _on_command(self, headers: Mapping[str, str]) -> None:
        uuid = headers.get("Scudif-Channel") or headers.get("Unique-ID", "")
        mode = _MODES.get(headers.get("Scudif-Command", "").strip().lower())
        call = self.matcher.call_on(uuid)
        if mode is None:
            self.matcher.refuse_command(uuid, "Scudif-Command must be video or speech")
        elif call is None:
            self.matcher.refuse_command(uuid, "the channel is in no call of a gateway")
        elif len(self._switches) >= MAX_SWITCHES:
            self.matcher.refuse_command(uuid, f"{MAX_SWITCHES} changes are already under way")
        else:
            task = asyncio.create_task(self._switch(uuid, call, mode))
            self._switches.add(task)
            task.add_done_callback(self._switches.discard)

    async def _switch(self, uuid: str, call: Call, mode: str) -> None:
        """A change that starts is reported as any other is, from the gateway's events."""
        try:
            async with Client(call.store) as client:
                await client.switch(call.id, mode)
        except Refused as refusal:
            self.matcher.refuse_command(uuid, str(refusal))
        except (RedisError, OSError):
            self.matcher.refuse_command(uuid, "Redis is out of reach")
        self._flush()

    # The gateways.

    async def _follow_stores(self) -> None:
        followers: dict[str, asyncio.Task[None]] = {}
        try:
            while True:
                urls = self._stores()
                for url, follower in list(followers.items()):
                    if follower.done() or url not in urls:
                        await cancel(followers.pop(url))  # raises a fault of ours that ended it
                for url in urls - followers.keys():
                    followers[url] = asyncio.create_task(self._follow_store(url))
                self.matcher.sweep(clock.now(), urls)
                await asyncio.sleep(RETRY)
        finally:
            await _cancel(set(followers.values()))

    async def _follow_store(self, url: str) -> None:
        name = f"Redis at {keys.without_secrets(url)}"
        while True:
            try:
                async with Client(url) as client:
                    after = await client.latest_event_id()
                    self._report(name, "")
                    await _until_one_ends(self._list_calls(client), self._read_store(client, after))
            except (RedisError, OSError) as error:
                self._report(name, str(error))
            except UNREADABLE as error:
                self._report(name, f"it holds something that cannot be read: {error!r}")
            await asyncio.sleep(RETRY)

    async def _list_calls(self, client: Client) -> None:
        while True:
            asked = clock.now()
            self.matcher.on_call_list(client.url, await client.calls(), asked)
            self._flush()
            await asyncio.sleep(RELIST)

    async def _read_store(self, client: Client, after: str) -> None:
        async for event in client.events(after):
            self.matcher.on_call_event(client.url, event, clock.now())
            self._flush()

    def _report(self, peer: str, trouble: str) -> None:
        """Logs a change of state, and not every attempt."""
        if self._complaints.get(peer) != trouble:
            self._complaints[peer] = trouble
            if trouble:
                log.warning("%s is out of reach; calls go on: %s", peer, trouble)
            else:
                log.info("%s is connected", peer)


async def _until_one_ends(*jobs: Coroutine[Any, Any, None]) -> None:
    """Raises what that one raised, and stops the others."""
    tasks = {asyncio.create_task(job) for job in jobs}
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        await _cancel(tasks)


async def _cancel(tasks: set[asyncio.Task[None]]) -> None:
    """How they end is of no interest: whatever made us stop them is being raised."""
    for task in list(tasks):
        with contextlib.suppress(Exception):
            await cancel(task)
