from datetime import date

import numpy as np
import pytest
from pydantic import ValidationError

from tests.support.tariffs import steady_bill, tariff_of
from upmrd.model.cycle import Calendar
from upmrd.plugin.terms import holiday_slots
from upmrd.plugin.testing import check_tariff
from upmrd_rates import Rates
from upmrd_sceg import Sceg

WORKDAYS = ["mon", "tue", "wed", "thu", "fri"]
both = pytest.mark.parametrize("source", [Rates, Sceg])


def charged(day, calendar=None, **terms):
    """The local starts of the slots that a window holds."""
    tariff, _ = tariff_of(Rates(energy_per_kwh=1, **terms), day, **(calendar or {}))
    return tariff.slots.local[tariff.price_per_kwh > 0]


def test_sceg_defaults_to_the_papers_prices():
    assert steady_bill(Sceg(), "2024-06-01", 1000).total == pytest.approx(720_000 * 0.05207 + 15_590)
    tariff, warnings = tariff_of(Sceg(), "2024-06-01")
    assert (tariff.demand_charges[0].interval_minutes, warnings) == (None, [])


def test_sceg_questions_its_defaults_in_another_currency():
    assert "USD" in tariff_of(Sceg(), "2024-06-01", "EUR")[1][0]


@both
def test_contract_terms(source):
    prices = {"energy_per_kwh": 0.1, "demand_per_kw": 10}
    fixed = source(**prices, contract_kw=50, fixed_per_cycle=100, fixed_per_day=2)
    assert [line.amount for line in steady_bill(fixed, "2024-02-01", 10).lines] == pytest.approx(
        [696, 500, 158]
    )
    assert steady_bill(source(**prices, minimum_per_cycle=900), "2024-02-01", 10).total == pytest.approx(900)
    ratchet = {"share": 0.8, "months": [6, 7], "earlier_peaks_kw": {"2023-07": 100, "2023-12": 900}}
    assert steady_bill(source(**prices, ratchet=ratchet), "2024-02-01", 10).subtotal("demand") == 800
    tariff, _ = tariff_of(source(**prices, demand_interval_minutes=30), "2024-02-01")
    assert tariff.demand_charges[0].interval_minutes == 30


@both
def test_passes_the_test_kit(source):
    check_tariff(
        source(energy_per_kwh=0.1, demand_per_kw=9, hours=[8, 20], weekdays=WORKDAYS, holidays="NERC")
    )


@pytest.mark.parametrize(("day", "extra"), [("2024-03-01", -1), ("2024-11-01", 1)])
def test_a_night_window_wraps_and_follows_the_local_clock(day, extra):
    starts = charged(day, {"timezone": "America/New_York"}, hours=[22, 6])
    assert set(starts.hour) == {22, 23, 0, 1, 2, 3, 4, 5}
    assert len(starts) == 8 * starts[0].days_in_month + extra


def test_a_window_can_start_on_the_half_hour():
    starts = charged("2024-06-01", {"slot_minutes": 15}, hours=[8.5, 9])
    assert set(starts.strftime("%H:%M")) == {"08:30", "08:45"}
    assert "slot_minutes" in tariff_of(Rates(energy_per_kwh=1, hours=[8.5, 9]), "2024-06-01")[1][0]


def test_a_holiday_is_a_day_of_its_own():
    holidays = ["NERC", date(2024, 7, 5), "2024-07-08"]
    calendar = {"timezone": "America/Los_Angeles"}
    peak = charged("2024-07-01", calendar, weekdays=WORKDAYS, holidays=holidays)
    off_peak = charged("2024-07-01", calendar, weekdays=["Saturday", "SUN", "holiday"], holidays=holidays)
    assert sorted(set(off_peak.day)) == [4, 5, 6, 7, 8, 13, 14, 20, 21, 27, 28]
    assert sorted([*peak, *off_peak]) == list(charged("2024-07-01", calendar))


def holidays_in(year, calendar):
    slots = Calendar().cycle_on(date(year, 1, 1)).span(0, 365 * 24)
    return sorted(set(slots.local[holiday_slots([calendar], slots)].strftime("%m-%d")))


def test_nerc_moves_a_sunday_holiday_but_not_a_saturday_one():
    assert holidays_in(2021, "NERC") == ["01-01", "05-31", "07-05", "09-06", "11-25", "12-25"]


def test_national_and_regional_calendars():
    assert "06-19" in holidays_in(2023, "US")
    assert "01-06" in set(holidays_in(2023, "DE-BY")) - set(holidays_in(2023, "DE"))


def test_seasons_go_by_date_or_by_billing_month():
    calendar = {"start_day": 20}
    assert set(charged("2024-05-25", calendar, months=[6]).month) == {6}
    assert len(charged("2024-05-25", calendar, months=[6], months_by="billing_month")) == 31 * 24
    assert len(charged("2024-05-25", calendar, months=[5], months_by="billing_month")) == 0
    assert "months_by" in tariff_of(Rates(demand_per_kw=1, months=[6]), "2024-05-25", **calendar)[1][0]


@both
def test_a_ratchet_tells_the_planner_of_seasonal_prices(source):
    def demand(**terms):
        return tariff_of(source(ratchet={"share": 0.5}, **terms), "2024-07-01")[0].demand_charges[0]

    assert demand(demand_per_kw=4).ratchet.monthly_per_kw is None
    assert demand(demand_per_kw=4, months=[7, 8]).ratchet.monthly_per_kw == (0,) * 6 + (4, 4) + (0,) * 4
    seasonal = demand(monthly_demand_per_kw=list(range(1, 13)))
    assert (seasonal.tiers[0].price, seasonal.ratchet.monthly_per_kw) == (7, tuple(np.arange(1, 13)))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"energy_per_kwh": None}, "charges nothing"),
        ({"hours": [8, 8]}, "starts where it ends"),
        ({"hours": [8, 25]}, "less than or equal to 24"),
        ({"hours": "8-20"}, r"\[from, to\]"),
        ({"weekdays": ["weekend"]}, "'weekend' is not a day"),
        ({"weekdays": ["holiday"]}, "none is named"),
        ({"months": [0]}, "greater than or equal to 1"),
        ({"holidays": ["Narnia"]}, "not a holiday calendar"),
        ({"holidays": ["US-XX"]}, "not a holiday calendar"),
        ({"holidays": [20240704]}, "not a holiday"),
        ({"contract_kw": 5}, "add demand_per_kw"),
        ({"demand_per_kw": -1}, "greater than or equal to 0"),
        ({"demand_per_kw": 1, "monthly_demand_per_kw": [1] * 12}, "not both"),
        ({"demand_per_kw": 1, "ratchet": {"share": 80}}, "less than or equal to 1"),
        ({"demand_per_kw": 1, "ratchet": {"share": 1, "earlier_peaks_kw": {"July": 1}}}, "billing month"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ValidationError, match=message):
        Rates(**{"energy_per_kwh": 1} | terms)


BLOCKS = [{"up_to": 1500, "price": 2.0}, {"price": 1.5}]


@both
@pytest.mark.parametrize(("power_kw", "demand"), [(1000, 2000), (1500, 3000), (4000, 3000 + 2500 * 1.5)])
def test_demand_and_energy_come_in_blocks(source, power_kw, demand):
    energy = [{"up_to": 100_000, "price": 0.1}, {"up_to": 500_000, "price": 0.08}, {"price": 0.05}]
    priced = source(demand_per_kw=BLOCKS, energy_per_kwh=energy)
    amounts = [line.amount for line in steady_bill(priced, "2024-06-01", power_kw).lines]
    assert amounts == pytest.approx([10_000 + 32_000 + (720 * power_kw - 500_000) * 0.05, demand])
    check_tariff(priced)


def test_a_window_pays_its_share_of_the_whole_cycles_blocks():
    mornings = Rates(energy_per_kwh=[{"up_to": 36_000, "price": 1}, {"price": 0}], hours=[0, 6])
    assert steady_bill(mornings, "2024-06-01", 100).total == pytest.approx(36_000 / 4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"demand_per_kw": BLOCKS[:1]}, "add a block without one"),
        ({"demand_per_kw": [BLOCKS[0], *BLOCKS]}, "it is a running total"),
        ({"demand_per_kw": [BLOCKS[1], BLOCKS[1]]}, "needs an up_to"),
        ({"demand_per_kw": [{"price": -1}]}, "greater than or equal to 0"),
        ({"demand_per_kw": BLOCKS[1]}, "should be a number, or blocks"),
        ({"energy_per_kwh": 1, "earlier_peaks_kw": {"2024-01": 5}}, "is for yearly_demand_per_kw"),
        ({"yearly_demand_per_kw": 1, "ratchet": {"share": 1}}, "add demand_per_kw"),
    ],
)
def test_blocks_and_yearly_terms_that_make_no_sense_are_refused(terms, message):
    with pytest.raises(ValidationError, match=message):
        Rates(**terms)


def test_a_yearly_peak_from_an_invoice_is_a_floor_in_its_own_year_only():
    source = Rates(yearly_demand_per_kw=120, earlier_peaks_kw={"2024-02": 500})
    assert steady_bill(source, "2024-06-01", 100).total == pytest.approx(500 * 10)
    assert steady_bill(source, "2025-01-01", 100).total == pytest.approx(100 * 10)
    check_tariff(source)
