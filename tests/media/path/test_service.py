"""The gateway on real sockets: in this process, and in workers."""

import asyncio
import os
import select
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace

import pytest
from aiortc.rtp import RtpPacket

from scudif_media import control
from scudif_media.audio import amr
from scudif_media.bearers import LocalBearer
from scudif_media.errors import UsageError
from scudif_media.service import InProcess, Workers
from scudif_media.settings import MediaSettings
from scudif_media.udp import MAX_ROUNDS, UdpGateway
from tests.conftest import missing
from tests.media.path.rig import Person, pitch, rtp, tone

pytestmark = pytest.mark.realtime

DEADLINE = 60


class Client:
    """Call control, and a phone for each side."""

    def __init__(self, service, hosts=("127.0.0.1", "127.0.0.1")):
        self.service = service
        self.reports = []
        families = [socket.AF_INET6 if ":" in host else socket.AF_INET for host in hosts]
        self.phones = [socket.socket(family, socket.SOCK_DGRAM) for family in families]
        for phone, host in zip(self.phones, hosts, strict=True):
            phone.bind((host, 0))
            phone.setblocking(False)

    async def __aenter__(self):
        await self.service.start(self.reports.append)
        return self

    async def __aexit__(self, *_):
        await self.service.close()
        for phone in self.phones:
            phone.close()

    async def report(self, kind, context, matching=lambda report: True):
        async with asyncio.timeout(DEADLINE):
            while True:
                for report in self.reports:
                    if isinstance(report, kind) and report.context == context and matching(report):
                        self.reports.remove(report)
                        return report
                await asyncio.sleep(0.01)

    def modify(self, context, side, bearer):
        self.service.send(control.ToSide(context, side, control.Modify(bearer)))

    async def call(self, context):
        """Joins the two phones, and gives the ports and the snapshot."""
        self.service.send(control.Add(context, ("audio", "audio")))
        for side, phone in enumerate(self.phones):
            self.modify(context, side, rtp(phone.getsockname()[:2], octet_aligned=True))
        ports = (await self.report(control.Added, context)).ports
        saved = await self.report(
            control.Snapshot, context, lambda r: r.snapshot["sides"][1]["audio"]["remote"]
        )
        return ports, saved.snapshot

    async def receive(self, side):
        async with asyncio.timeout(DEADLINE):
            while True:
                data = await asyncio.get_running_loop().sock_recv(self.phones[side], 2000)
                if data[1] not in (
                    200,
                    201,
                ):  # The other phone's RTCP port may happen to be this one.
                    return RtpPacket.parse(data)

    async def relay(self, ports):
        payload = amr.pack(tone(440)[:1], octet_aligned=True)
        packet = RtpPacket(96, payload=payload).serialize()
        self.phones[0].sendto(packet, (ports[0].host, ports[0].audio))
        relayed = await self.receive(1)
        assert relayed.payload == payload
        return relayed


def settings(**more):
    first = 30000 + os.getpid() % 20 * 100
    return MediaSettings(ports=(first, first + 99), **more)


def alive(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("epoll", [True, False])
def test_bursts_and_single_packets_all_go_on_in_order(epoll, monkeypatch):
    async def scenario():
        if not epoll:
            monkeypatch.delattr(select, "epoll")
        async with Client(InProcess(settings(), lambda name: None)) as client:
            (ports, _), sent = await client.call("a"), 0
            payloads = [amr.pack([frame], octet_aligned=True) for frame in tone(440, count=150)]
            for size in (1, 3 * MAX_ROUNDS, 1, 3 * MAX_ROUNDS, 1):
                for number in range(sent, sent + size):
                    packet = RtpPacket(96, 0, number, 160 * number, 1, payloads[number])
                    client.phones[0].sendto(packet.serialize(), (ports[0].host, ports[0].audio))
                relayed = [(await client.receive(1)).payload for _ in range(size)]
                assert relayed == payloads[sent : sent + size]
                sent += size
                await asyncio.sleep(0.06)

    asyncio.run(scenario())


def test_a_fetch_does_not_chase_packets_that_come_to_other_ports_meanwhile():
    async def scenario():
        reports, fetched = [], []
        gateway = UdpGateway(settings(), reports.append)
        gateway.command(control.Add("a", ("audio", "audio")))
        await asyncio.sleep(0)
        first, second = reports[0].ports

        def receive_all(ports, packets, now):
            fetched.extend(ports)
            phone.sendto(b"next", (second.host, second.audio))

        gateway._gateway.receive_all = receive_all
        with socket.socket(type=socket.SOCK_DGRAM) as phone:
            for _ in range(2):
                phone.sendto(b"waiting", (first.host, first.audio))
            gateway._fetch()
        gateway.stop()
        assert fetched == [first.audio, first.audio]

    asyncio.run(scenario())


def test_a_local_party_speaks_in_this_process():
    async def scenario():
        async with Client(InProcess(settings(), lambda name: Person(int(name)))) as client:
            client.service.send(control.Add("a", ("audio", "none")))
            assert not client.reports  # never from within `send`
            client.modify("a", 0, rtp(client.phones[0].getsockname()))
            client.modify("a", 1, LocalBearer(name="700"))
            return [await client.receive(0) for _ in range(10)]

    packets = asyncio.run(scenario())
    assert pitch([amr.unpack(p.payload, octet_aligned=False)[1][0] for p in packets]) == 700


def test_workers_share_calls_and_a_dead_one_is_replaced():
    async def scenario():
        async with Client(Workers(settings(workers=2))) as client:
            first, snapshot = await client.call("a")
            second, _ = await client.call("b")
            assert second[0].audio - settings().ports[0] >= 50 > first[0].audio % 100
            before = await client.relay(first)

            pids = client.service.pids
            os.kill(pids[1], signal.SIGINT)
            os.kill(pids[0], signal.SIGKILL)
            assert "ended" in (await client.report(control.Failed, "a")).reason
            await client.relay(second)

            client.service.send(control.Restore("a", snapshot))
            assert (await client.report(control.Added, "a")).ports == first
            assert (await client.relay(first)).ssrc == before.ssrc

            async with asyncio.timeout(DEADLINE):
                while client.service.pids[0] == pids[0]:
                    await asyncio.sleep(0.01)
            assert client.service.pids[1] == pids[1]
            return client.service.pids

    assert not any(map(alive, asyncio.run(scenario())))


BUSY_WORKER = """
import sys
from scudif_media import __main__, load
load.Gauge.tick = lambda self, *_: 0 if "full" in open(%r).read() else 100
sys.exit(__main__.main())
"""


def test_a_full_worker_refuses_new_calls_and_keeps_its_own(tmp_path, monkeypatch):
    (tmp_path / "gauge").write_text("")
    (tmp_path / "busy_worker.py").write_text(BUSY_WORKER % str(tmp_path / "gauge"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    async def answer(client, kind):
        """Tries calls until one is answered so."""
        async with asyncio.timeout(DEADLINE):
            while True:
                client.service.send(control.Add("b", ("audio", "audio")))
                report = await client.report(control.Added | control.Failed, "b")
                client.service.send(control.Subtract("b"))
                if isinstance(report, kind):
                    return report

    async def scenario():
        async with Client(Workers(settings(), "busy_worker")) as client:
            ports, _ = await client.call("a")
            (tmp_path / "gauge").write_text("full")
            assert "overloaded" in (await answer(client, control.Failed)).reason
            await client.relay(ports)
            (tmp_path / "gauge").write_text("")
            await answer(client, control.Added)

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("address", "hosts"),
    [("::1", ("::1", "::1")), ("::", ("::1", "127.0.0.1")), ("0.0.0.0", ("127.0.0.1",) * 2)],
)
def test_ipv6_and_every_address_at_once(address, hosts):
    try:
        client = Client(InProcess(settings(address=address)), hosts)
    except OSError:
        missing("the loopback interface has no IPv6")

    async def scenario():
        async with client:
            ports, _ = await client.call("a")
            await client.relay([replace(ports[0], host=hosts[0])])

    asyncio.run(scenario())


PARENT = """
import asyncio, os, sys
from scudif_media.service import Workers
from scudif_media.settings import MediaSettings

async def main():
    workers = Workers(MediaSettings())
    await workers.start(print)
    print(*workers.pids, *{"av", "aiortc", "pycrate_core", "numpy"} & set(sys.modules), flush=True)
    os._exit(0)

asyncio.run(main())
"""


def test_the_parent_loads_no_codec_and_its_worker_does_not_outlive_it():
    run = subprocess.run([sys.executable, "-c", PARENT], stdout=subprocess.PIPE, timeout=DEADLINE)
    pid, *loaded = run.stdout.split()
    assert loaded == []
    deadline = time.monotonic() + DEADLINE
    while alive(int(pid)):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("service", [InProcess, Workers])
def test_an_address_that_is_not_ours_is_named(service):
    with pytest.raises(UsageError, match=r"media\.address 192\.0\.2\.1: Cannot assign"):
        asyncio.run(service(MediaSettings(address="192.0.2.1")).start(print))


def test_too_few_ports_for_the_workers_is_named():
    with pytest.raises(UsageError, match=r"media\.ports: 2 workers"):
        asyncio.run(Workers(MediaSettings(ports=(30000, 30009), workers=2)).start(print))
