"""A running gateway: a node with its edge, its media workers and its Redis."""

import asyncio
import gc
import logging
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from random import SystemRandom
from typing import Any

from redis import RedisError
from redis.asyncio import Redis

from scudif_gateway import recovery
from scudif_gateway.call import Call, Refused
from scudif_gateway.call_records import CallRecords
from scudif_gateway.causes import Cause
from scudif_gateway.cluster import Cluster
from scudif_gateway.config import Config
from scudif_gateway.edge import Edge
from scudif_gateway.events import Mode
from scudif_gateway.history import Histories
from scudif_gateway.journal import log_event
from scudif_gateway.node import Node
from scudif_gateway.store import keys, records
from scudif_gateway.store.commands import Handler, serve_commands
from scudif_gateway.store.embedded import EmbeddedServer, runtime_folder
from scudif_gateway.store.presence import LIFETIME, Presence
from scudif_gateway.store.writer import Writer
from scudif_gateway.trace import Trace
from scudif_media import clock, control
from scudif_media.errors import UsageError
from scudif_media.files import raise_file_limit
from scudif_media.service import Workers
from scudif_media.settings import format_address
from scudif_media.state import Plain, prepare

log = logging.getLogger(__name__)

CLEARING_TIME = 3.0
"""How long a stopping gateway waits for its peers to confirm that their calls have ended."""


class Server:
    def __init__(self, config: Config) -> None:
        self.config = config
        rng = SystemRandom()
        self.node = Node(
            config.make_stacks(rng),
            config.routes,
            rng,
            max_calls=config.node.max_calls,
            tap=config.node.trace is not None,
        )
        self.standby = bool(config.cluster and config.cluster.service_address)
        """The node waits for its service address."""
        self.workers = Workers(
            config.media, rendezvous=runtime_folder() / config.socket_name, standby=self.standby
        )
        self.edge = Edge(self.node, self.workers)
        self.redis_url = config.redis.address
        self.handlers: dict[str, Handler] = {"switch": self._switch, "hangup": self._hang_up}
        self.observers: list[Callable[[Plain], None]] = [log_event]
        """Each is given every event."""
        histories = Histories(self.edge)
        self.edge.on_frame = histories.on_frame
        self.handlers |= histories.handlers | {"drain": self._drain}
        self.observers.append(histories.on_event)
        self.report_observers: list[Callable[[control.Report], None]] = [histories.on_report]
        self.redis_up: Callable[[], bool] = lambda: False
        path = config.node.call_records
        self.call_records = CallRecords(path, config.name) if path else None
        self._started = clock.now()
        self._ended = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Serves calls while the block runs, and then ends them. Raises UsageError."""
        raise_file_limit()
        if not self.standby:
            self.edge.bind()
        async with AsyncExitStack() as cleanup:
            cleanup.push_async_callback(self.edge.close)
            self._open_trace(cleanup)
            if self.call_records:
                await cleanup.enter_async_context(self.call_records.running())
                self.observers.append(self.call_records.on_event)
            prepare(Call, *(stack.leg_type for stack in self.node.stacks.values()))
            gc.freeze()  # Else each full collection walks every module, and all calls wait.
            cleanup.callback(gc.unfreeze)
            await self.edge.start_media()
            await self._join(await self._open_redis(cleanup), cleanup)
            cleanup.push_async_callback(clear_calls, self.edge)
            yield

    async def wait(self, stop: asyncio.Event) -> None:
        """Until `stop` is set, or another node has taken this one's place."""
        waits = [asyncio.create_task(event.wait()) for event in (stop, self._ended)]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        for wait in waits:
            wait.cancel()

    def status(self) -> Plain:
        return {
            "name": self.config.name,
            "started": self._started,
            "calls": len(self.node.calls),
            "draining": self.node.draining,
            "standby": self.standby,
            "counters": dict(self.node.counters),
            "held": self.node.held | {"tasks": len(asyncio.all_tasks())},
            "commands": sorted(self.handlers),
            "stacks": {
                name: {
                    "listen": [
                        f"{listener.transport}:{format_address(listener.address)}"
                        for listener in stack.listeners
                    ],
                    "ready": stack.ready,
                    "peers": stack.peer_states(),
                    "counters": dict(stack.counters),
                }
                for name, stack in self.node.stacks.items()
            },
        }

    def _open_trace(self, cleanup: AsyncExitStack) -> None:
        if path := self.config.node.trace:
            try:
                file = cleanup.enter_context(path.open("wb", buffering=0))
            except OSError as error:
                raise UsageError(f"node.trace: {path}: {error.strerror}") from None
            self.edge.trace = Trace(file)
            cleanup.callback(setattr, self.edge, "trace", None)

    async def _open_redis(self, cleanup: AsyncExitStack) -> Redis:
        if not self.redis_url:
            embedded = EmbeddedServer(self.config.socket_name)
            await embedded.start()
            cleanup.push_async_callback(embedded.stop)
            self.redis_url = embedded.url
        return await cleanup.enter_async_context(keys.connect(self.redis_url))

    async def _join(self, redis: Redis, cleanup: AsyncExitStack) -> None:
        """Makes the node known, and starts it with the calls that are its own."""

        def spawn(job: Coroutine[Any, Any, None]) -> None:
            task = asyncio.create_task(job)
            task.add_done_callback(lambda task: self._ended.set())
            cleanup.push_async_callback(cancel, task)

        name, settings = self.config.name, self.config.cluster
        presence = Presence(redis, name, self.status, settings.lease if settings else LIFETIME)
        writer = Writer(redis, self.node, presence)
        cluster = settings and Cluster(settings, redis, self.edge, self.workers, writer, presence)
        self.observers.append(writer.on_event)
        self.report_observers.append(writer.on_report)
        self.edge.on_event, self.edge.on_report = self._on_event, self._on_report
        self.edge.on_change = writer.on_change
        self.redis_up = lambda: writer.healthy
        await writer.write()
        cleanup.push_async_callback(writer.sign_off)
        spawn(writer.run())
        spawn(serve_commands(redis, name, self.handlers))

        async def recover(*, late: bool) -> bool:
            """Goes on with the stored calls. False while Redis is out of reach."""
            if (recent := presence.lived_lately) is None:
                return False
            try:
                left = await recovery.unknown_calls(redis, name, writer, recent=recent)
                recovery.adopt(left, self.node, writer, moved=False, late=late)
                self.edge.flush()
                if cluster and cluster.address:
                    await cluster.claim_all(late=late)
            except (RedisError, OSError):  # the writer reports it
                return False
            return True

        async def catch_up() -> None:
            while not (writer.healthy and await recover(late=True)):
                await asyncio.sleep(presence.interval)

        async def begin() -> None:
            with suppress(RedisError, OSError):
                for kind, stack in self.node.stacks.items():
                    stack.shared.items.update(await records.shared(redis, kind))
            recovered = await recover(late=False)
            for context in self.workers.contexts - self.node.calls.keys():
                self.node.command(control.Subtract(context))
            await self.edge.start()
            self.standby = False
            if not recovered:
                cleanup.push_async_callback(cancel, asyncio.create_task(catch_up()))

        if cluster:
            spawn(cluster.keep_lease())
        if cluster and cluster.address:
            spawn(cluster.hold_address(begin))
        else:
            await begin()
            if cluster:
                spawn(cluster.watch_others())

    def _on_event(self, event: Plain) -> None:
        for observer in self.observers:
            self.edge.tell(observer, event)

    def _on_report(self, report: control.Report) -> None:
        for observer in self.report_observers:
            self.edge.tell(observer, report)

    def _drain(self, command: Plain) -> Plain:
        self.node.drain(bool(command["on"]))
        log.info("new calls are %s", "refused" if self.node.draining else "taken again")
        return {"calls": len(self.node.calls)}

    def _switch(self, command: Plain) -> None:
        self._refuse_if_silent()
        self.node.switch(command["call"], Mode(command["mode"]), clock.now())
        self.edge.flush()

    def _hang_up(self, command: Plain) -> None:
        self._refuse_if_silent()
        self.node.hang_up(command["call"], clock.now())
        self.edge.flush()

    def _refuse_if_silent(self) -> None:
        if not self.edge.may_speak():
            raise Refused("the node is not sure that it still owns its calls")


async def clear_calls(edge: Edge, cause: int = Cause.TEMPORARY_FAILURE) -> None:
    """Ends every call of a node that is about to stop."""
    node = edge.node
    node.drain()
    for call_id in list(node.calls):
        node.hang_up(call_id, clock.now(), cause)
    edge.flush()
    deadline = clock.now() + CLEARING_TIME
    while node.calls and clock.now() < deadline:
        await asyncio.sleep(0.02)
    for call in list(node.calls.values()):
        node.drop(call)
        node.changed.add(call.id)
    edge.flush()


async def cancel(task: asyncio.Task[None]) -> None:
    while not task.done():  # a Redis client may swallow one cancellation
        task.cancel()
        await asyncio.wait([task], timeout=0.1)
    if not task.cancelled():
        task.result()


def stop_signal() -> asyncio.Event:
    """An event that SIGTERM and SIGINT set."""
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
