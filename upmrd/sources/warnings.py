"""Figures that are allowed, but more often a slip than the truth. Each gets a warning, never a refusal."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from upmrd.config.settings import Pool
from upmrd.model.arrays import Floats
from upmrd.model.plan import Totals
from upmrd.model.power_fit import PowerFit
from upmrd.model.site import Connection
from upmrd.model.tariff import EnergyCharge, Tariff, TieredEnergyCharge
from upmrd.model.units import CURRENCY_SCALES
from upmrd.sources.feeds import Feeds
from upmrd.sources.pool import PoolFeed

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


def input_warnings(feeds: Feeds, tariff: Tariff, requests: Sequence[Floats], now: datetime) -> list[str]:
    """`requests` are each pool's in each of some slots, past or planned."""
    settings, fit = feeds.settings, _against_meter(feeds, tariff, now)
    about_meter = list(_meter(settings.site, fit)) if fit else []
    found = (
        [] if fit and not about_meter else [one for pool in settings.pools for one in _machine_power(pool)]
    )
    found += [*about_meter, *_prices(tariff, feeds.calendar.currency)]
    for pool, own in zip(settings.pools, requests, strict=True):
        found += [*_fleet(pool, pool.fleet.busy_machines(own, tariff.slots.hours)), *_switching(pool, tariff)]
    found += [warning for one in feeds.pools for warning in _pauses(one)]
    return found + [_PAID_FOR_ALL] * (not feeds.is_divisible and settings.pricing.policy in ("log", "menu"))


def warn_of_saving(feeds: Feeds, saving: float | None, baseline: Totals | None) -> None:
    if baseline and baseline.bill_is_below(saving) and not baseline.export_credit:
        feeds.sources.warn(
            f"the saving, {saving:,.0f}, is more than the baseline's whole bill, "
            f"{baseline.bill:,.0f}, so some input is likely to be wrong; are site.start_cost, site.stop_cost "
            "and the power figures right? To keep machines on, set site.min_machines"
        )


def _pauses(feed: PoolFeed) -> Iterator[str]:
    key, asked = (
        feed.pool.key("tenants.pause_loss"),
        [one for one in feed.pool.tenants if one.pause_loss is not None],
    )
    if asked and not feed.sources.has_jobs:
        yield f"{key} is not used, as only jobs are paused; remove it"
    elif asked and not (feed.sources.can_pause or feed.is_simulated):
        yield f"{key} is not used, as the scheduler's plugin is not set up to pause; see its options"
    elif names := [one.name for one in asked if one.loss_per_hour is None]:
        yield f"{key} of {names[0]!r} is not used, as pauses need a deadline; give it a loss_per_hour"


def _machine_power(pool: Pool) -> Iterator[str]:
    if (fleet := pool.fleet).peak_kw >= _MOST_MACHINE_KW:
        yield (
            f"{pool.key('site.peak_kw')} says that one machine draws {fleet.peak_kw:,g} kW; is that watts? "
            f"Then write {fleet.peak_kw / 1000:g}, and {fleet.idle_kw / 1000:g} for idle_kw"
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


def _fleet(pool: Pool, busy: Floats) -> Iterator[str]:
    machines, most = pool.fleet.machines, float(busy.max(initial=0.0))
    if 0 < most < _LEAST_BUSY_SHARE * machines:
        yield (
            f"the busiest slot uses {most:,.4g} of {machines:,} machines ({most / machines:.1%}); are "
            f"{pool.key('workload.unit')}, {pool.key('site.machines')} and "
            f"{pool.key('site.requests_per_machine_hour')} right?"
        )


def _switching(pool: Pool, tariff: Tariff) -> Iterator[str]:
    fleet, key = pool.fleet, pool.key("site.")
    busy_cost = fleet.busy_kwh(_LONGEST_PAYBACK_HOURS) * float(np.abs(tariff.price_per_kwh).mean())
    if fleet.min_machines < fleet.machines and 0 < busy_cost < fleet.start_cost + fleet.stop_cost:
        yield (
            f"{key}start_cost and {key}stop_cost come to more than a busy machine's energy for a month, and "
            f"count as real money; is that meant to keep machines on? Then set {key}min_machines instead"
        )


def _against_meter(feeds: Feeds, tariff: Tariff, now: datetime) -> PowerFit | None:
    if "power" not in feeds.meters:
        return None
    cycle = tariff.slots
    until = (
        cycle.end if feeds.settings.load_is_given and not feeds.other_load.operated else min(now, cycle.end)
    )
    fit = PowerFit(*feeds.other_load.meter_and_model(cycle, until))
    return fit if fit.days >= _LEAST_METER_DAYS else None


def _meter(site: Connection, fit: PowerFit) -> Iterator[str]:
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
