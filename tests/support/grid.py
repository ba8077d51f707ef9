"""A generated grid with hot spells, quiet weekends and the odd afternoon storm."""

import numpy as np
import pandas as pd

from upmrd.model.coincident import CoincidentCharge, GridLoad
from upmrd.model.slots import Slots
from upmrd.tariffs.coincident.likely import likely_peaks


def grid_load(first_day, days, seed=0, timezone="UTC", forecast_error=0.02):
    """Hourly `actual` and `forecast` in MW. The forecast knows the weather roughly, and no storm."""
    random = np.random.default_rng(seed)
    index = pd.date_range(first_day, periods=24 * days, freq="h", tz="UTC", name="time")
    local, day = index.tz_convert(timezone), np.arange(len(index)) // 24
    heat = pd.Series(random.normal(0, 0.16, days)).ewm(alpha=0.3, adjust=False).mean().to_numpy()
    summer = 0.25 * np.exp(-(((local.day_of_year.to_numpy() - 205) / 55) ** 2))
    weather = np.interp(np.arange(len(index)) / 24, np.arange(days), heat)
    hours = local.hour.to_numpy()
    usual = summer + weather - 0.08 * (local.day_of_week >= 5) + 0.35 * np.exp(-(((hours - 16.7) / 5) ** 2))
    storm = (random.random(days) < 0.1)[day] * (hours >= random.integers(14, 18, days)[day])
    actual = usual - 0.05 * storm + random.normal(0, 0.003, len(index))
    forecast = usual + random.normal(0, forecast_error, days)[day]
    return pd.DataFrame({"actual": np.exp(actual), "forecast": np.exp(forecast)}, index).mul(80_000).round()


def highest_days(load, count):
    """The start of the highest hour of each of the highest days, in order of time."""
    tops = load.groupby(load.index.date).idxmax()
    return sorted(load[tops].nlargest(count).index)


def chances_as_given(load, year, timezone, peaks):
    """For each hour from 14:00 to 18:00 of a summer: its chance as it began, and whether it was a peak."""
    load = load[: f"{year}-10-05"]
    hours = Slots(load.index[0].to_pydatetime(), len(load), 60, timezone)
    grid = GridLoad(hours, load["actual"].to_numpy(float), load["forecast"].to_numpy(float))
    charge = CoincidentCharge("peaks", 60, (6, 7, 8, 9), peaks, grid)
    season = load["actual"].tz_convert(timezone)[f"{year}-06" : f"{year}-09"]
    true = (
        season.groupby(season.index.month).idxmax() if peaks == "each_month" else highest_days(season, peaks)
    )
    times = season.between_time("14:00", "18:00").index
    slots = (hours.slot_at(one.to_pydatetime()) for one in times)
    chances = [likely_peaks(charge, slot, slot.start, (), print).shares[0] for slot in slots]
    return np.array(chances), times.isin(list(true))


def coincident(**options):
    """A `[[tariff]]` part for May, on grid.csv. None drops an option."""
    table = {"path": "grid.csv", "column": "actual", "forecast_column": "forecast"}
    part = {"source": "coincident", "per_kw_year": 20, "months": [5], "peaks": "each_month"} | table | options
    return {key: value for key, value in part.items() if value is not None}


def alerts_only(**options):
    return coincident(path=None, column=None, forecast_column=None, **options)


def may_grid(folder, *peaks):
    """Writes grid.csv for 2024, with each of `peaks` the highest hour yet, as was forecast."""
    load = grid_load("2024-03-01", 150)
    load["2024-05-01":] *= 0.85
    for number, peak in enumerate(map(pd.Timestamp, peaks)):
        hours = (load.index - peak).total_seconds().to_numpy() / 3600
        more = (160_000 + 10_000 * number) / load.at[peak, "actual"] - 1
        load = load.mul(1 + more * np.exp(-((hours / 5) ** 2)), axis=0)
    folder.mkdir(exist_ok=True)
    load.to_csv(folder / "grid.csv")
    return load
