"""The contract's options, and its file of events."""

from contextlib import closing

import pytest

from tests.support.aggregator import contract
from tests.support.engine import hour, setup_for
from tests.support.site import configured
from upmrd.model.errors import InputError
from upmrd.plugin.testing import check_tariff
from upmrd.store.store import Store
from upmrd.tariffs.signals import receive, signal_sources
from upmrd_demand_response import Contract

HEADER = "announced,start,end\n"


def row(announced, start, end):
    return ",".join(hour(one).isoformat() for one in (announced, start, end)) + "\n"


def standing(folder, text, count, **options):
    (folder / "events.csv").write_text(text)
    setup = setup_for(folder, config=configured(tariff=[contract(path="events.csv", **options)]))
    (label,) = signal_sources(setup.settings, setup.sources)
    with closing(Store(folder / "state")) as store:
        receive(store, setup.settings, setup.sources, label, hour(count))
        found = store.paid_events.ending_after(0)
    return [tuple((at - hour(0).timestamp()) / 3600 for at in (one.start, one.stop)) for one in found]


def test_it_passes_the_test_kit_and_knows_the_holidays_of_its_baseline_days(tmp_path):
    check_tariff(Contract(baseline="10_of_10", per_kwh=1, holidays=["NERC"]))
    setup = setup_for(tmp_path, config=configured(tariff=[contract(holidays=["NERC"])]))
    (terms,) = setup.sources.charges(setup.settings.cycle.cycle_at(hour(24 * 61)), hour(0))
    assert terms.holidays == ("2024-05-27", "2024-07-04")


def test_a_row_counts_from_its_announcement_and_stays_once_it_is_over(tmp_path):
    text = HEADER + row(1, 14, 18) + row(30, 38, 42)
    assert standing(tmp_path, HEADER, 0) == standing(tmp_path, text, 0.9) == []
    assert standing(tmp_path, text, 1) == [(14, 18)]
    assert standing(tmp_path, HEADER + row(30, 38, 42), 31) == [(14, 18), (38, 42)]
    assert standing(tmp_path, HEADER, 32) == [(14, 18)]


def test_a_corrected_row_replaces_its_event_even_after_it(tmp_path):
    standing(tmp_path, HEADER + row(1, 14, 18), 1)
    assert standing(tmp_path, HEADER + row(1, 16, 18), 15) == [(16, 18)]
    assert standing(tmp_path, HEADER + row(1, 15, 18), 50) == [(15, 18)]
    assert standing(tmp_path, HEADER + row(1, 15, 17) * 2, 51) == [(15, 17)]


def test_a_row_that_the_operator_has_cancelled_stays_so_when_it_is_corrected(tmp_path):
    standing(tmp_path, HEADER + row(1, 14, 18), 1)
    with closing(Store(tmp_path / "state")) as store:
        store.paid_events.cancel(1, hour(2).timestamp())
    assert standing(tmp_path, HEADER + row(1, 15, 19) + row(1, 38, 42), 3) == [(38, 42)]


def test_times_with_no_zone_need_one(tmp_path):
    text = "Start;End;Announced;Note\n2024-05-06 14:00;2024-05-06 18:00;2024-05-06 01:00;hot\n"
    with pytest.raises(InputError, match="timezone"):
        standing(tmp_path, text, 10)
    assert standing(tmp_path, text, 10, timezone="America/New_York") == [(18, 22)]


@pytest.mark.parametrize("bad", [row(1, 18, 14), row(1, 14, 14 + 24 * 8)])
def test_a_bad_row_is_named_and_cancels_nothing(tmp_path, bad):
    standing(tmp_path, HEADER + row(1, 38, 42), 1)
    with pytest.raises(InputError, match=r"events\.csv row 2: end should be after start"):
        standing(tmp_path, HEADER + bad, 2)
    with closing(Store(tmp_path / "state")) as store:
        assert store.paid_events.mark() == (1, 0, 0)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({}, "would change nothing"),
        ({"per_kwh": 1}, "add baseline"),
        ({"per_kwh": 1, "baseline": "5_of_4"}, "highest X of the last Y"),
        ({"per_kwh": 1, "baseline": "4_of_5"}, "add adjustment"),
        ({"per_kwh": 1, "baseline": "10_of_10", "firm_kw": 5}, "go together"),
        ({"per_kwh": 1, "baseline": "10_of_10", "adjustment_hours": [1, 4]}, "count down"),
        ({"firm_kw": 5, "penalty_per_kwh": 6, "per_kw_month": 8}, "or committed_kw"),
    ],
)
def test_terms_that_are_not_whole_name_their_fix(tmp_path, options, problem):
    with pytest.raises(InputError, match=problem):
        setup_for(tmp_path, config=configured(tariff=[{"source": "demand_response"} | options]))
