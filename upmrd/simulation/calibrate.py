"""Fitting idle power, busy power and other load to a meter's history."""

from datetime import datetime, timedelta

import numpy as np

from upmrd.forecast.history import with_silent_as_zero
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.power_fit import PowerFit, Slope
from upmrd.model.site import Site
from upmrd.model.slots import Slots
from upmrd.plugin.base import Context
from upmrd.records.calibration import Calibration, FittedSite
from upmrd.sources.feeds import Feeds
from upmrd.sources.meter_file import MeterFile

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
    site, calendar, now = feeds.settings.site, feeds.calendar, context.now
    if meter:
        slots = meter_slots(meter, calendar.slot_minutes, calendar.timezone)
        meter_kw = meter.energy_kwh(slots, context) / slots.hours
    else:
        slot = calendar.cycle_at(now).slot_at(now)
        slots = slot.span(-(_LONGEST_LIVE // slot.step), 0)
        meter_kw = feeds.other_load.reading_kw("power", slots, now)[:, 0]
    busy = busy_machines(feeds, slots, now)
    fit = PowerFit(slots, meter_kw, busy)
    if fit.days < _LEAST_DAYS:
        raise InputError(
            f"the load and the meter share {fit.days:.1f} days between {slots.label(0)} and "
            f"{slots.label(slots.count)}; give at least {_LEAST_DAYS} days of both, and better some weeks"
        )
    shifted, sound = _clock_note(fit, slots), fit.without_glitches()
    slope, notes = _busy_slope(sound, shifted)
    is_separate = not notes
    floor = _floor(sound) if is_separate else None
    if glitches := len(fit.load) - len(sound.load):
        notes.append(
            f"Slots left out of the machines' fit, as the meter and the load disagree: {glitches:,}."
        )
    fitted, slope, idle_note = (
        _site_with_floor(site, *floor) if floor else _site_without_floor(site, slope, sound)
    )
    other_kw = fit.by_time_of_day(fit.meter_kw - fitted.steady_kw(fit.load))
    fitted_kw, used = fitted.steady_kw(fit.load) + other_kw, np.flatnonzero(fit.known)
    if other_kw.mean() < -0.02 * fit.meter_kw.mean():
        notes.append("The fit leaves less than no other load, so power does not rise evenly with the work.")
    if slope.kw < _LEAST_MACHINE_KW:
        context.warn(f"a busy machine adds only {1000 * slope.kw:.2g} W; are the two files' units right?")
    if fit.load.max() > 1.001 * site.machines:
        context.warn(f"the load reaches {fit.load.max():,.0f} machines, but the fleet has {site.machines:,}")
    return Calibration(
        start=slots.label(used[0]),
        end=slots.label(used[-1] + 1),
        days=fit.days,
        busy_kw=slope.kw,
        busy_error_kw=slope.error_kw,
        idle_is_fitted=floor is not None,
        busy_is_separate=is_separate,
        site=FittedSite(
            min_machines=fitted.min_machines,
            idle_kw=fitted.idle_kw,
            peak_kw=fitted.peak_kw,
            other_load_kw=max(float(other_kw.mean()), 0.0),
        ),
        other_load_range_kw=(other_kw.min(), other_kw.max()),
        r_squared=1 - (fit.meter_kw - fitted_kw).var() / fit.meter_kw.var(),
        mean_error_kw=np.abs(fit.meter_kw - fitted_kw).mean(),
        meter_mean_kw=fit.meter_kw.mean(),
        meter_peak_kw=fit.meter_kw.max(),
        fitted_peak_kw=fitted_kw.max(),
        notes=[*shifted, *notes, idle_note],
        warnings=list(dict.fromkeys([*context.warnings, *feeds.sources.take_warnings()])),
    )


def busy_machines(feeds: Feeds, slots: Slots, now: datetime) -> Floats:
    """From the work measured as served, where that is known, since it is what drew the power."""
    series = feeds.work.feed.read("load", slots, now)
    if "served" in feeds.meters:
        served = feeds.read_meter("served", slots, now)
        series = np.where(np.isnan(served), series, served)
    return feeds.settings.site.busy_machines(feeds.roster.total(with_silent_as_zero(series)), slots.hours)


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


def _site_with_floor(site: Site, floor: float, peak: Slope, idle: Slope) -> tuple[Site, Slope, str]:
    keys = {"min_machines": min(round(floor), site.machines), "idle_kw": idle.kw / site.pue}
    note = (
        f"The meter rises faster above about {floor:,.0f} busy machines. So that many are taken to stay on, "
        "and the difference is their idle power."
    )
    below = Slope(peak.kw - idle.kw, float(np.hypot(peak.error_kw, idle.error_kw)))
    return site.model_copy(update=keys | {"peak_kw": peak.kw / site.pue}), below, note


def _site_without_floor(site: Site, slope: Slope, fit: PowerFit) -> tuple[Site, Slope, str]:
    busy_kw = slope.kw / site.pue
    if site.idle_kw and site.min_machines < np.median(fit.load):
        idle_kw, peak_kw = min(site.idle_kw, busy_kw), busy_kw
        note = (
            "The data cannot tell idle power, as the configuration has idle machines switched off. If they "
            "stay on, set site.min_machines and run this again."
        )
    else:
        rest_kw = max(float((fit.meter_kw - slope.kw * fit.load).mean()), 0.0)
        idle_kw = min(site.idle_kw, rest_kw / site.pue / max(site.min_machines, 1))
        peak_kw = idle_kw + busy_kw
        note = (
            f"The data cannot tell idle power from other load, as neither moves with the work. Together they "
            f"are {rest_kw:,.0f} kW, split here by idle_kw = {idle_kw:.4g}. While machines stay on, the "
            "split changes no figure."
        )
    return site.model_copy(update={"idle_kw": idle_kw, "peak_kw": peak_kw}), slope, note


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
