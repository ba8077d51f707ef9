"""The dispatcher's orders for queues and guides that are made by hand. Times are in hours from START."""

from contextlib import closing
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.gate import START, Site, at, job
from upmrd.model.errors import SourceError
from upmrd.records.jobs import PeakRoom
from upmrd.store.store import Store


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
    (hold,) = site.store.pool().holds.since(0)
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


@pytest.mark.parametrize("count", [12, 450])
def test_an_arrays_tasks_are_released_in_their_own_order(site, count):
    names = [f"7_{number}" for number in range(1, count + 1)]
    site.guide(cap_machines=[0] * 2 + [count / 2] * 70, fleet=count / 2 + 1)
    site.round(0, *(job(name, machines=1, hours=0.5) for name in reversed(names)))
    while site.dispatcher.is_behind:
        site.round(0)
    planned = site.planned()
    hours = [planned[name] for name in names]
    assert (hours, len(set(hours)) > 1) == (sorted(hours), True)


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
        site.store.pool().notes.hold_guide.save(None)
    if cause == "pause":
        site.store.notes.paused_at.save(START)
    assert (site.round(3.5 if cause == "stale" else 1), site.orders.lease_seconds) == (["1"], 0)
    assert site.store.pool().holds.count() == 0


@pytest.mark.parametrize(("hours", "is_paid"), [(0.01, False), (1, True)])
def test_a_job_that_leaves_is_paid_only_if_the_lease_had_run_out(site, hours, is_paid):
    site.guide()
    site.round(0, job())
    site.queue = []
    site.round(hours)
    assert (bool(site.delayed()), site.store.pool().holds.count()) == (is_paid, 0)


def test_a_flood_of_jobs_is_timed_over_several_rounds_and_none_is_forgotten(site):
    site.guide(cap_machines=[0] * 72)
    site.round(0, *(job(str(number), hours=1 + number / 1000) for number in range(450)))
    assert site.dispatcher.is_behind
    while site.dispatcher.is_behind:
        assert site.round(0) == []
    assert site.store.pool().holds.count() == 450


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


def test_a_scheduler_that_goes_down_in_mid_round_keeps_its_holds(site, monkeypatch):
    site.guide(cap_machines=[0] * 72)
    assert site.round(0, job()) == []
    site.refuses = True
    with pytest.raises(SourceError):
        site.round(0)
    with monkeypatch.context() as down:
        down.setattr(site, "job_queue", Mock(side_effect=SourceError("down")))
        with pytest.raises(SourceError):
            site.round(0.1)
    site.refuses = False
    assert (site.round(0.2), site.orders.lease_seconds) == ([], 180)
    assert site.orders.deadline_seconds["batch"] == site.orders.due_at[job().key] - job().submitted_at


def test_a_release_that_is_ignored_opens_the_gate_until_one_is_seen_to_work(site):
    def leases(hours, count):
        for _ in range(count):
            with pytest.raises(SourceError, match="did not release job 'web'"):
                site.round(hours)
            yield site.orders.lease_seconds

    site.guide()
    site.ignores = True
    site.round(0, job(), job("web", account="web"))
    assert (site.round(0), site.round(0), site.orders.lease_seconds) == (["web"], ["web"], 180)
    assert list(leases(0.1, 1)) == list(leases(0.5, 1)) == [0]
    assert (len(site.orders.release), site.store.pool().holds.count()) == (2, 0)
    site.queue = []
    assert list(leases(0.6, 1)) + list(leases(0.8, 1)) == [0, 180]
    site.queue = [job("trial")]
    assert list(leases(0.8, 4)) == [180, 180, 180, 0]
    site.queue, site.ignores = [], False
    assert list(leases(1.1, 1)) == [180]
    site.queue = [job("second trial")]
    assert list(leases(1.1, 1)) == [180]
    assert (site.round(1.1, job("held")), site.store.pool().holds.count()) == ([], 1)


@pytest.mark.parametrize("ready_at", [START, None])
def test_an_urgent_job_is_not_held_even_for_a_cap(site, ready_at):
    site.guide(cap_machines=[0] * 72)
    assert (site.round(0, job(urgent=True, ready_at=ready_at)), site.planned()) == (["1"], {})


@pytest.mark.parametrize("change", [{"urgent": True}, {"account": "web"}])
def test_a_job_that_its_user_takes_out_of_the_terms_goes_at_once_unpaid(site, change):
    site.guide()
    site.round(0, job())
    site.change(**change)
    assert (site.round(1), site.delayed()) == (["1"], {})


@pytest.mark.parametrize("condition", [{"ready_at": None}, {"blocked": True}])
def test_a_users_own_condition_frees_no_job_and_its_time_earns_nothing(site, condition):
    site.guide()
    site.round(0, job())
    site.change(**condition)
    assert (site.round(1), site.delayed()) == ([], {})
    site.change(ready_at=at(2), blocked=False)
    assert (site.round(2), site.delayed()) == ([], {"1": 2})
    assert (site.round(3), site.delayed()) == (["1"], {"1": 2})
    # As an array's tasks beyond its throttle do, once they are released.
    site.restart()
    site.change(**condition)
    site.round(3)
    assert site.delayed() == {}


def test_a_job_that_grows_is_paid_for_the_machines_that_it_had(site):
    site.guide()
    site.round(0, job())
    for hours, machines, share in ((1, 5, 1), (2, 20, 0.5), (3, 10, 0.5), (3, 40, 0.25)):
        site.change(machines=machines)
        site.round(hours)
        assert [hold.paid_share for hold in site.store.pool().holds.since(0)] == [share]


def test_held_jobs_earn_only_as_machines_would_have_come_free(site):
    site.guide(cap_machines=[0] * 72)
    running = [job(name, 50, 9, "web", started_at=START, gated=False) for name in ("a", "b")]
    site.round(0, *running, *(job(str(number), 20, 2, ready_at=START + 1) for number in range(6)))
    assert (site.store.pool().holds.count(), site.delayed()) == (6, {})
    site.queue[0] = job("later", 50, 9, "web", ready_at=at(0.5), started_at=at(0.5), gated=False)
    for hours in (0.5, 1, 2, 2.5):
        site.guide(hours, cap_machines=[0] * 72)
        site.round(hours)
    assert site.delayed() == {"0": 0.5, "1": 0.5, "2": 2.5, "3": 2.5}


def test_a_job_that_was_held_takes_room_when_it_would_have_run_and_not_when_it_does(site):
    site.guide(dear_hours=3)
    site.round(0, job("first", 100))
    assert site.round(3) == ["first"]
    site.change(started_at=at(3))
    site.guide(3, cap_machines=[0] * 72)
    site.round(3, job("second", 100, ready_at=at(3)))
    assert site.delayed() == {"first": 0, "second": 3}


@given(st.lists(st.tuples(st.integers(1, 100), st.booleans()), min_size=1, max_size=30))
def test_the_jobs_that_earn_would_have_fitted_and_no_other_would(tmp_path_factory, sizes):
    with closing(Store(tmp_path_factory.mktemp("state"), durable=False)) as store:
        site, free, jobs = Site(store), 100, []
        for number, (machines, runs) in enumerate(sizes):
            runs = runs and machines <= free
            free -= machines * runs
            jobs.append(job(str(number), machines, started_at=START if runs else None, gated=not runs))
        site.guide(cap_machines=[0] * 72)
        site.round(0, *jobs)
        free -= sum(one.machines for one in jobs if one.id in site.delayed())
        assert free >= 0
        assert all(one.machines > free for one in jobs if one.gated and one.id not in site.delayed())
