"""Tenants' load in requests: what was measured, and what is expected."""

from datetime import datetime, timedelta
from functools import partial

import numpy as np
import pandas as pd

from upmrd.config.settings import Pool
from upmrd.control.snapshot import LoadAhead
from upmrd.forecast.history import LoadHistory, with_gaps_filled, with_silent_as_zero
from upmrd.forecast.seasonal import fit_seasonal
from upmrd.forecast.weeks import PAST_PERIODS
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import InputError
from upmrd.model.forecast import Forecast
from upmrd.model.problem import Basis, PoolLoad
from upmrd.model.slots import Slots
from upmrd.plugin_host.sources import Sources
from upmrd.sources.recent import RecentWeeks
from upmrd.work.interface import MAX_LOAD_CELLS, WorkFeed

_OLDEST_USEFUL = timedelta(days=14)
# A full fleet's forecast is often a little above it, without any growth.
_FLEET_GROWTH = 1.05


class LoadFeed:
    """With `measured_only`, the history has gaps where a source could have filled them."""

    def __init__(
        self,
        pool: Pool,
        sources: Sources,
        work: WorkFeed,
        *,
        measured_only: bool,
        reads_ahead: bool,
    ) -> None:
        self._pool, self._sources, self._roster, self._work = pool, sources, pool.roster, work
        self._label, self.measured_only = sources.labels("workload")[0], measured_only
        self.recent = RecentWeeks(
            partial(self.read, measured_only=measured_only), len(pool.roster.columns), reads_ahead=reads_ahead
        )

    def read(self, slots: Slots, now: datetime, *, measured_only: bool = False) -> Floats:
        """The arrivals, straight from the sources, NaN where they have nothing."""
        return self._work.read("arrivals", slots, now, measured_only=measured_only)

    def history(self, cycle: Slots, now: datetime) -> LoadHistory:
        return with_gaps_filled(*self.recent.history(cycle, now))

    def remembered(self, cycle: Slots, now: datetime) -> LoadHistory | None:
        """What the source last gave, so that a short outage does not release the backlog and set a peak."""
        history = with_gaps_filled(*self.recent.remembered(cycle, now))
        return history if history.fresh_until else None

    def ahead(self, history: LoadHistory, slots: Slots, now: datetime) -> LoadAhead | None:
        """None unless the source or a plugin tells of those slots, which follow the history."""
        if self._pool.workload.forecast == "given":
            given = with_silent_as_zero(self.read(slots, now))
            if len(known := given[np.logical_and.accumulate(~np.isnan(given).any(axis=1))]):
                # Past the end of what is given, the last day that is known stands in.
                beyond = np.resize(
                    np.vstack([history.filled, known])[-(1440 // slots.minutes) :], given.shape
                )
                return LoadAhead(np.vstack([known, beyond])[: slots.count], is_given=True)
        forecast = (
            self._plugin_forecast(history.slots, history.measured, slots) if history.slots.count else None
        )
        return LoadAhead(forecast.expected, band=self._plugin_band(forecast)) if forecast else None

    def for_cycle(self, cycle: Slots, now: datetime, *, strict: bool = True) -> PoolLoad:
        """The load as seen at `now`. Unless `strict`, a tenant without data is taken to have no load."""
        if self._pool.workload.forecast == "given":
            return PoolLoad(self.complete(cycle, now, strict=strict), "given")
        slots, history = self.recent.history(cycle, min(now, cycle.end))
        self._check_history(slots, history, strict)
        seasonal = fit_seasonal(history, slots)
        below, above = seasonal.band(self._roster.weights)
        elapsed = int(np.clip(cycle.index(slots.end), 0, cycle.count))
        ahead = cycle.span(elapsed, cycle.count)
        expected = seasonal.expected(cycle)
        total = self._roster.total(expected)
        count = min(PAST_PERIODS, len(seasonal.seen), max(MAX_LOAD_CELLS // (2 * expected.size), 1))
        periods = [seasonal.past_period(cycle, number, self._roster.weights) for number in range(count)]
        series = self._within_fleet(seasonal.realistic(cycle), total, history, cycle.hours)
        low, high = np.maximum(total + below, 0), total + above
        if ahead.count and (forecast := self._plugin_forecast(slots, history, ahead)):
            series[elapsed:] = forecast.expected
            for period in periods:
                period[elapsed:] = np.maximum(period[elapsed:] + forecast.expected - expected[elapsed:], 0)
            total = self._roster.total(forecast.expected)
            low[elapsed:], high[elapsed:] = self._plugin_band(forecast) or (
                np.maximum(total + below, 0),
                total + above,
            )
        if elapsed:
            measured = self.read(cycle.span(0, elapsed), now)
            for one in (series, *periods):
                one[:elapsed] = np.where(np.isnan(measured), one[:elapsed], measured)
            low[:elapsed] = high[:elapsed] = self._roster.total(series[:elapsed])
        basis: Basis = "measured and forecast" if elapsed else "forecast"
        return PoolLoad(series, basis, low, high, tuple(periods))

    def _within_fleet(self, series: Floats, expected: Floats, history: Floats, hours: float) -> Floats:
        """A fleet that has often been full, but never too small, must not be forecast to have no plan."""
        fleet = self._pool.fleet
        most = fleet.machines * fleet.requests_per_machine_hour * hours
        if self._roster.total(np.nan_to_num(history)).max() > most * (1 + 1e-9):
            return series
        if expected.max() > _FLEET_GROWTH * most:
            self._sources.warn(
                f"the load is heading for {expected.max() / most:.0%} of {self._pool.key('site.machines')}, "
                "and is planned as if it stopped at the fleet's size"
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

    def _plugin_forecast(self, slots: Slots, history: Floats, ahead: Slots) -> Forecast | None:
        """The configured forecaster plugin's answer, if there is one."""
        if not self._sources.labels("forecaster"):
            return None
        frame = pd.DataFrame(history, index=slots.utc, columns=list(self._roster.columns), copy=True)
        return self._sources.forecast(frame, ahead, slots.end)

    def _plugin_band(self, forecast: Forecast) -> tuple[Floats, Floats] | None:
        """A forecaster's band is for the series as it saw them; tenants' scales widen it in proportion."""
        if forecast.low is None or forecast.high is None:
            return None
        scale = self._roster.total(forecast.expected) / np.maximum(forecast.expected.sum(axis=1), 1e-300)
        return forecast.low * scale, forecast.high * scale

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
        path = self._pool.workload.options.get("path")
        message = f"workload {self._label}{f' ({path})' if path else ''}: {problem}"
        self._sources.mark_down(self._label, message)
        return InputError(message)
