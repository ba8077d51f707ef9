"""The dispatcher's orders for queues and guides that are made by hand. Times are in hours from START."""

from contextlib import closing
from dataclasses import replace

import pytest

from tests.support.guides import guide_of
from upmrd.config.settings import ControlSettings
from upmrd.dispatcher.rounds import Dispatcher
from upmrd.model.errors import SourceError
from upmrd.model.jobs import Job
from upmrd.model.times import instant_of
from upmrd.records.jobs import PeakRoom
from upmrd.store.state import Store

START = 1_714_953_600


def at(hours):
    return START + 3600 * hours


def job(number="1", machines=10, hours=1, account="batch", **rest):
    return replace(Job(number, account, machines, START, START, 3600 * hours, gated=True), **rest)


class Site:
    def __init__(self, store):
        self.store, self.queue, self.orders, self.refuses = store, [], None, False
        self.restart()

    def restart(self):
        self.dispatcher = Dispatcher(self.store, ControlSettings(), START)

    def guide(self, hours=0, **changes):
        self.store.notes.save_hold_guide(guide_of(at(hours), **changes))

    def round(self, hours, *new):
        """The ids that were released."""
        if new:  # The round before they came.
            self.dispatcher.round(self, instant_of(at(hours)))
        self.queue += new
        self.dispatcher.round(self, instant_of(at(hours)))
        return [one.id for one in self.orders.release]

    def planned(self):
        return {one.job_id: (one.until - START) / 3600 for one in self.store.holds.since(0)}

    def job_queue(self, now):
        return self.queue

    def hold_jobs(self, orders, now):
        if self.refuses:
            self.orders = orders
            raise SourceError("refused")
        self.orders, self.queue = (
            orders,
            [replace(one, gated=False) if one in orders.release else one for one in self.queue],
        )


@pytest.fixture
def site(tmp_path):
    with closing(Store(tmp_path, durable=False)) as store:
        yield Site(store)


def test_a_job_waits_for_cheap_power_through_a_restart_and_others_go_at_once(site):
    site.guide()
    assert site.round(0, job(), job("2", account="web"), job("3", ready_at=None)) == ["2"]
    assert (site.planned(), site.orders.lease_seconds) == ({"1": 3}, 180)
    site.restart()
    site.guide(2, dear_hours=1)
    assert (site.round(2.99), site.round(3)) == ([], ["1"])
    (hold,) = site.store.holds.since(0)
    assert (hold.held_at, hold.released_at, hold.reward_per_machine_hour) == (START, at(3), 0.01)


@pytest.mark.parametrize(("hours", "is_held"), [(1, True), (48, False)])
def test_a_long_job_gains_only_at_its_ends_but_is_paid_for_whole(site, hours, is_held):
    site.guide(reward=0.1)
    assert site.round(0, job(hours=hours)) == ([] if is_held else ["1"])


def test_a_job_that_cannot_start_anyway_is_not_paid_to_wait(site):
    site.guide(dear_hours=2, reward=0.2)
    assert site.round(0, job("full", 100, 5, "web", started_at=START, gated=False), job()) == ["1"]


def test_releases_are_spread_to_keep_below_a_peak_and_a_cap(site):
    site.guide(peaks=[PeakRoom(machines=[25] * 72, cost_per_machine=50)])
    site.round(0, *map(job, "1234"))
    assert sorted(site.planned().values()) == [3, 3, 4, 4]
    site.guide(cap_machines=[100] * 3 + [15] * 2 + [100] * 67)
    site.round(0)
    assert sorted(site.planned().values()) == [3, 4, 5, 5]


def test_a_job_whose_limit_reaches_into_a_cap_waits_for_its_end(site):
    site.guide(dear_hours=0, cap_machines=[100] * 2 + [5] * 2 + [100] * 68)
    assert site.round(0, job("short", hours=2), job("long", hours=3)) == ["short"]
    assert site.planned() == {"long": 4}


def test_the_deadline_comes_before_a_cap_and_the_lease_ends_by_then(site):
    site.guide(cap_machines=[0] * 72)
    site.round(0, job())
    site.guide(5, cap_machines=[0] * 72)
    assert (site.round(6 - 100 / 3600), site.orders.lease_seconds) == ([], pytest.approx(100))
    assert site.round(6 - 30 / 3600) == ["1"]


@pytest.mark.parametrize("cause", ["fallback", "pause", "stale"])
def test_without_a_sound_guide_the_gate_is_opened(site, cause):
    site.guide(dear_hours=5)
    site.round(0, job())
    if cause == "fallback":
        site.store.notes.save_hold_guide(None)
    if cause == "pause":
        site.store.notes.save_paused_at(START)
    assert (site.round(3.5 if cause == "stale" else 1), site.orders.lease_seconds) == (["1"], 0)
    assert site.store.holds.count() == 0


@pytest.mark.parametrize(("hours", "is_paid"), [(0.01, False), (1, True)])
def test_a_job_that_leaves_is_paid_only_if_the_lease_had_run_out(site, hours, is_paid):
    site.guide()
    site.round(0, job())
    site.queue = []
    site.round(hours)
    assert (bool(site.planned()), site.store.holds.count()) == (is_paid, 0)


def test_a_flood_of_jobs_is_timed_over_several_rounds_and_none_is_forgotten(site):
    site.guide(cap_machines=[0] * 72)
    site.round(0, *(job(str(number), hours=1 + number / 1000) for number in range(450)))
    assert site.dispatcher.is_behind
    while site.dispatcher.is_behind:
        assert site.round(0) == []
    assert site.store.holds.count() == 450


def test_jobs_that_their_users_hold_back_leave_nothing_for_the_next_round(site):
    site.queue = [job(str(number), ready_at=None) for number in range(2001)]
    assert (site.round(0), site.dispatcher.is_behind) == ([], False)


def test_orders_that_keep_failing_earn_nobody_a_reward_and_end_by_opening_the_gate(site):
    site.guide()
    site.refuses, site.queue, leases = True, [job()], []
    for minutes in (0, 2, 4):
        with pytest.raises(SourceError):
            site.round(minutes / 60)
        leases.append(site.orders.lease_seconds)
    assert (leases, site.planned()) == ([180, 180, 0], {})
