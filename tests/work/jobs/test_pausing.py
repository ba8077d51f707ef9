"""Pauses for queues and guides that are made by hand. A pause saves all of a machine's 1 kW."""

import math
from collections import Counter
from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.gate import START, Site, at, job
from upmrd.model.errors import SourceError
from upmrd.model.site import Fleet
from upmrd.model.times import instant_of
from upmrd.records.jobs import HoldTerms, PeakRoom
from upmrd.store.store import Store

MINUTE = 1 / 60
FLEET = Fleet(machines=100, requests_per_machine_hour=1, pue=1, idle_kw=0, peak_kw=1)
TERMS = {
    "batch": HoldTerms(deadline_seconds=6 * 3600, reward_per_machine_hour=0.01, pause_credit=0.2, tenant="B"),
    "holds only": HoldTerms(deadline_seconds=6 * 3600, reward_per_machine_hour=0.01),
}


def running(number="1", machines=10, hours=24, **rest):
    return job(number, machines, hours, **{"started_at": START, "gated": False, "pausable": True} | rest)


def cap(machines, hours=72):
    return {"cap_machines": [machines] * hours + [100] * (72 - hours)}


class PausingSite(Site):
    def __init__(self, store, lease_seconds=1e6):
        super().__init__(store, lease_seconds=lease_seconds)

    def guide(self, hours=0, **changes):
        super().guide(hours, **{"dear_hours": 0, "power": FLEET, "terms": TERMS} | changes)

    def after(self, hours, *new, **guide):
        """The jobs that are paused after a round then, on a new guide if one is described."""
        if guide:
            self.guide(math.floor(hours), **guide)
        self.round(hours, *new)
        return self.paused()


@pytest.fixture
def site(tmp_path):
    with closing(Store(tmp_path, durable=False)) as store:
        yield PausingSite(store)


def test_a_cap_pauses_as_few_machines_as_will_do(site):
    jobs = [running(str(size), size) for size in (40, 25, 10, 5)]
    assert site.after(0, *jobs, **cap(45)) == ["25", "10"]
    (first, _) = site.store.pool().pauses.since(0)
    assert (first.tenant, first.reason, first.credit_per_machine_hour, first.due_at) == (
        "B",
        "cap",
        0.2,
        at(6),
    )


@pytest.mark.parametrize(
    "how", [{"account": "web"}, {"account": "holds only"}, {"pausable": False}, {"urgent": True}], ids=str
)
def test_no_job_is_paused_unless_both_it_and_its_tenant_agree(site, how):
    assert site.after(0, running("no", **how), running("yes"), dear_hours=3, **cap(0)) == ["yes"]


@pytest.mark.parametrize("change", [{"pausable": False}, {"account": "web"}, {"terms": {}}], ids=str)
def test_a_job_resumes_at_once_when_agreement_is_taken_back(site, change):
    site.after(0, running(), **cap(0))
    site.guide(**cap(0), **change) if "terms" in change else site.change(**change)
    assert (site.after(MINUTE), site.pauses()) == ([], [("1", 0, pytest.approx(MINUTE))])


def test_a_hold_and_pauses_share_one_deadline_through_restarts(site):
    site.after(0, job(hours=24, pausable=True), **cap(0, 2))
    assert site.planned() == {"1": 2}
    site.after(2, **cap(100))
    site.change(started_at=at(2))
    assert (site.after(3, **cap(0, 1)), site.after(4, **cap(100))) == (["1"], [])
    for hours in (5, 6, 7, 8 - 2 * MINUTE):
        site.restart()
        assert site.after(hours, **cap(0)) == ["1"]
    assert site.pause_orders.lease_seconds <= 120, "it would resume in time by itself"
    assert site.after(8 - MINUTE) == site.after(9, **cap(0)) == []
    assert site.pauses() == [("1", 3, 4), ("1", 5, pytest.approx(8 - MINUTE))]


def test_work_that_is_done_again_counts_against_the_deadline(site):
    site.after(0, running(repeat_seconds=1800), **cap(0))
    assert [one.due_at for one in site.store.pool().pauses.since(0)] == [at(5.5)]


@pytest.mark.parametrize(
    ("how", "guide", "is_paused"),
    [
        # Two hours at 1.0 in place of 0.1 gain 1.8 for each machine, and the credit is 0.4.
        ({}, {}, True),
        ({}, {"terms": {"batch": TERMS["batch"].model_copy(update={"pause_credit": 0.9})}}, False),
        ({}, {"rent_per_machine_hour": 0.8}, True),
        ({}, {"rent_per_machine_hour": 0.8, "full_share": 1}, False),
        ({}, {"rent_per_machine_hour": 0.6, "full_share": 1}, True),
        ({"repeat_seconds": 3600}, {"rent_per_machine_hour": 0.6, "full_share": 1}, False),
        ({}, {"for_caps_only": True}, False),
        ({}, {"last_end": at(25)}, False),
    ],
)
def test_a_spike_pauses_a_job_only_if_that_beats_the_credit_the_repeats_and_the_rent(
    site, how, guide, is_paused
):
    assert site.after(0, running(**how), dear_hours=2, **guide) == ["1"] * is_paused
    assert site.after(2, dear_hours=0) == []


def test_a_job_is_not_paused_for_the_last_minutes_of_a_spike_or_again_just_after_one(site):
    assert site.after(0.9, running(), dear_hours=1) == []
    assert (site.after(1, dear_hours=1), site.after(2, dear_hours=0)) == (["1"], [])
    assert (site.after(2.1, dear_hours=2), site.after(3, dear_hours=1)) == ([], ["1"])


def test_a_load_that_swings_under_a_cap_does_not_flap_a_job(site):
    site.guide(**cap(15))
    for minute in range(60):
        site.queue = [*site.queue[:1], running("web", account="web")] if site.queue else [running()]
        del site.queue[1 + minute % 2 :]
        site.round(minute * MINUTE)
    assert 1 < len(site.pauses()) <= 4
    assert all(end - start >= 0.2499 for _, start, end in site.pauses()[:-1])


def test_jobs_resume_a_tenth_of_the_fleet_each_minute(site):
    site.after(0, *(running(str(number), 5) for number in range(8)), **cap(0, 1))
    site.guide(1)
    assert [len(site.after(1 + seconds / 3600)) for seconds in range(0, 210, 30)] == [6, 6, 4, 4, 2, 2, 0]


def test_a_rebound_waits_rather_than_set_a_peak(site):
    site.after(0, running(), running("web", 20, account="web"), **cap(0, 1))
    assert site.after(1, peaks=[PeakRoom(machines=[25] * 72, cost_per_machine=15)]) == ["1"]
    site.queue.pop()
    assert site.after(1.5) == []


@pytest.mark.parametrize("cause", ["fallback", "pause", "stale"])
def test_without_a_sound_guide_every_job_resumes(site, cause):
    site.after(0, running(), running("2"), **cap(0))
    if cause == "fallback":
        site.store.pool().notes.hold_guide.save(None)
    if cause == "pause":
        site.store.notes.paused_at.save(START)
    assert (site.after(3.5 if cause == "stale" else 1), site.pause_orders.lease_seconds) == ([], 0)


def test_a_job_that_someone_else_suspended_is_left_alone(site):
    assert site.after(0, running("theirs", 50, suspended=True), running(), **cap(10)) == []
    assert site.after(1, **cap(0)) == [one.id for one in site.pause_orders.paused] == ["1"]


def test_a_job_that_someone_else_resumes_is_not_paused_again(site):
    site.after(0, running(), **cap(0))
    site.after(MINUTE)
    site.change(paused=False, suspended=False)
    assert (site.after(0.5), site.after(1, **cap(0)), site.pauses()) == ([], [], [("1", 0, 0.5)])


def test_after_an_outage_a_pause_is_credited_only_until_its_lease_ran_out(tmp_path):
    with closing(Store(tmp_path, durable=False)) as store:
        site = PausingSite(store, lease_seconds=180)
        site.after(0, running(), **cap(0))
        site.change(paused=False, suspended=False)
        site.restart()
        assert (site.after(2, dear_hours=0), site.pauses()) == ([], [("1", 0, pytest.approx(3 * MINUTE))])


@pytest.mark.parametrize("fault", ["ignores", "refuses_pauses"])
def test_a_pause_that_does_not_happen_earns_nothing_and_is_reported(site, fault):
    setattr(site, fault, True)
    site.guide(**cap(0))
    site.queue, failures = [running()], []
    for number in range(5):
        try:
            site.round(number * MINUTE)
        except SourceError as error:
            failures.append(str(error))
    assert (site.pauses(), site.pause_orders.paused, len(failures) >= 2) == ([], (), True)
    setattr(site, fault, False)
    assert site.after(0.5) == ["1"]


def test_another_job_is_paused_in_place_of_one_that_will_not(site):
    site.unpausable_ids = {"stubborn"}
    site.after(0, running("stubborn", 20), running("a"), running("b"), running("c", 5), **cap(20))
    site.round(MINUTE)
    site.round(2 * MINUTE)
    for minute in (3, 4):
        with pytest.raises(SourceError, match=r"did not pause job 'stubborn'.* pauses others instead"):
            site.round(minute * MINUTE)
        assert site.paused() == ["a", "b", "c"]


@pytest.mark.parametrize("cause", ["failed order", "restart"])
def test_a_job_that_runs_through_nobodys_choice_is_paused_again(site, cause):
    site.after(0, running(), **cap(0))
    site.after(MINUTE)
    site.refuses_pauses = cause == "failed order"
    with suppress(SourceError):
        site.round(2 * MINUTE)
    site.refuses_pauses = False
    site.change(paused=False, suspended=False)
    if cause == "restart":
        site.restart()
    assert site.after(3 * MINUTE) == ["1"]


def test_a_spike_leaves_enough_of_the_deadline_for_a_cap_that_is_entered(site):
    caps = [100] * 8 + [0] * 4 + [100] * 60
    for quarter in range(52):
        hour = quarter // 4
        new = [running()] * (not quarter)
        site.after(quarter / 4, *new, dear_hours=max(5 - hour, 0), cap_machines=caps[hour:] + [100] * hour)
    (spike, capped) = site.pauses()
    assert (spike[1], 1.5 < spike[2] < 2, capped) == (0, True, ("1", 8, 12))


def test_a_job_that_will_not_resume_is_credited_while_it_waits_and_is_reported(site):
    site.after(0, running(), **cap(0, 1))
    site.ignores = True
    site.guide(1)
    for number in range(3):
        site.round(1 + number * MINUTE)
    site.ignores = False
    with pytest.raises(SourceError, match="did not resume job '1'"):
        site.round(1.5)
    assert (site.paused(), site.pauses()) == ([], [("1", 0, 1.5)])


def test_the_reach_is_the_power_of_the_jobs_that_could_still_be_paused(site):
    site.after(0, running("a", 30), running("b", 20), running("web", 40, account="web"), **cap(70))
    reach = site.dispatcher.reach(instant_of(START))
    assert (site.paused(), reach.cut_kw, reach.for_hours) == (["b"], 30, pytest.approx(6 - MINUTE))


@pytest.mark.parametrize("account", ["web", "batch"])
@pytest.mark.parametrize("guide", [{"dear_hours": 3}, {"dear_hours": 0}], ids=["held", "let go"])
def test_a_job_behind_a_huge_array_is_looked_at_in_the_first_round(site, account, guide):
    site.guide(**guide)
    tasks = (job(f"7_{number}", 3) for number in range(5000))
    released = site.round(0, *tasks, job("8", account=account, submitted_at=START + 1))
    assert "8" in released or "8" in site.planned()


@given(
    st.lists(st.tuples(st.integers(1, 25), st.sampled_from([0, 600]), st.booleans()), min_size=1, max_size=4),
    st.lists(st.tuples(st.integers(0, 100), st.integers(0, 3), st.booleans()), min_size=8, max_size=12),
)
def test_whatever_the_caps_and_prices_no_job_loses_more_than_its_deadline(tmp_path_factory, jobs, hours):
    with closing(Store(tmp_path_factory.mktemp("state"), durable=False)) as store:
        site, lost, was = PausingSite(store), Counter(), set()
        site.queue = [
            running(str(number), size, repeat_seconds=again, pausable=agrees)
            for number, (size, again, agrees) in enumerate(jobs)
        ]
        for hour, (machines, dear_hours, restarts) in enumerate(hours):
            site.guide(hour, dear_hours=dear_hours, **cap(machines, 2))
            now = hour
            while now < hour + 1:
                if restarts:
                    site.restart()
                paused = set(site.after(now))
                until = min(
                    hour + 1, now + 0.25, now + site.pause_orders.lease_seconds / 3600 if paused else 99
                )
                for one in site.queue:
                    lost[one.id] += (one.id in paused) * 3600 * (until - now)
                    lost[one.id] += (one.id in paused - was) * one.repeat_seconds
                now, was = until, paused
        assert all(lost[one.id] <= 6 * 3600 * one.pausable for one in site.queue)
