import numpy as np
import pytest

from tests.offers.problems import problem_of, with_due
from upmrd.model import split


def served_by_tenant(problem, deadlines, served):
    return np.vstack(
        list(split.Split(problem.pools[0], np.array(deadlines), np.array(served, float)).blocks())
    ).T


def test_the_earliest_deadline_goes_first():
    problem = problem_of([[10, 0, 0, 0], [0, 6, 0, 0]], [0.1, 0.1])
    assert served_by_tenant(problem, [3, 1], [2, 4, 4, 6]) == pytest.approx(
        np.array([[2, 0, 2, 6], [0, 4, 2, 0]])
    )


def test_tenants_with_one_deadline_are_served_in_order_of_arrival():
    problem = problem_of([[6, 0, 0], [2, 4, 0]], [0.1, 0.1])
    assert served_by_tenant(problem, [2, 2], [4, 4, 4]) == pytest.approx(np.array([[3, 3, 0], [1, 1, 4]]))


def test_work_carried_in_takes_its_turn():
    problem = with_due(problem_of([[5, 0, 0]], [0.1]), 1, 0, 3)
    shared = split.Split(problem.pools[0], np.array([1]), np.array([3.0, 4, 2]))
    assert shared.carried_in_requests == pytest.approx([1, 1, 2])


@pytest.mark.parametrize("seed", range(10))
def test_any_total_that_could_meet_the_deadlines_is_shared_so_that_it_does(seed, monkeypatch):
    monkeypatch.setattr(split, "_BLOCK_SLOTS", 7)
    random = np.random.default_rng(seed)
    loads, deadlines = random.random((5, 30)) * (random.random((5, 30)) < 0.5), random.integers(0, 6, 5)
    total = np.zeros(36)
    for load, deadline in zip(loads, deadlines, strict=True):
        np.add.at(total, np.arange(30) + random.integers(0, deadline + 1, 30), load)
    served = served_by_tenant(problem_of(loads, [0.1] * 5), deadlines, total[:30])
    assert served.sum(axis=0) == pytest.approx(total[:30])
    for done, arrived, deadline in zip(served.cumsum(axis=1), loads.cumsum(axis=1), deadlines, strict=True):
        assert (done <= arrived + 1e-9).all()
        assert (done[deadline:] >= arrived[: 30 - deadline] - 1e-9).all()
