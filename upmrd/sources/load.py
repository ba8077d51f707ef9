"""Tenants' load in requests: what was measured, and what is expected."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
import pandas as pd

from upmrd.config.settings import LoadUnit, Settings
from upmrd.forecast.seasonal import fit_seasonal
from upmrd.forecast.weeks import STRETCHES
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import InputError, UpmrdError
from upmrd.model.forecast import Forecast
from upmrd.model.problem import Roster
from upmrd.model.slots import Slots
from upmrd.plugin.base import LoadRequest, Unit
from upmrd.plugin_host.sources import Sources
from upmrd.sources.recent import KeptHistory
from upmrd.work.jobs.feed import JobFeed

Basis = Literal["given", "forecast", "measured and forecast"]

MAX_LOAD_CELLS = 120_000_000
_OLDEST_USEFUL = timedelta(days=14)
# A full fleet's forecast is often a little above it, without any growth.
_FLEET_GROWTH = 1.05


@dataclass(frozen=True, eq=False)
class CycleLoad:
    """`low` and `high` are the 10th and 90th percentiles of a forecast of all tenants' requests."""

    series: Floats
    basis: Basis
    low: Floats | None = None
    high: Floats | None = None
    other_kw: Floats | float = 0.0
    stretches: tuple[tuple[Floats, Floats | float], ...] = ()
    """`series` and `other_kw` as in past weeks, wherever they are forecast."""


def with_silent_as_zero(series: Floats) -> Floats:
    """A tenant with no data at all has no load, unless nobody has any."""
    is_silent = np.isnan(series).all(axis=0)
    return series if is_silent.all() else np.where(is_silent, 0.0, series)


class LoadFeed:
    def __init__(
        self,
        settings: Settings,
        sources: Sources,
        roster: Roster,
        jobs: JobFeed | None = None,
        *,
        replay: bool = False,
    ) -> None:
        self._settings, self._sources, self._roster = settings, sources, roster
        self._label = sources.labels("workload")[0]
        self._jobs = jobs
        self.derives_arrivals = bool(settings.workload_is_served and settings.measured.backlog and not jobs)
        # A replay of jobs makes its history as it goes, so that cannot be read ahead.
        self.kept = KeptHistory(self._read_past, len(roster.columns), replay=replay and not jobs)
        self.absent_ok = False
        """A series that the source lacks has no data yet. Until there is a plan, it is taken for a typo."""
        self.measured_only = False
        """The history has gaps where a source could have filled them."""

    def read(self, slots: Slots, now: datetime) -> Floats:
        """The arrivals, straight from the sources, NaN where they have nothing."""
        return self.arrivals(slots, now, measured_only=False)

    def _read_past(self, slots: Slots, now: datetime) -> Floats:
        return self.arrivals(slots, now, measured_only=self.measured_only)

    def as_reported(
        self, slots: Slots, now: datetime, *, measured_only: bool, columns: tuple[str, ...] = ()
    ) -> Floats:
        """Whether that is the work that arrived or the work that ran."""
        unit = self._settings.workload.unit
        return self.requests("workload", unit, slots, now, measured_only=measured_only, columns=columns)

    def arrivals(
        self, slots: Slots, now: datetime, *, measured_only: bool, columns: tuple[str, ...] = ()
    ) -> Floats:
        """What arrived is what ran, plus the growth of the backlog wherever that is known."""
        load = self.as_reported(slots, now, measured_only=measured_only, columns=columns)
        if not self.derives_arrivals:
            return load
        growth = np.diff(self.pending(slots.span(-1, slots.count), now, columns), axis=0)
        return np.maximum(load + np.nan_to_num(growth), 0.0)

    def pending(self, slots: Slots, now: datetime, columns: tuple[str, ...] = ()) -> Floats:
        """The backlog at each slot's end. NaN where it is unknown, as when its source fails."""
        table, exact = self._settings.measured.backlog, self.measured_only
        assert table
        try:
            return self.requests(
                "measured.backlog", table.unit, slots, now, measured_only=exact, columns=columns, waiting=True
            )
        except UpmrdError as error:
            self._sources.warn(f"{error}; the work that ran stands in for the work that arrived")
            return np.full((slots.count, len(columns or self._roster.columns)), np.nan)

    def for_cycle(self, cycle: Slots, now: datetime, *, strict: bool = True) -> CycleLoad:
        """The load as seen at `now`. Unless `strict`, a tenant without data is taken to have no load."""
        if self._settings.workload.forecast == "given":
            return CycleLoad(self.complete(cycle, now, strict=strict), "given")
        slots, history = self.kept.history(cycle, min(now, cycle.end))
        self._check_history(slots, history, strict)
        seasonal = fit_seasonal(history, slots)
        below, above = seasonal.band(self._roster.weights)
        elapsed = int(np.clip(cycle.index(slots.end), 0, cycle.count))
        ahead = cycle.span(elapsed, cycle.count)
        expected = seasonal.expected(cycle)
        total = self._roster.total(expected)
        count = min(STRETCHES, len(seasonal.seen), max(MAX_LOAD_CELLS // (2 * expected.size), 1))
        stretches = [seasonal.stretch(cycle, number, self._roster.weights) for number in range(count)]
        series = self._within_fleet(seasonal.realistic(cycle), total, history, cycle.hours)
        low, high = np.maximum(total + below, 0), total + above
        if ahead.count and (forecast := self.plugin_forecast(slots, history, ahead)):
            series[elapsed:] = forecast.expected
            for stretch in stretches:
                stretch[elapsed:] = np.maximum(stretch[elapsed:] + forecast.expected - expected[elapsed:], 0)
            total = self._roster.total(forecast.expected)
            low[elapsed:], high[elapsed:] = self.plugin_band(forecast) or (
                np.maximum(total + below, 0),
                total + above,
            )
        if elapsed:
            measured = self.read(cycle.span(0, elapsed), now)
            for one in (series, *stretches):
                one[:elapsed] = np.where(np.isnan(measured), one[:elapsed], measured)
            low[:elapsed] = high[:elapsed] = self._roster.total(series[:elapsed])
        basis: Basis = "measured and forecast" if elapsed else "forecast"
        return CycleLoad(series, basis, low, high, stretches=tuple((one, 0.0) for one in stretches))

    def _within_fleet(self, series: Floats, expected: Floats, history: Floats, hours: float) -> Floats:
        """A fleet that has often been full, but never too small, must not be forecast to have no plan."""
        site = self._settings.site
        most = site.machines * site.requests_per_machine_hour * hours
        if self._roster.total(np.nan_to_num(history)).max() > most * (1 + 1e-9):
            return series
        if expected.max() > _FLEET_GROWTH * most:
            self._sources.warn(
                f"the load is heading for {expected.max() / most:.0%} of site.machines, and is planned as if "
                "it stopped at the fleet's size"
            )
        return series * (most / np.maximum(self._roster.total(series), most))[:, None]

    def complete(self, slots: Slots, now: datetime, *, strict: bool = True) -> Floats:
        """Like `read`, but an InputError if a slot lacks data. Unless `strict`, a tenant may have none."""
        series = self.read(slots, now)
        if not strict and not np.isnan(series).all():
            self._check_tenants(slots, ~np.isnan(series), strict)
            series = with_silent_as_zero(series)
        missing = np.isnan(series)
        if missing.any():
            column = int(missing.any(axis=0).argmax())
            subject = "the data" if missing.any(axis=0).all() else f"the data of {self._tenant_of(column)}"
            raise self._down(
                f"{subject} does not cover the cycle; there is none for "
                f"{slots.describe(missing[:, column])}. Add it, or choose another cycle with --at"
            )
        return series

    def plugin_forecast(self, slots: Slots, history: Floats, ahead: Slots) -> Forecast | None:
        """The configured forecaster plugin's answer, if there is one."""
        if not self._sources.labels("forecaster"):
            return None
        frame = pd.DataFrame(history, index=slots.utc, columns=list(self._roster.columns), copy=True)
        return self._sources.forecast(frame, ahead, slots.end)

    def plugin_band(self, forecast: Forecast) -> tuple[Floats, Floats] | None:
        """A forecaster's band is for the series as it saw them; tenants' scales stretch it in proportion."""
        if forecast.low is None or forecast.high is None:
            return None
        stretch = self._roster.total(forecast.expected) / np.maximum(forecast.expected.sum(axis=1), 1e-300)
        return forecast.low * stretch, forecast.high * stretch

    def requests(
        self,
        role: str,
        unit: LoadUnit,
        slots: Slots,
        now: datetime,
        *,
        measured_only: bool,
        columns: tuple[str, ...] = (),
        waiting: bool = False,
    ) -> Floats:
        """Of `columns`, or else of every tenant's series. `waiting` asks for a queue's length."""
        columns = columns or self._roster.columns
        if slots.count * len(columns) > MAX_LOAD_CELLS:
            raise InputError(
                f"workload: {len(columns):,} series over {slots.count:,} slots is more than the limit of "
                f"{MAX_LOAD_CELLS:,} values; raise cycle.slot_minutes"
            )
        if self._jobs and role == "workload":
            return self._jobs.table("load", slots, now, columns)
        rate, hours = self._settings.site.requests_per_machine_hour, slots.hours
        factors = {"requests_per_second": 3600 * hours, "machines": rate * hours, "machine_hours": rate}
        asked: Unit = "waiting" if waiting else "requests" if unit == "machine_hours" else unit
        request = LoadRequest(columns, slots, asked, unit)
        return factors.get(unit, 1.0) * self._sources.series(
            role, request, now, absent_ok=self.absent_ok, measured_only=measured_only
        )

    def _check_history(self, slots: Slots, history: Floats, strict: bool) -> None:
        seen = ~np.isnan(history)
        if not seen[-(_OLDEST_USEFUL // slots.step) :].any():
            raise self._down(
                f"the data does not cover the {_OLDEST_USEFUL.days} days before {slots.label(slots.count)}, "
                'so the cycle cannot be forecast. Add history, or set workload.forecast = "given" if the '
                "source holds the cycle itself"
            )
        self._check_tenants(slots, seen, strict)
        if (short := (seen.any(axis=0) & (seen.sum(axis=0) * slots.hours < 7 * 24))).any():
            self._sources.warn(
                f"{self._tenant_of(int(short.argmax()))} has under a week of data, so its forecast is rough"
                + (f"; so have {short.sum() - 1} more" if short.sum() > 1 else "")
            )

    def _check_tenants(self, slots: Slots, seen: Mask, strict: bool) -> None:
        for column in np.flatnonzero(~seen.any(axis=0))[:10]:
            problem = (
                f"{self._tenant_of(column)} has no data from {slots.label(0)} to {slots.label(slots.count)}"
            )
            if strict:
                raise self._down(f"{problem}. Add its history, or remove the tenant until it has some")
            self._sources.warn(f"{problem}; it is planned with no load")

    def _tenant_of(self, column: int) -> str:
        name = self._roster.names[int((self._roster.column_of == column).argmax())]
        series = self._roster.columns[column]
        return f"tenant {name!r}" + (f" (column {series!r})" if series != name else "")

    def _down(self, problem: str) -> InputError:
        path = self._settings.workload.options.get("path")
        message = f"workload {self._label}{f' ({path})' if path else ''}: {problem}"
        self._sources.mark_down(self._label, message)
        return InputError(message)
