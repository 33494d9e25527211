"""A gateway that has more to do than it can."""

import pytest

from scudif_media import control
from scudif_media.gateway import TICK
from scudif_media.load import CALL_COST, FULL, Gauge
from tests.media.path.rig import Network, rtp, steps, terminal


def test_a_late_gateway_catches_up_only_until_its_time_is_spent():
    network = Network()
    far, peer = terminal(network), network.peer()
    far.modify(0, rtp(peer.audio))
    far.media.tick(network.now)
    far.media.tick(network.now + 10.1 * TICK, lambda: len(network.sent) >= 3)
    far.media.tick(network.now + 13.1 * TICK)
    assert steps(network.between(far.audio(0), peer.audio)) == [160, 160, 9 * 160, 160, 160]


def test_the_reports_of_many_calls_are_spread_over_ticks():
    network = Network()
    gateway, peer = network.gateway(ports=(20000, 20999)), network.peer()
    names = {str(number) for number in range(200)}
    for name in sorted(names):
        gateway.command(control.Add(name, ("audio", "audio")))
        for side in 0, 1:
            gateway.command(control.ToSide(name, side, control.Modify(rtp(peer.audio))))
    each_tick = []
    for _ in range(round(3 / TICK)):
        gateway.media.reports.clear()
        network.run(TICK)
        each_tick.append({report.context for report in gateway.reports(control.Statistics)})
    assert set().union(*each_tick) == names
    assert max(map(len, each_tick)) == 5


def rooms(interval, loop, threads=0.0, cores=2, calls=300):
    """What a gauge says in three seconds of such ticks, and such shares of a core."""
    gauge = Gauge(cores)
    times = [number * interval for number in range(round(3.1 / interval))]
    told = [gauge.tick(t, calls, lambda t=t: (loop * t, (loop + threads) * t)) for t in times]
    return [room for room in told if room is not None]


@pytest.mark.parametrize("load", [0.0, 0.5, 0.75])
def test_the_room_for_new_calls_shrinks_as_the_load_grows(load):
    assert rooms(TICK, load)[-1] == pytest.approx((FULL - load) / CALL_COST, abs=1)


def test_a_new_call_is_taken_to_cost_as_much_as_those_that_run():
    assert rooms(TICK, 0.7, calls=120)[-1] == 25


def test_a_few_busy_calls_do_not_keep_others_out():
    assert rooms(TICK, 0.3, calls=2)[-1] > 100


@pytest.mark.parametrize(
    ("interval", "loop", "threads"), [(TICK, 0.9, 0), (TICK, 0.2, 1.6), (4 * TICK, 0.5, 0)]
)
def test_a_full_loop_full_video_threads_or_late_ticks_leave_no_room(interval, loop, threads):
    assert rooms(interval, loop, threads)[-2:] == [0, 0]


def test_ticks_that_are_late_with_next_to_no_load_refuse_nobody():
    assert rooms(4 * TICK, 0.05)[-1] > 100
