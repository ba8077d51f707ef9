"""The simulated scheduler, and jobs laid over slots."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from upmrd.model.jobs import Job, spread
from upmrd.work.jobs.lengths import PastLengths
from upmrd.work.jobs.simulated_scheduler import EasyCluster, as_scheduled


def log_of(*rows):
    """Each row is (submitted, machines, limit, run)."""
    return [
        Job(str(number), f"account {number}", machines, came, came, limit, run_seconds=ran)
        for number, (came, machines, limit, ran) in enumerate(rows)
    ]


def starts(*rows):
    return [job.started_at for job in as_scheduled(log_of(*rows), 10)]


def test_a_job_is_backfilled_only_if_it_cannot_delay_the_first_in_line():
    running, first_in_line = (0, 6, 100, 100), (1, 8, 50, 50)
    assert starts(running, first_in_line, (2, 4, 98, 98)) == [0, 100, 2]
    assert starts(running, first_in_line, (2, 4, 99, 5)) == [0, 100, 150]
    assert starts(running, first_in_line, (2, 2, 999, 999), (3, 2, 999, 999)) == [0, 100, 2, 150]


def test_a_released_job_takes_its_old_place_in_the_queue():
    cluster = EasyCluster(log_of((0, 10, 100, 100), (1, 10, 10, 10), (2, 10, 10, 10)), 10)
    cluster.gated_accounts = {"account 1"}
    assert (cluster.run(50), cluster.now) == (True, 1)
    assert not cluster.run(50)
    cluster.release([1])
    cluster.run(1000)
    assert cluster.started_at == {0: 0, 1: 100, 2: 110}


ROWS = st.lists(
    st.tuples(st.integers(0, 300), st.integers(1, 10), st.integers(1, 90), st.integers(0, 120)), min_size=1
)


@given(ROWS)
def test_every_job_runs_whole_within_the_fleet_and_is_spread_exactly(rows):
    jobs = as_scheduled(log_of(*sorted(rows)), 10)
    busy = np.zeros(7 * (50 + 20 * len(rows)))
    for job in jobs:
        assert job.started_at >= job.submitted_at
        busy[int(job.started_at) : int(job.started_at + job.run_seconds)] += job.machines
    assert busy.max() <= 10
    begins, seconds, machines = np.array(
        [(job.started_at, job.run_seconds, job.machines) for job in jobs], float
    ).T
    found = spread(
        np.arange(0.0, len(busy) + 1, 7), begins, begins + seconds, machines, np.zeros(len(jobs), int), 1
    )
    assert found[:, 0] * 3600 == pytest.approx(busy.reshape(-1, 7).sum(axis=1), abs=1e-6)


def test_a_likely_length_is_that_of_like_jobs_given_the_time_already_run():
    past_seconds = [100] * 10 + [600] * 10 + [0] * 500  # The last never ran.
    lengths = PastLengths().with_more([Job("0", "a", 1, 0, 0, 1000, 0, ran) for ran in past_seconds])
    new, old, unlike = (
        Job("1", "a", 1, 0, 0, 1000),
        Job("2", "a", 1, 0, 0, 1000, 50),
        Job("3", "a", 1, 0, 0, 50),
    )
    found = lengths.seconds([new, old, unlike], now=250)
    assert found[0].tolist() == [100] * 4 + [600] * 4
    assert (found[1].min(), found[1].max(), found[2].mean()) == (400, 800, 50)
