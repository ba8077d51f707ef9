"""Charts of a schedule against time, which share one clock and zoom together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from upmrd.model.site import DEFAULT_POOL, is_pooled
from upmrd.model.units import as_heading
from upmrd.records.backtest import Backtest
from upmrd.records.cards import Offer
from upmrd.records.plan import Comparison, PlanSummary
from upmrd.records.status import Status
from upmrd.report.charts import Chart, Plotly
from upmrd.report.parts import amount

# A year of hours is drawn slot by slot. Beyond that a browser slows, and no screen shows the difference.
MOST_POINTS = 10_000

_FIGURES = r"_(kw|kwh|requests)$|^price_is_forecast$"
_GROUPED_BY = {"start": "first", "arrived_low_requests": "min", "price_per_kwh": "mean"}
_CARRIED = ("backlog_requests", "battery_level_kwh")
_FULL_HEIGHT: Plotly = {"yref": "paper", "y0": 0, "y1": 1}
_CASE_COLOURS = {"UP": "--nothing", "UPS": "--battery", "UPMR": "--plan", "UPMRS": "--good"}

Views = dict[str, list[str] | None]
"""Named spans of the clock, None for the whole of it. The first is shown at the start."""


@dataclass(frozen=True)
class Timeline:
    charts: list[Chart]
    columns: dict[str, list[Any]]
    views: Views
    caption: str


class _Columns:
    """Hands out lines, and keeps the columns that they use."""

    def __init__(self, table: pd.DataFrame, zone: str) -> None:
        self.zone = zone
        self.starts = pd.DatetimeIndex(pd.to_datetime(table["start"], utc=True, format="ISO8601"))
        numbers = table.filter(regex=_FIGURES).astype(float)
        self.table = numbers.reset_index(drop=True).assign(start=self.starts)
        self.group = -(-len(table) // MOST_POINTS)
        if self.group > 1:
            how = {name: _GROUPED_BY.get(name.rpartition(".")[2], "max") for name in self.table.columns}
            self.table = self.table.groupby(self.table.index // self.group).agg(how)
        slot = self.starts[-1] - self.starts[-2] if len(table) > 1 else pd.Timedelta(hours=1)
        # A step needs a point at its end, or the last slot would not be drawn.
        edges = pd.DatetimeIndex(self.table["start"]).append(pd.DatetimeIndex([self.starts[-1] + slot]))
        self.used: dict[str, list[Any]] = {"start": self.clock(edges)}

    def clock(self, moments: Sequence[Any] | pd.Index) -> list[str]:
        """Plotly knows no zones, so it is given the local wall clock."""
        local = pd.DatetimeIndex(pd.to_datetime(pd.Index(moments), utc=True)).tz_convert(self.zone)
        labels: list[str] = np.datetime_as_string(local.tz_localize(None).to_numpy(), unit="m").tolist()
        return labels

    def has(self, column: str) -> bool:
        return column in self.table and bool((self.table[column].abs() > 1e-9).any())

    def line(self, column: str, name: str, colour: str, fill: str = "none", **style: object) -> list[Plotly]:
        """A list of one trace, or of none if the column has no values."""
        if column not in self.table or self.table[column].isna().all():
            return []
        values = [float(f"{value:.6g}") if np.isfinite(value) else None for value in self.table[column]]
        self.used[column] = [*values, values[-1]]
        line = {"color": colour, "width": 1.5, "shape": "hv"} | style
        trace: Plotly = {"name": name, "x": "@start", "y": f"@{column}", "mode": "lines", "line": line}
        return [trace | {"fill": fill, "fillcolor": f"{colour}-wash"}]

    def timeline(self, charts: list[Chart], *remarks: str, views: Views | None = None) -> Timeline:
        """Without `views`, they are the whole and its busiest parts."""
        caption = " ".join([*remarks, f"Times are in {self.zone}."])
        if self.group > 1:
            caption += f" Each point is the highest of {self.group} slots, or their mean price."
        return Timeline(charts, self.used, views or self._peak_views(), caption)

    def around(self, moment: datetime, hours_before: int, hours_after: int) -> list[str]:
        first, last = self.clock([moment + pd.Timedelta(hours=one) for one in (-hours_before, hours_after)])
        return [max(first, self.used["start"][0]), min(last, self.used["start"][-1])]

    def _peak_views(self) -> Views:
        peak = self.table["start"].iloc[int(self.table["arrived_requests"].fillna(0).to_numpy().argmax())]
        week, days = self.around(peak, 84, 84), self.around(peak, 24, 24)
        return {"All": None, "Busiest week": week, "Busiest days": days}


def plan_timeline(plan: PlanSummary, schedule: pd.DataFrame) -> Timeline:
    columns = _Columns(schedule.assign(peak_kw=plan.totals.peak_kw), plan.cycle.timezone)
    peak_name = f"Peak, {amount(plan.totals.peak_kw)}"
    return columns.timeline(_charts(columns, plan.currency, _units(plan.offer), "Planned", peak_name))


def backtest_timeline(backtest: Backtest, schedule: pd.DataFrame) -> Timeline:
    cycles = backtest.cycles
    starts = pd.to_datetime([books.cycle.start for books in cycles], utc=True)
    cycle_of = starts.searchsorted(pd.to_datetime(schedule["start"], utc=True), side="right") - 1
    peaks = np.array([books.totals.peak_kw for books in cycles])[cycle_of]
    columns = _Columns(schedule.assign(peak_kw=peaks), cycles[0].cycle.timezone)
    charts = _charts(columns, backtest.currency, _units(cycles[0].offer), "Backtest", "Cycle's peak")
    return columns.timeline(charts)


def comparison_timeline(
    comparison: Comparison, schedules: Mapping[str, pd.DataFrame], labels: Mapping[str, str], best: str
) -> Timeline:
    """Power in each of the cases that `labels` names, and the rest for the best one."""
    power = {f"{name}_kw": schedules[name]["power_kw"] for name in labels}
    columns = _Columns(schedules[best].assign(**power), comparison.cycle.timezone)
    lines = [
        line
        for name, label in labels.items()
        for line in columns.line(f"{name}_kw", label, _CASE_COLOURS.get(name, "--price"))
    ]
    rest = _work_and_price(columns, comparison.currency, _units(comparison.plans[best].offer))
    charts = [Chart("power", "Power", "kW. Click a name to hide its line.", lines), *rest]
    return columns.timeline(charts, f"Charts after the first show {labels[best]}.")


def live_timeline(status: Status, schedule: pd.DataFrame, zone: str) -> Timeline:
    """What has happened and what is expected, with the present and any power caps marked."""
    if (books := status.books) and status.figures.peak_kw is not None:
        in_cycle = pd.to_datetime(schedule["start"], utc=True) < pd.Timestamp(books.cycle.end)
        schedule = schedule.assign(peak_kw=np.where(in_cycle, status.figures.peak_kw, np.nan))
    planned = (schedule["kind"] == "plan") & bool((schedule["kind"] != "plan").any())
    # What waits or is stored then follows from what happens now, which the cycle's plan did not know.
    schedule = schedule.assign(
        **{str(name): schedule[name].mask(planned) for name in schedule if str(name).endswith(_CARRIED)}
    )
    columns, now = _Columns(schedule, zone), datetime.fromisoformat(status.now)
    units = status.unit_names or {DEFAULT_POOL: status.unit_name}
    charts = _charts(columns, status.currency, units, "Power", "Peak so far")
    shown = (one for one in status.events if columns.clock([one.end])[0] > columns.used["start"][0])
    for number, event in enumerate(shown):
        cap: Plotly = {"name": "Cap", "x": columns.clock([event.start, event.end]), "y": [event.cap_kw] * 2}
        style = {"mode": "lines", "line": {"color": "--bad", "width": 3}, "showlegend": number == 0}
        charts[0].traces.append(cap | style)
    (present,), end = columns.clock([now]), columns.used["start"][-1]
    span = _FULL_HEIGHT | {"x0": present}
    shapes = [
        span | {"type": "rect", "x1": end, "fillcolor": "--ahead", "line": {"width": 0}, "layer": "below"},
        _mark(present, "Now", color="--ink"),
    ]
    ends = columns.clock(columns.starts[planned.to_numpy() & (columns.starts > pd.Timestamp(now))][:1])
    ends *= not status.is_paused
    shapes += [_mark(at, "Plan", on_top=True, color="--muted", dash="dot") for at in ends]
    views: Views = {"Whole cycle": None}
    if present < end:
        charts = [replace(chart, layout=chart.layout | {"shapes": shapes}) for chart in charts]
        views = {"Next two days": columns.around(now, 12, 48), **views}
    caption = "What lies after “Now” is forecast."
    if columns.has("job_cut_kw"):
        caption += " It leaves out holds and pauses of jobs that are still to be decided."
    if status.is_paused:
        caption += " It takes upmrd to stay paused, with no work held."
    if ends:
        caption += " After “Plan” it is the cycle's plan, without backlog or battery."
    return columns.timeline(charts, caption, views=views)


def _mark(at: str, text: str, *, on_top: bool = False, **style: object) -> Plotly:
    """Two can be only a slot apart, so their labels go at different heights."""
    label = {
        "text": f" {text}",
        "textposition": "end" if on_top else "start",
        "textangle": 0,
        "xanchor": "left",
        "yanchor": "top" if on_top else "bottom",
    }
    return _FULL_HEIGHT | {"type": "line", "x0": at, "x1": at, "line": {"width": 1} | style, "label": label}


def _charts(
    columns: _Columns, currency: str, units: Mapping[str, str], power_name: str, peak_name: str
) -> list[Chart]:
    lines = [
        *columns.line("baseline_power_kw", "Baseline", "--nothing", width=1.2),
        *columns.line("solar_kw", "Solar", "--price", width=1),
        *columns.line("ceiling_kw", "Ceiling", "--battery", width=1),
        *columns.line("power_kw", power_name, "--plan", "tozeroy"),
        *columns.line("peak_kw", peak_name, "--ink", dash="dot", width=1),
    ]
    return [Chart("power", "Power against the peak", "kW", lines), *_work_and_price(columns, currency, units)]


def _work_and_price(columns: _Columns, currency: str, units: Mapping[str, str]) -> list[Chart]:
    by_pool = (_work(columns, name, unit, is_pooled(units)) for name, unit in units.items())
    loads, backlogs = zip(*by_pool, strict=True)
    charts = [*loads, _price_chart(columns, currency), *backlogs]
    if carbon := columns.line("carbon_g_per_kwh", "Intensity", "--good"):
        caption = "g a kWh, forecast where there is no reading"
        charts.append(Chart("carbon", "Carbon intensity", caption, carbon))
    if columns.has("battery_level_kwh") or columns.has("battery_kwh"):
        level = columns.line("battery_level_kwh", "Stored", "--battery", "tozeroy")
        charts.append(Chart("battery", "Battery", "kWh stored", level))
    return charts


def _work(columns: _Columns, pool: str, unit_name: str, is_named: bool) -> tuple[Chart, Chart]:
    key, title, unit = f"{pool}." * is_named, f" of pool {pool}" * is_named, as_heading(unit_name)
    low = columns.line(f"{key}arrived_low_requests", "Forecast, 10%", "--nothing", width=0)
    load = [
        *(line | {"showlegend": False} for line in low),
        *columns.line(f"{key}arrived_high_requests", "Forecast, 10% to 90%", "--nothing", "tonexty", width=0),
        *columns.line(f"{key}arrived_requests", "Baseline", "--nothing", width=1.2),
        *columns.line(f"{key}served_requests", "With work held", "--plan"),
    ]
    backlog = columns.line(f"{key}backlog_requests", "Backlog", "--plan", "tozeroy")
    if columns.has(f"{key}late_requests"):
        backlog += columns.line(f"{key}late_requests", "Late", "--bad")
    return (
        Chart(f"{key}load", f"Load{title}", f"{unit} in each slot", load),
        Chart(f"{key}backlog", f"Backlog{title}", f"{unit} waiting", backlog),
    )


def _units(offer: Offer) -> dict[str, str]:
    return {name: one.unit_name for name, one in offer.by_pool.items()}


def _price_chart(columns: _Columns, currency: str) -> Chart:
    table = columns.table
    forecast = table["price_is_forecast"] > 0
    for name, wanted in (("known_price", ~forecast), ("forecast_price", forecast)):
        table[name] = table["price_per_kwh"].where(wanted)
    lines = [
        *columns.line("known_price", "Price", "--price"),
        *columns.line("forecast_price", "Forecast price", "--price", dash="dot"),
    ]
    layout: Plotly = {"yaxis": {"hoverformat": ".5~f"}, "showlegend": bool(forecast.any())}
    return Chart("price", "Energy price", f"{currency} a kWh", lines, layout)
