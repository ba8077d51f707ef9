"""A charge with no table of the grid's load, which is billed on alerts until its peaks are announced."""

from datetime import UTC, datetime

import pytest

from upmrd.model.coincident import PeakWindow
from upmrd.plugin import Context, Slots
from upmrd.tariffs.coincident.true_peaks import billed_peaks
from upmrd_coincident import Coincident

JULY = Slots(datetime(2024, 7, 1, tzinfo=UTC), 31 * 24, 60, "UTC")


def alert(day, chance, hour=15):
    start = int(JULY.at(24 * day + hour).timestamp())
    return PeakWindow(start, start + 3600, chance)


@pytest.mark.parametrize(
    ("peaks", "alerts", "shares"),
    [
        ("each_month", [alert(1, 0.6), alert(2, 0.2)], [0.75, 0.25]),
        (5, [alert(1, 0.9), alert(2, 0.1)], [1, 1]),
        (2, [alert(1, 0.1), alert(2, 0.9), alert(3, 0.3)], [0.25, 1, 0.75]),
        (5, [alert(1, 0.6), alert(1, 0.2, hour=17), alert(2, 0.1)], [0.75, 0.25, 1]),
    ],
)
def test_alerts_share_the_peaks_and_no_day_has_more_than_one(tmp_path, peaks, alerts, shares):
    source = Coincident(per_kw_year=60, months=(6, 7, 8, 9), peaks=peaks)
    (charge,) = source.charges(JULY, Context(JULY.end, tmp_path))
    billed = billed_peaks(charge, JULY, JULY.end, alerts)
    assert [window.chance for window in billed.windows] == pytest.approx(shares)
