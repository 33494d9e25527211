from scudif_gateway.timers import Timers


def test_only_the_latest_deadline_of_each_counts():
    timers = Timers()
    for key, deadline in ("a", 1), ("b", 2), ("c", 3), ("a", 5), ("b", None):
        timers.set(key, deadline)
    assert timers.deadline == 3
    assert timers.pop_due(4) == ["c"]
    assert timers.pop_due(5) == ["a"]
    assert timers.deadline is None


def test_a_deadline_set_twice_over_is_due_once():
    timers = Timers()
    for deadline in 1, 2, 1:
        timers.set("a", deadline)
    assert timers.pop_due(9) == ["a"]


def test_changed_deadlines_do_not_pile_up():
    timers = Timers()
    for deadline in range(10_000):
        timers.set("a", deadline)
    assert len(timers._heap) < 100
    assert timers.pop_due(10_000) == ["a"]
