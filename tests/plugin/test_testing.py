"""The kit must pass sound plugins, and catch each mistake that it claims to."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from upmrd.plugin import DemandCharge, EnergyCharge, TariffSource, WorkloadSource
from upmrd.plugin.testing import check_tariff, check_workload, flat_bill


def tariff(charge_for):
    class Mine(TariffSource):
        def charges(self, slots, context):
            return [charge_for(slots)]

    return Mine()


def energy(prices_for, **more):
    return tariff(lambda slots: EnergyCharge("energy", prices_for(slots), **more))


def workload(values_for, index_for=lambda slots: slots.utc):
    class Mine(WorkloadSource):
        def load(self, request, context):
            return pd.DataFrame({"web": values_for(request.slots)}, index=index_for(request.slots))

    return Mine()


def by_day(hours):
    return np.where(hours < 12, 0.1, 0.2)


def rate(slots):
    return np.asarray(100.0 + slots.local.hour)


@pytest.mark.parametrize("timezone", ["America/New_York", "Europe/London", "Asia/Kolkata"])
def test_sound_plugins_pass(timezone):
    source = energy(lambda slots: by_day(slots.local.hour))
    check_tariff(source, timezone=timezone)
    check_workload(workload(lambda slots: rate(slots) * slots.hours), ["web"], timezone=timezone)
    check_workload(workload(rate), unit="machines", timezone=timezone)
    assert flat_bill(source, date(2024, 6, 9), power_kw=10, timezone=timezone) == pytest.approx(1080)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (energy(lambda slots: np.ones(slots.days * 1440 // slots.minutes) / 10), "743 slots.*shape"),
        (energy(lambda slots: np.ones(slots.days * 24) / 10), "30 minutes.*shape"),
        (energy(lambda slots: np.where(slots.local.day == 29, np.nan, 0.1)), "NaN for 2024-02-29"),
        (tariff(lambda slots: EnergyCharge("e", np.nan, slots.utc)), "NaN.*pass `dates`"),
        (energy(lambda slots: 52.0), "each MWh or in cents"),
        (energy(lambda slots: 0.1 * slots.hours), "a steady megawatt costs"),
        (energy(lambda slots: by_day(slots.utc.hour)), "does not follow the clock change"),
        (tariff(lambda slots: DemandCharge("d", 9, slots.utc.hour < 12)), "does not follow the clock change"),
    ],
)
def test_a_tariffs_mistakes_are_caught(source, message):
    with pytest.raises(AssertionError, match=message):
        check_tariff(source)


def test_what_is_meant_can_be_allowed():
    check_tariff(energy(lambda slots: 200 * by_day(slots.utc.hour)), max_per_kwh=100, local_clock=False)
    check_workload(
        workload(lambda slots: np.where(slots.local.hour == 9, np.nan, slots.hours)), allow_gaps=True
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (workload(rate), "combine samples"),
        (workload(lambda slots: -1.0), "values must be from 0"),
        (workload(lambda slots: np.where(slots.local.hour == 9, np.nan, 1)), "NaN for 2024-02-29T09:00"),
        (workload(lambda slots: 1.0, lambda slots: slots.local.tz_localize(None)), "request.slots.utc"),
        (workload(lambda slots: (np.arange(slots.count) * slots.hours + 99) * slots.hours), "by position"),
        (
            workload(lambda slots: slots.hours, lambda slots: slots.utc[~pd.Index(slots.clock).duplicated()]),
            "24 rows for 25 slots",
        ),
    ],
)
def test_a_workloads_mistakes_are_caught(source, message):
    with pytest.raises(AssertionError, match=message):
        check_workload(source)


def test_a_meter_may_export_as_much_as_it_imports():
    def net(slots):
        return np.where(slots.local.hour < 12, 100.0, -100.0) + slots.hours

    check_workload(workload(net), unit="kw", flow="drawn")
    with pytest.raises(AssertionError, match="combine samples"):
        check_workload(workload(lambda slots: -rate(slots)), unit="kwh", flow="drawn")


def test_a_check_of_nothing_does_not_pass():
    with pytest.raises(AssertionError, match="empty"):
        check_tariff(energy(lambda slots: 0.1), dates=[])
    with pytest.raises(AssertionError, match="NaN"):
        check_workload(workload(lambda slots: np.nan), allow_gaps=True)
