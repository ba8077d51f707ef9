import numpy as np
import pytest

from upmrd.optimise.deadlines import step_limits


@pytest.mark.parametrize("seed", range(5))
def test_the_controllers_limits_are_the_work_that_is_not_yet_due(seed):
    random, widths = np.random.default_rng(seed), np.array([1, 1, 1, 1, 4, 4, 4])
    deadlines = np.unique(random.integers(0, 20, 4))
    arrivals = random.random((2, widths.sum(), len(deadlines)))
    waiting, growth = step_limits(deadlines, arrivals, widths)
    for step, last in enumerate(widths.cumsum() - 1):
        slot = np.arange(widths.sum())[:, None]
        not_due = arrivals * ((slot <= last) & (slot + deadlines > last))
        assert waiting[:, step] == pytest.approx(not_due.sum(axis=(1, 2)))
        assert growth[:, step] == pytest.approx(not_due[:, last + 1 - widths[step] :].sum(axis=(1, 2)))
