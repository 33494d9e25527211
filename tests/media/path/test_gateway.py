"""Contexts, ports, the clock, and what must harm no other call."""

from functools import partial
from random import Random

import pytest

from scudif_media import control
from scudif_media.bearers import G711, LocalBearer
from scudif_media.gateway import TICK
from tests.media.path.rig import (
    Call,
    Network,
    Person,
    clearmode,
    iu,
    joined,
    nb,
    packed,
    rtp,
    steps,
    terminal,
    tone,
)


def add(gateway, name, needs=("audio", "none")):
    gateway.command(control.Add(name, needs))
    return gateway.media.reports[-1]


def test_busy_ports_are_skipped_and_freed_ones_are_used_last():
    gateway = Network().gateway(ports=(20001, 20011))
    gateway.busy = {20002, 20005}
    assert add(gateway, "a").ports == (
        control.Ports(gateway.host, 20006),
        control.Ports(gateway.host),
    )
    gateway.busy.clear()
    gateway.command(control.Subtract("a"))
    assert [add(gateway, name).ports[0].audio for name in "bcdef"] == [
        *(20008, 20010, 20002, 20004, 20006)
    ]


def test_a_context_that_gets_too_few_ports_keeps_none():
    gateway = Network().gateway(ports=(20000, 20007))
    add(gateway, "a", ("audio", "audio"))
    assert add(gateway, "b", ("audio", "audio+video")) == control.Failed(
        "b", "no media port is free"
    )
    gateway.command(control.Subtract("a"))
    assert gateway.bound == set() and gateway.media.contexts == {}
    assert isinstance(add(gateway, "c", ("audio+video", "audio+video")), control.Added)


def test_commands_for_a_context_that_has_gone_are_ignored():
    gateway = Network().gateway()
    gateway.command(control.ToSide("gone", 0, control.SendIntra()))
    gateway.command(control.Subtract("gone"))
    gateway.media.receive(20000, b"", ("127.0.0.2", 1), gateway.network.now)
    assert gateway.media.reports == []


def test_a_restore_fails_cleanly_on_a_bad_snapshot_or_a_port_in_use():
    gateway, _, _ = joined(rtp, rtp)
    snapshot = gateway.reports(control.Snapshot)[-1].snapshot
    bound = set(gateway.bound)
    gateway.command(control.Restore("b", {"sides": 3}))
    gateway.command(control.Restore("c", snapshot))
    assert [failure.reason for failure in gateway.reports(control.Failed)] == [
        "the media snapshot cannot be read",
        "media port 20000 is taken",
    ]
    assert gateway.bound == bound


@pytest.mark.parametrize("port", [-2, 65535, 2**70])
def test_a_snapshot_that_names_no_real_port_leaves_none_open(port):
    snapshot = joined(rtp, rtp)[0].reports(control.Snapshot)[-1].snapshot
    snapshot["sides"][1]["ports"]["audio"] = port
    gateway = Network().gateway()
    gateway.command(control.Restore("call", snapshot))
    assert gateway.reports(control.Failed) and not gateway.bound


def test_another_node_takes_a_call_over_on_the_same_ports_at_its_own_address():
    gateway, one, other = joined(rtp, rtp)
    heir = one.network.gateway(ports=(30000, 30099))
    heir.command(control.Restore("call", gateway.reports(control.Snapshot)[-1].snapshot))
    assert heir.reports(control.Added)[0].ports[0] == control.Ports(heir.host, 20000)
    one.play((heir.host, 20000), packed(tone(440)[:3]))
    assert len(other.packets()) == 3


def test_an_exception_fails_its_own_context_alone(caplog):
    class Broken(Person):
        def speak(self, now):
            raise RuntimeError("no voice")

    gateway, one, other = joined(rtp, rtp, party=Broken())
    bound = set(gateway.bound)
    add(gateway, "broken")
    gateway.command(control.ToSide("broken", 1, control.Modify(LocalBearer(name="x"))))
    one.play(gateway.audio(0), packed(tone(440)[:3]))
    assert gateway.reports(control.Failed) == [control.Failed("broken", "RuntimeError: no voice")]
    assert len(other.packets()) == 3 and gateway.bound == bound
    assert "no voice" in caplog.text


@pytest.mark.parametrize(
    ("calls", "frames"),
    [
        ([1, 2, 3, 4], 4),
        ([1, 1.7, 3.3, 3.6, 5.4], 5),
        ([1, 11, 12], 12),
        ([1, 1, 1.1], 1),
        ([1, 500, 501], 3),
    ],
)
def test_late_ticks_are_made_up_for_within_reason(calls, frames):
    network = Network()
    far, peer = terminal(network), network.peer()
    far.modify(0, rtp(peer.audio))
    for ticks in calls:
        far.media.tick(network.now + ticks * TICK)
    packets = network.between(far.audio(0), peer.audio)
    assert len(packets) == frames
    assert sum(steps(packets)) == 160 * (round(calls[-1]) - 1)


def test_a_tap_reports_every_packet_both_ways():
    gateway, one, _ = joined(rtp, rtp, tap=True)
    one.play(gateway.audio(0), packed(tone(440)[:3]))
    one.send(gateway.audio(0), b"junk")
    one.network.run(2.1)
    gateway.command(control.Subtract("call"))
    tapped = [datagram for tap in gateway.reports(control.Tapped) for datagram in tap.datagrams]
    assert [(d.source, d.destination, d.data) for d in tapped] == [
        (d.source, d.destination, d.data) for d in one.network.sent
    ]


def test_statistics_name_the_codecs_and_count_the_packets():
    call = Call().multimedia()
    call.network.run(2.1)
    circuit, sip = call.gateway.reports(control.Statistics)[-1].sides
    assert (circuit.audio, circuit.video) == ("AMR in H.223", "H263 in H.223")
    assert (sip.audio, sip.video) == ("AMR", "H263-1998")
    assert circuit.counters["packets_in"] == pytest.approx(circuit.counters["packets_out"], abs=4)
    assert circuit.counters["packets_in"] >= 100 and circuit.counters["dropped"] == 0


@pytest.mark.parametrize(
    "remote", [("phone.example", 4000), ("0.0.0.0", 4000), ("224.0.0.1", 4000), ("127.0.0.2", 0)]
)
def test_nothing_is_sent_to_what_is_no_peers_address(remote):
    gateway, _, other = joined(lambda _: rtp(remote), rtp)
    other.play(gateway.audio(1), packed(tone(440)[:3]))
    assert {datagram.source for datagram in other.network.sent} == {other.audio}


@pytest.mark.parametrize(
    ("circuit", "mode", "codec"),
    [
        (iu, "speech", None),
        (nb, "speech", G711()),
        (iu, "multimedia", None),
        (nb, "multimedia", None),
        (clearmode, "multimedia", None),
    ],
)
def test_mangled_packets_end_no_call(circuit, mode, codec):
    call = Call(circuit)
    getattr(call, mode)()
    call.sip_to = partial(call.sip_to, video=mode == "multimedia", dtmf_payload_type=101)
    call.sip_to()
    if codec:
        call.circuit_to(codec)
        call.sip_to(codec)
    call.network.run(2.1)
    rng = Random(7)
    genuine = [d for d in call.network.sent if d.destination[0] == call.gateway.host]
    by_port = {d.destination: [] for d in genuine}
    for datagram in genuine:
        by_port[datagram.destination].append(datagram)
    for _ in range(50):
        for _ in range(20):
            sample = rng.choice(rng.choice(list(by_port.values())))
            data = bytearray(sample.data + rng.randbytes(rng.choice((0, 0, 3))))
            for _ in range(rng.randrange(4)):
                data[rng.randrange(min(len(data), 24))] = rng.choice((0, 13, 101, 0xE0, 0xFF))
            length = rng.choice((len(data), rng.randrange(len(data))))
            call.network.send(sample.source, sample.destination, bytes(data[:length]))
        call.network.run(0.02)
    assert not call.gateway.reports(control.Failed)
    assert call.gateway.counters(0)["dropped"] and call.gateway.counters(1)["dropped"]
    call.network.run(0.6)
    call.listen(0.4)
