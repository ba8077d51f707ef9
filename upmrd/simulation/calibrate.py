"""Fitting idle power, busy power and other load to a meter's history."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from upmrd.config.settings import Pool
from upmrd.forecast.history import with_silent_as_zero
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.power_fit import PowerFit, Slope
from upmrd.model.site import Fleet
from upmrd.model.slots import Slots
from upmrd.plugin.base import Context
from upmrd.records.calibration import Calibration, FittedPool, FittedSite
from upmrd.sources.feeds import Feeds
from upmrd.sources.meter_file import MeterFile
from upmrd.sources.pool import PoolFeed

_LONGEST = timedelta(days=366)
_LONGEST_LIVE = timedelta(days=56)
_LEAST_DAYS = 3
_LEAST_MACHINE_KW = 0.005
_MOST_HOURS_APART = 14


def meter_slots(meter: MeterFile, minutes: int, zone: str) -> Slots:
    """Its last year at most, in slots no shorter than its rows."""
    if meter.minutes > 60:
        raise InputError(
            f"{meter.path}: its readings are {meter.minutes} minutes apart; ask the utility for interval "
            "data, with a reading at least every hour"
        )
    minutes = next(one for one in (5, 15, 30, 60) if one >= max(minutes, meter.minutes))
    times = meter.table.frame.index
    first, end = max(times[0], times[-1] - _LONGEST).to_pydatetime(), times[-1] + meter.table.step
    return Slots(first, (end - first) // timedelta(minutes=minutes), minutes, zone)


def calibrate(feeds: Feeds, meter: MeterFile | None, context: Context) -> Calibration:
    """Without a file, the last weeks of `[measured.power]` are used."""
    calendar, now = feeds.calendar, context.now
    if meter:
        slots = meter_slots(meter, calendar.slot_minutes, calendar.timezone)
        meter_kw = meter.energy_kwh(slots, context) / slots.hours
    else:
        slot = calendar.cycle_at(now).slot_at(now)
        slots = slot.span(-(_LONGEST_LIVE // slot.step), 0)
        meter_kw = feeds.meters["power"].read(slots, now)
    if feeds.solar:
        meter_kw = meter_kw + feeds.solar.meter.read(slots, now)
    pools, busy = feeds.settings.pools, np.array([busy_machines(one, slots, now) for one in feeds.pools])
    in_first_machines = [one.fleet.busy_kwh(1) / pools[0].fleet.busy_kwh(1) for one in pools] @ busy
    fit = PowerFit(slots, meter_kw, in_first_machines)
    if fit.days < _LEAST_DAYS:
        raise InputError(
            f"the load and the meter share {fit.days:.1f} days between {slots.label(0)} and "
            f"{slots.label(slots.count)}; give at least {_LEAST_DAYS} days of both, and better some weeks"
        )
    shifted, sound = _clock_note(fit, slots), fit.without_glitches()
    fitted, notes = (
        _one_pool(pools[0].fleet, sound, shifted) if len(pools) == 1 else _several(pools, busy, sound)
    )
    if glitches := len(fit.load) - len(sound.load):
        notes.insert(
            -1, f"Slots left out of the machines' fit, as the meter and the load disagree: {glitches:,}."
        )
    machines_kw = np.sum(
        [one.fleet.steady_kw(own) for one, own in zip(fitted, busy[:, fit.known], strict=True)], axis=0
    )
    other_kw = fit.by_time_of_day(fit.meter_kw - machines_kw)
    fitted_kw, used, first = machines_kw + other_kw, np.flatnonzero(fit.known), fitted[0]
    if other_kw.mean() < -0.02 * fit.meter_kw.mean():
        notes.insert(
            -1, "The fit leaves less than no other load, so power does not rise evenly with the work."
        )
    for feed, one, most in zip(feeds.pools, fitted, busy[:, fit.known].max(axis=1), strict=True):
        about, machines = feed.sources.about, one.fleet.machines
        if one.slope.kw < _LEAST_MACHINE_KW:
            context.warn(
                f"{about}a busy machine adds only {1000 * one.slope.kw:.2g} W; are the files' units right?"
            )
        if most > 1.001 * machines:
            context.warn(f"{about}the load reaches {most:,.0f} machines, but the fleet has {machines:,}")
    by_pool = {
        pool.name: FittedPool(
            idle_kw=one.fleet.idle_kw,
            peak_kw=one.fleet.peak_kw,
            busy_kw=one.slope.kw,
            busy_error_kw=one.slope.error_kw if one.is_separate or len(pools) == 1 else None,
        )
        for pool, one in zip(pools, fitted, strict=True)
    }
    return Calibration(
        start=slots.label(used[0]),
        end=slots.label(used[-1] + 1),
        days=fit.days,
        busy_kw=first.slope.kw,
        busy_error_kw=first.slope.error_kw,
        idle_is_fitted=first.has_floor,
        busy_is_separate=first.is_separate,
        site=FittedSite(
            min_machines=first.fleet.min_machines,
            idle_kw=first.fleet.idle_kw,
            peak_kw=first.fleet.peak_kw,
            other_load_kw=max(float(other_kw.mean()), 0.0),
        ),
        other_load_range_kw=(other_kw.min(), other_kw.max()),
        r_squared=1 - (fit.meter_kw - fitted_kw).var() / fit.meter_kw.var(),
        mean_error_kw=np.abs(fit.meter_kw - fitted_kw).mean(),
        meter_mean_kw=fit.meter_kw.mean(),
        meter_peak_kw=fit.meter_kw.max(),
        fitted_peak_kw=fitted_kw.max(),
        pools=by_pool if feeds.settings.is_pooled else {},
        notes=[*shifted, *notes],
        warnings=list(dict.fromkeys([*context.warnings, *feeds.sources.take_warnings()])),
    )


def busy_machines(feed: PoolFeed, slots: Slots, now: datetime) -> Floats:
    """From the work measured as served, where that is known, since it is what drew the power."""
    series, pool = feed.work.feed.read("load", slots, now), feed.pool
    if "served" in feed.meters:
        served = feed.read("served", slots, now)
        series = np.where(np.isnan(served), series, served)
    return pool.fleet.busy_machines(pool.roster.total(with_silent_as_zero(series)), slots.hours)


@dataclass(frozen=True)
class _Fitted:
    fleet: Fleet
    slope: Slope
    is_separate: bool
    has_floor: bool = False


def _one_pool(fleet: Fleet, fit: PowerFit, shifted: list[str]) -> tuple[list[_Fitted], list[str]]:
    slope, notes = _busy_slope(fit, shifted)
    floor = None if notes else _floor(fit)
    fleet, slope, idle_note = (
        _fleet_with_floor(fleet, *floor) if floor else _fleet_without_floor(fleet, slope, fit)
    )
    return [_Fitted(fleet, slope, not notes, floor is not None)], [*notes, idle_note]


def _several(pools: Sequence[Pool], busy: Floats, fit: PowerFit) -> tuple[list[_Fitted], list[str]]:
    """Pools that cannot be told apart are fitted as one, and keep the proportions that they were given."""
    busy = busy[:, fit.known]
    figures = [(one.fleet.pue, one.fleet.idle_kw, one.fleet.peak_kw, one.fleet.min_machines) for one in pools]
    pue, idle_kw, busy_kw, min_machines = np.transpose(figures)
    stay_on = (idle_kw == 0) | (min_machines >= np.median(busy, axis=1))
    given_kw = pue * (busy_kw - idle_kw * stay_on)
    alone = fit.are_distinct(busy)
    while True:
        together = given_kw[~alone] @ busy[~alone]
        varies = bool(fit.are_distinct(np.array([together, *busy[alone]]))[0])
        slopes = fit.slopes(*busy[alone], *[together] * varies)[0] if varies or alone.any() else []
        if all(known := [one.is_known for one in slopes[: alone.sum()]]):
            break
        alone[alone] = known
    scale = slopes.pop() if varies else Slope(0.0, np.inf)
    names = ", ".join(one.name for one, is_alone in zip(pools, alone, strict=True) if not is_alone)
    if not (alone.any() or scale.is_known):
        raise InputError(
            f"the data cannot tell the pools {names} apart, nor their power from other load. Check that the "
            "meter and the loads are of the same site, or give a longer history."
        )
    notes, fitted = [], []
    if names and scale.is_known:
        notes.append(
            "The data cannot tell these pools apart, so they are fitted together and keep the proportions "
            f"that you gave them: {names}."
        )
    elif names:
        notes.append(
            "The data cannot tell these pools apart from the rest, so they keep the figures that you gave "
            f"them: {names}."
        )
    for pool, on, is_alone, kw in zip(pools, stay_on, alone, given_kw, strict=True):
        given = Slope(kw * scale.kw, kw * scale.error_kw) if scale.is_known else Slope(kw, 0.0)
        slope = slopes.pop(0) if is_alone else given
        peak_kw = slope.kw / pool.fleet.pue + pool.fleet.idle_kw * on
        fleet = pool.fleet.model_copy(
            update={"peak_kw": peak_kw, "idle_kw": min(pool.fleet.idle_kw, peak_kw)}
        )
        fitted.append(_Fitted(fleet, slope, bool(is_alone)))
    return fitted, [*notes, "With several pools, idle power is not fitted. It is taken as you gave it."]


def _busy_slope(fit: PowerFit, shifted: list[str]) -> tuple[Slope, list[str]]:
    """With a note if it could not be told from other load's daily shape."""
    (slope,), _ = fit.slopes(fit.load)
    if slope.is_known:
        return slope, []
    (flat,), _ = fit.slopes(fit.load, flat_other_load=True)
    # The plain fit is only as good as its assumption, so it is not used where the careful one refutes it.
    if not flat.is_known or abs(flat.kw - slope.kw) > 4 * slope.error_kw:
        cause = "the load hardly varies" if np.isinf(flat.error_kw) else "the meter does not follow the load"
        fix = shifted[0] if shifted else "Check that the two are of the same site, or give a longer history."
        raise InputError(f"the data cannot tell the machines' power from other load, as {cause}. {fix}")
    return flat, [
        "The data cannot tell busy power from other load's daily shape, as the load is too alike from day to "
        "day. Other load is taken to be flat. If it rises with the work, busy power and savings are "
        "overstated."
    ]


def _floor(fit: PowerFit) -> tuple[float, Slope, Slope] | None:
    """Where the meter's slope steepens, as more machines have to be switched on. That shows idle power."""

    def tried(floor: float) -> tuple[float, float, list[Slope]]:
        slopes, squares = fit.slopes(fit.load, np.maximum(floor - fit.load, 0))
        return squares, floor, slopes

    floors = np.quantile(fit.load, np.linspace(0.1, 0.9, 41)).tolist()
    _, floor, (peak, idle) = min(map(tried, floors), key=lambda found: found[0])
    is_clear = peak.is_known and idle.is_known and 0.1 * peak.kw < idle.kw < peak.kw
    return (floor, peak, idle) if is_clear else None


def _fleet_with_floor(fleet: Fleet, floor: float, peak: Slope, idle: Slope) -> tuple[Fleet, Slope, str]:
    keys = {"min_machines": min(round(floor), fleet.machines), "idle_kw": idle.kw / fleet.pue}
    note = (
        f"The meter rises faster above about {floor:,.0f} busy machines. So that many are taken to stay on, "
        "and the difference is their idle power."
    )
    below = Slope(peak.kw - idle.kw, float(np.hypot(peak.error_kw, idle.error_kw)))
    return fleet.model_copy(update=keys | {"peak_kw": peak.kw / fleet.pue}), below, note


def _fleet_without_floor(fleet: Fleet, slope: Slope, fit: PowerFit) -> tuple[Fleet, Slope, str]:
    busy_kw = slope.kw / fleet.pue
    if fleet.idle_kw and fleet.min_machines < np.median(fit.load):
        idle_kw, peak_kw = min(fleet.idle_kw, busy_kw), busy_kw
        note = (
            "The data cannot tell idle power, as the configuration has idle machines switched off. If they "
            "stay on, set site.min_machines and run this again."
        )
    else:
        rest_kw = max(float((fit.meter_kw - slope.kw * fit.load).mean()), 0.0)
        idle_kw = min(fleet.idle_kw, rest_kw / fleet.pue / max(fleet.min_machines, 1))
        peak_kw = idle_kw + busy_kw
        note = (
            f"The data cannot tell idle power from other load, as neither moves with the work. Together they "
            f"are {rest_kw:,.0f} kW, split here by idle_kw = {idle_kw:.4g}. While machines stay on, the "
            "split changes no figure."
        )
    return fleet.model_copy(update={"idle_kw": idle_kw, "peak_kw": peak_kw}), slope, note


def _clock_note(fit: PowerFit, slots: Slots) -> list[str]:
    """A wrong time zone in either file shows as a better match some hours apart."""
    load, meter_kw = np.zeros(slots.count), np.zeros(slots.count)
    load[fit.known], meter_kw[fit.known] = fit.unusual(fit.load), fit.unusual(fit.meter_kw)
    per_hour, size = 60 // slots.minutes, max(float(np.linalg.norm(load) * np.linalg.norm(meter_kw)), 1e-12)
    apart = range(-_MOST_HOURS_APART, _MOST_HOURS_APART + 1)
    match = {hours: float(np.roll(load, hours * per_hour) @ meter_kw) / size for hours in apart}
    best = max(match, key=lambda hours: match[hours])
    if match[best] < max(match[0] + 0.02, 0.3):
        return []
    way = "later" if best > 0 else "earlier"
    return [f"The meter follows the load best {abs(best)} h {way}: check each file's time zone."]
