from threading import Event

import pytest

from scudif_media.video.threads import VideoThreads


@pytest.fixture
def threads():
    threads = VideoThreads(2)
    yield threads
    threads.stop()


def test_the_jobs_of_a_tick_wait_for_its_end_and_give_results_or_errors(threads):
    last = Event()
    good, bad, _ = threads.submit(divmod, 7, 2), threads.submit(int, "x"), threads.submit(last.set)
    assert not good.done()
    threads.start()
    assert last.wait(20)
    assert good.done() and good.result() == (3, 1)
    with pytest.raises(ValueError, match="invalid literal"):
        bad.result()


def test_a_slow_job_holds_up_the_others_for_only_one_tick(threads):
    begun, release, other = Event(), Event(), Event()
    slow = threads.submit(lambda: begun.set() or release.wait(60))
    threads.submit(other.set)
    threads.start()
    assert begun.wait(20)
    threads.start()
    assert other.wait(20)
    assert not slow.done()
    release.set()
