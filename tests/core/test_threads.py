import multiprocessing
import threading

import pytest

from surveylf.core.threads import map_threads, stop_if_abandoned


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def sums_of_squares(count):
    return map_threads(lambda n: sum(map_threads(lambda k: k * k, range(n))), range(count))


def test_work_may_hand_out_work_and_its_threads_are_used_again():
    assert sums_of_squares(5) == [0, 0, 1, 5, 14]
    used = {
        one for _ in range(20) for one in map_threads(lambda _: threading.current_thread(), "ab")
    }
    assert len(used) <= 2


def test_a_failure_stops_the_other_threads_and_spoils_no_later_work():
    running, stopped = threading.Event(), []

    def work(fails):
        if fails:
            running.wait()
            raise KeyError
        running.set()
        try:
            while True:
                stop_if_abandoned()
        finally:
            stopped.append(True)

    with pytest.raises(KeyError):
        map_threads(work, [True, False])
    assert stopped
    assert map_threads(lambda _: stop_if_abandoned(), "ab") == [None, None]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_starts_threads_of_its_own():
    expected = sums_of_squares(4)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(sums_of_squares, (4,)).get(timeout=60) == expected
