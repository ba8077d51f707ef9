"""Figures that are allowed, but more often a slip than the truth. Each gets a warning, never a refusal."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.plan import Totals
from upmrd.model.power_fit import PowerFit
from upmrd.model.site import Site
from upmrd.model.tariff import EnergyCharge, Tariff, TieredEnergyCharge
from upmrd.model.units import CURRENCY_SCALES
from upmrd.sources.feeds import Feeds

# More than any one server draws, and less than the watts of the smallest.
_MOST_MACHINE_KW = 40
_MOST_DOLLARS_PER_KWH = 2.0
_LEAST_BUSY_SHARE = 0.05
_LONGEST_PAYBACK_HOURS = 30 * 24
_LEAST_METER_DAYS = 1
_LEAST_SLOPE_DAYS = 7
_PAID_FOR_ALL = (
    "pricing.policy pays for all of a tenant's jobs, and few of them are worth holding, so it is likely to "
    'lose money; set it to "pay_when_held"'
)


def input_warnings(feeds: Feeds, tariff: Tariff, requests: Floats, now: datetime) -> list[str]:
    """`requests` are all tenants' in each of some slots, past or planned."""
    site, fit = feeds.settings.site, _against_meter(feeds, tariff, now)
    about_meter = list(_meter(site, fit)) if fit else []
    return [
        *(() if fit and not about_meter else _machine_power(site)),
        *about_meter,
        *_prices(tariff, feeds.calendar.currency),
        *_fleet(feeds, site.busy_machines(requests, tariff.slots.hours)),
        *_switching(site, tariff),
        *[_PAID_FOR_ALL] * (not feeds.work.is_divisible and feeds.settings.pricing.policy in ("log", "menu")),
    ]


def warn_of_saving(feeds: Feeds, saving: float | None, baseline: Totals | None) -> None:
    if baseline and baseline.bill_is_below(saving):
        feeds.sources.warn(
            f"the saving, {saving:,.0f}, is more than the baseline's whole bill, "
            f"{baseline.bill:,.0f}, so some input is likely to be wrong; are site.start_cost, site.stop_cost "
            "and the power figures right? To keep machines on, set site.min_machines"
        )


def _machine_power(site: Site) -> Iterator[str]:
    if site.peak_kw >= _MOST_MACHINE_KW:
        yield (
            f"site.peak_kw says that one machine draws {site.peak_kw:,g} kW; is that watts? Then write "
            f"{site.peak_kw / 1000:g}, and {site.idle_kw / 1000:g} for idle_kw"
        )


def _prices(tariff: Tariff, currency: str) -> Iterator[str]:
    """Sources of market prices warn of their own files."""
    for charge in tariff.charges:
        if isinstance(charge, TieredEnergyCharge):
            price = max(tier.price for tier in charge.tiers)
        elif isinstance(charge, EnergyCharge) and charge.published_at is None:
            prices = np.atleast_1d(charge.per_kwh)
            price = float(np.median(prices[prices > 0])) if (prices > 0).any() else 0.0
        else:
            continue
        if price > _MOST_DOLLARS_PER_KWH * CURRENCY_SCALES.get(currency, 10_000):
            yield (
                f"{charge.name} costs {price:,g} {currency} a kWh, which is very high; if that is for a MWh "
                f"write {price / 1000:g}, or if it is in cents write {price / 100:g}"
            )


def _fleet(feeds: Feeds, busy: Floats) -> Iterator[str]:
    machines, most = feeds.settings.site.machines, float(busy.max(initial=0.0))
    if 0 < most < _LEAST_BUSY_SHARE * machines:
        yield (
            f"the busiest slot uses {most:,.4g} of {machines:,} machines ({most / machines:.1%}); are "
            "workload.unit, site.machines and site.requests_per_machine_hour right?"
        )


def _switching(site: Site, tariff: Tariff) -> Iterator[str]:
    busy_cost = site.busy_kwh(_LONGEST_PAYBACK_HOURS) * float(np.abs(tariff.price_per_kwh).mean())
    if site.min_machines < site.machines and 0 < busy_cost < site.start_cost + site.stop_cost:
        yield (
            "site.start_cost and site.stop_cost come to more than a busy machine's energy for a month, and "
            "count as real money; is that meant to keep machines on? Then set site.min_machines instead"
        )


def _against_meter(feeds: Feeds, tariff: Tariff, now: datetime) -> PowerFit | None:
    if "power" not in feeds.meters:
        return None
    cycle = tariff.slots
    until = cycle.end if feeds.load_is_given and not feeds.other_load.operated else min(now, cycle.end)
    fit = PowerFit(*feeds.other_load.meter_and_model(*feeds.load.recent.history(cycle, until)))
    return fit if fit.days >= _LEAST_METER_DAYS else None


def _meter(site: Site, fit: PowerFit) -> Iterator[str]:
    meter_kw, model_kw = float(fit.meter_kw.mean()), float(fit.load.mean())
    means = f"the model's machines draw {model_kw:,.4g} kW on average, and the meter reads {meter_kw:,.4g} kW"
    fix = "are measured.power.unit and the figures in [site] right? `upmrd calibrate` fits them"
    if not 0.05 * meter_kw <= model_kw <= 1.15 * meter_kw:
        yield f"{means}; {fix}"
    elif site.other_load_kw and abs(meter_kw - model_kw - site.other_load_kw) > 0.25 * meter_kw:
        yield f"{means}, which is far from site.other_load_kw more; {fix}"
    elif fit.days >= _LEAST_SLOPE_DAYS:
        sound = fit.without_glitches()
        (slope,), _ = sound.slopes(sound.load)
        if not 2 / 3 - 3 * slope.error_kw <= slope.kw <= 1.5 + 3 * slope.error_kw:
            yield f"the meter moves by {slope.kw:.2f} kW for each kW that the model moves; {fix}"
