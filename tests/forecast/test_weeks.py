from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from upmrd.forecast.weeks import fitted_part, history_slots
from upmrd.model.slots import Slots

MIDNIGHT = datetime(2024, 3, 10, tzinfo=UTC)


@pytest.mark.parametrize(("minutes", "offset"), [(15, 0), (60, 0), (60, 30)])
def test_a_day_of_slots_shares_one_fit_and_the_next_day_has_its_own(minutes, offset):
    grid = Slots(MIDNIGHT + timedelta(minutes=offset), 1, minutes, "America/Chicago")
    parts = []
    for slot in range(1440 // minutes + 1):
        slots = history_slots(grid, grid.at(slot), 14)
        assert slots.end == grid.at(slot)
        parts.append(fitted_part(np.ones((slots.count, 1)), slots))
    assert len(set(parts[:-1])) == 1
    assert MIDNIGHT - grid.step < parts[0].end <= MIDNIGHT
    assert parts[-1].end - parts[0].end == timedelta(days=1)


def test_every_slot_counts_while_a_series_is_new():
    slots = history_slots(Slots(MIDNIGHT, 1, 60, "UTC"), MIDNIGHT + timedelta(hours=5), 14)
    history = np.ones((slots.count, 2))
    history[:-30, 1] = np.nan
    assert fitted_part(history, slots) == slots
    history[-200:, 1] = 1
    assert fitted_part(history, slots).end == MIDNIGHT
