import threading

from tests.support.runtime import running_timers
from tests.support.waiting import wait_until


def test_a_repeating_timer_that_missed_ten_years_runs_on():
    runs = []
    with running_timers() as running:
        running.set("test", lambda: runs.append(1), thread="test", after=3600, every=0.01)
        running.bring_forward(10 * 365 * 86_400)
        wait_until(lambda: len(runs) >= 3)


def test_a_timer_can_set_itself_again():
    runs = []

    def action():
        runs.append(1)
        if len(runs) < 20:
            running.set("test", action, thread="test")

    with running_timers() as running:
        running.set("test", action, thread="test")
        wait_until(lambda: len(runs) == 20)


def test_a_timer_is_replaced_by_name_and_a_busy_thread_holds_up_no_other():
    may_end, fired = threading.Event(), []
    with running_timers() as running:
        running.set("busy", may_end.wait, thread="one")
        running.set("test", lambda: fired.append("first"), thread="other", after=3600)
        running.set("test", lambda: fired.append("second"), thread="other")
        running.bring_forward(3600)
        wait_until(lambda: fired)
        may_end.set()
    assert fired == ["second"]
