import weakref
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from upmrd.model.arrays import padded, quantiles
from upmrd.model.memo import memoised
from upmrd.model.slots import Slots


@pytest.mark.parametrize("shape", [(1,), (7,), (40, 5), (9, 3, 2)])
def test_quantiles_are_numpys(shape):
    values, shares = np.random.default_rng(0).normal(size=shape), [0, 0.1, 0.55, 0.99, 1]
    assert quantiles(values, shares) == pytest.approx(np.quantile(values, shares, axis=0))


@pytest.mark.parametrize(
    ("before", "count", "result"),
    [(1, 5, [0, 1, 2, 3, 0]), (2, 3, [0, 0, 1]), (-1, 3, [2, 3, 0]), (-4, 2, [0, 0]), (5, 2, [0, 0])],
)
def test_padding_shifts_and_cuts(before, count, result):
    assert padded(np.array([1, 2, 3]), before, count).tolist() == result


def test_a_remembered_result_is_not_given_for_an_array_that_has_changed():
    calls = []

    @memoised
    def total(values, factor):
        calls.append(factor)
        return values.sum() * factor

    values = np.ones(3)
    assert [total(values, 2), total(values.copy(), 2), total(values, 3)] == [6, 6, 9]
    values[0] = 2
    assert total(values, 2) == 8
    assert calls == [2, 3, 2]


def test_only_the_last_large_result_is_kept_alive():
    doubled = memoised(lambda values: 2 * values)
    first, second = (weakref.ref(doubled(np.full(1_000_000, one))) for one in (1.0, 2.0))
    assert (first() is None, second() is None) == (True, False)


@pytest.mark.parametrize(
    "zone", ["America/Chicago", "Asia/Kathmandu", "Australia/Lord_Howe", "Africa/Casablanca"]
)
@pytest.mark.parametrize("days", [3, 56, 400])
def test_the_local_clock_is_right_with_and_without_a_change(zone, days):
    for month in (1, 3, 10):
        slots = Slots(datetime(2024, month, 1, tzinfo=UTC), 24 * days, 60, zone)
        times = (slots.at(slot).astimezone(ZoneInfo(zone)).replace(tzinfo=UTC) for slot in range(slots.count))
        epoch = datetime(1970, 1, 1, tzinfo=UTC)
        assert slots.clock.tolist() == [(time - epoch) // timedelta(hours=1) for time in times]
