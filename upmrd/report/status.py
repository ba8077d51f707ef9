"""The daemon's state in words and tables."""

from upmrd.model.money import money
from upmrd.model.site import DEFAULT_POOL, in_pool
from upmrd.model.units import as_heading
from upmrd.records.books import Books, Estimate
from upmrd.records.decision import Decision, PoolDecision
from upmrd.records.plan import PlanSummary
from upmrd.records.status import Status
from upmrd.report.coincident import charge_sentences
from upmrd.report.offers import offer_tile
from upmrd.report.parts import (
    UNKNOWN,
    Row,
    Table,
    Tile,
    amount,
    counted,
    first_day,
    granted,
    hours,
    moment,
    percent,
    rate,
    requests,
)
from upmrd.report.plans import carbon_tile, expected_tile, saving_tone

_CYCLES_WITH_PEAKS, _MOST_TENANTS = 12, 1000
_NOT_SIMULATED = ("load", "price", "coincident")
_ESTIMATES: dict[Estimate, str] = {
    "power": "Power is not metered in every slot, so these figures assume that the schedule was followed.",
    "served": "Served work is not measured in every slot, so the saving is an estimate.",
    "held": "Held work is not measured in every slot, so rewards are worked out from the decisions.",
    "load": "Some load has no reading, and is forecast.",
    "battery": "The battery is not measured in every slot, so it is taken to have followed decisions.",
    "price": "Some prices are not out yet, and are forecast.",
    "carried": "Slots booked before the upgrade keep their figures, which are estimates.",
    "unheld": "The baseline is estimated by moving each held job back by the time that it was held.",
    "coincident": "Coincident peaks are not settled until their month or season ends.",
    "events": "The payment for some paid event is an estimate. Its workings say why.",
}


def zone_of(status: Status, plan: PlanSummary | None) -> str:
    holders = (plan, status.books, status.next_card, *status.earlier)
    return next((holder.cycle.timezone for holder in holders if holder), "UTC")


def tiles(status: Status, plan: PlanSummary | None) -> list[Tile]:
    books, decision, currency = status.books, status.decision, status.currency
    title = "Would have saved" if status.shadow else "Saved so far"
    saved, figures = Tile(title, UNKNOWN, detail="nothing is booked yet"), status.figures
    if books and books.slots:
        basis = "simulated" if status.shadow else "estimated" if books.estimated else "measured"
        detail = f"{basis}, over {books.slots:,} of {books.cycle.slots:,} slots"
        saved = Tile(title, amount(figures.saving), currency, detail, saving_tone(books))
    power_kw = decision.power_kw if decision and not status.shadow else None
    now = "" if power_kw is None else f"{amount(power_kw)} kW is forecast for this slot"
    peak_title = "Peak would have been" if status.shadow else "Peak so far"
    peak = Tile(peak_title, amount(figures.peak_kw), "kW", now)
    if plan is None:
        return [saved, Tile("Planned saving", UNKNOWN), peak, Tile("Offer", UNKNOWN, detail="no plan yet")]
    ahead = expected_tile(plan) or _planned_tile(plan)
    if status.is_paused:
        ahead = Tile(ahead.label, UNKNOWN, detail="the plan is not followed while paused")
    carbon = carbon_tile(books, "Carbon so far") if books else None
    return list(filter(None, [saved, ahead, peak, carbon, offer_tile(plan.offer)]))


def unbooked_sentences(status: Status, zone: str) -> list[str]:
    books, peak_kw = status.books, status.figures.peak_kw
    if not (books and peak_kw and peak_kw > books.highest_kw[0]):
        return []
    until = moment(books.booked_until, zone)
    return [f"The books run to {until}. The meter has since read {amount(peak_kw)} kW."]


def tenants_table(status: Status) -> Table | None:
    """Those that earn most come first. None if no tenant has a deadline, a declaration or a reward."""
    offers = status.books.offer.by_pool if status.books else {}
    booked = {(pool, name): one for pool, own in offers.items() for name, one in own.tenants.items()}
    declared = {(pool, name): one for pool, own in status.declared_hours.items() for name, one in own.items()}
    rewards = dict.fromkeys(declared, 0.0) | {key: one.reward for key, one in booked.items()}
    if not (declared or any(one.reward or one.deadline_hours for one in booked.values())):
        return None
    ranked, rows = sorted(rewards, key=lambda key: (-rewards[key], key not in declared)), []
    when_held = any(one.held_requests is not None for one in booked.values())
    for key in ranked[:_MOST_TENANTS]:
        one = booked.get(key)
        figures = [hours(one.deadline_hours), requests(one.requests)] if one else ["", ""]
        figures += ["" if not one or one.held_requests is None else requests(one.held_requests)] * when_held
        reward = f"{money(rewards[key], status.currency):,}"
        rows.append(Row([in_pool(*key), granted(declared.get(key), "no"), reward, *figures]))
    if rest := ranked[_MOST_TENANTS:]:
        reward = f"{money(sum(rewards[key] for key in rest), status.currency):,}"
        rows.append(Row([f"{len(rest):,} others", "", reward, *[""] * (2 + when_held)], "total"))
    return Table(["Tenant", "Declared", "Reward", "Deadline", "Work", *["Held"] * when_held], rows)


def _planned_tile(plan: PlanSummary) -> Tile:
    """A first cycle is planned before tenants have seen its rate card, and so can save more than its plan."""
    tenants = (one for own in plan.offer.by_pool.values() for one in own.tenants.values())
    is_early = plan.offer.pays and not any(one.deadline_hours for one in tenants)
    detail = "planned before any deadline was declared" if is_early else "over the whole cycle"
    return Tile("Planned saving", amount(plan.saving), plan.currency, detail)


def books_sentences(books: Books) -> list[str]:
    estimates = books.estimates or (["power"] if books.estimated else [])
    said = ["The baseline is what the site really did. The rest is simulated."] * books.shadow
    said += [_ESTIMATES[what] for what in estimates if not books.shadow or what in _NOT_SIMULATED]
    if books.unfollowed_slots:
        slots = counted(books.unfollowed_slots, "slot")
        said.append(f"The meter shows that decisions were not followed in {slots}, so those save nothing.")
    for name, pool in books.by_pool.items():
        work, tenants = work_of(name, pool.unit_name), books.offer.by_pool[name].tenants
        if (dropped := requests(pool.dropped_requests)) != "0":
            said.append(f"{work} that never ran, and are taken as cancelled: {dropped}.")
        if held := sum(one.held_requests or 0.0 for one in tenants.values()):
            said.append(f"{work} held, and so rewarded: {requests(held)}.")
    if books.carbon_forecast_slots:
        slots = counted(books.carbon_forecast_slots, "slot")
        said.append(f"Carbon intensity is forecast in {slots} with no reading.")
    if books.fallback_slots:
        said.append(f"{counted(books.fallback_slots, 'slot')} ran in fallback mode.")
    return said + charge_sentences(books)


def earlier_sentences(status: Status) -> list[str]:
    earlier = status.earlier
    savings = [books.saving for books in earlier]
    total = f"over {counted(len(savings), 'cycle')}: {amount(sum(savings))} {status.currency}."
    said = [f"Would have saved {total}" if status.shadow else f"Saved {total}"]
    if not status.shadow and (estimated := sum(books.estimated or not books.closed for books in earlier)):
        said.append(
            "Estimated, for want of readings, prices, settled peaks or closed books: "
            f"{counted(estimated, 'cycle')}."
        )
    if partial := sum(books.slots < books.cycle.slots for books in earlier):
        said.append(f"Booked only in part: {counted(partial, 'cycle')}.")
    said += [
        f"From {first_day(books.cycle)}: {sentence}"
        for books in earlier[:_CYCLES_WITH_PEAKS]
        if books.totals.coincident_charge
        for sentence in charge_sentences(books)
    ]
    return said


def decision_table(decision: Decision, status: Status, zone: str) -> Table:
    currency, unit_name = status.currency, status.unit_name
    price, battery_kwh = decision.price_per_kwh, decision.battery_kwh
    own = {} if decision.pools else _pool_lines(decision.by_pool[DEFAULT_POOL], f" ({unit_name})")
    lines = {
        "Until": moment(decision.end, zone),
        "Mode": "paused" if decision.paused else decision.mode,
        **own,
        "Ceiling on power (kW)": amount(decision.ceiling_kw),
        f"Price ({currency} a kWh)": UNKNOWN if price is None else rate(price),
    }
    if decision.solar_kw is not None:
        lines["Solar, forecast (kW)"] = amount(decision.solar_kw)
    if decision.carbon_g_per_kwh is not None:
        lines["Carbon, forecast (g a kWh)"] = amount(decision.carbon_g_per_kwh)
    if status.held_jobs is not None:
        lines["Jobs held"] = f"{status.held_jobs:,}"
    if status.paused_jobs:
        lines["Jobs paused"] = f"{status.paused_jobs:,}"
    if decision.peak_chance is not None:
        lines["Chance of a coincident peak"] = percent(decision.peak_chance)
    if battery_kwh:
        lines[f"Battery {'charge' if battery_kwh > 0 else 'discharge'} (kWh)"] = amount(abs(battery_kwh))
    return Table(["From", moment(decision.start, zone)], [Row(line) for line in lines.items()])


def pools_table(decision: Decision, status: Status) -> Table:
    columns = []
    for name, pool in decision.pools.items():
        unit, power = status.unit_names.get(name, ""), amount(pool.machines_kw)
        columns.append({"Unit": unit, **_pool_lines(pool, ""), "Power, forecast (kW)": power})
    rows = [Row([line, *(one.get(line, "") for one in columns)]) for line in max(columns, key=len)]
    return Table(["Pool", *decision.pools], rows)


def _pool_lines(pool: PoolDecision, unit: str) -> dict[str, str]:
    lines = {
        "Machines": _whole(pool.machines),
        f"Ceiling on work{unit}": _whole(pool.ceiling_requests),
        f"Backlog{unit}": _whole(pool.backlog_requests),
    }
    if pool.release_requests is not None:
        lines[f"Held work to run first{unit}"] = _whole(pool.release_requests)
    return lines


def work_of(pool: str, unit_name: str) -> str:
    return as_heading(unit_name) + f" in pool {pool}" * (pool != DEFAULT_POOL)


def sources_table(status: Status) -> Table:
    """Its errors are among the problems at the top."""
    rows = [
        Row([label, "up" if one.up else "DOWN", f"{one.duration_seconds:.2f} s"], "" if one.up else "bad")
        for label, one in status.sources.items()
    ]
    return Table(["Source", "State", "Took"], rows, 2)


def _whole(value: float | None) -> str:
    return UNKNOWN if value is None else requests(value)
