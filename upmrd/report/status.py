"""The daemon's state in words and tables."""

from upmrd.model.site import DEFAULT_POOL
from upmrd.model.units import as_heading
from upmrd.records.books import Books, Estimate
from upmrd.records.decision import Decision, Pause, PoolDecision
from upmrd.records.entries import CapEventDetail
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
    moment,
    percent,
    rate,
    requests,
)
from upmrd.report.plans import carbon_tile, expected_tile, saving_tone

_CYCLES_WITH_PEAKS = 12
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


def troubles(status: Status) -> list[str]:
    """The daemon's own list of problems, and whatever else in its state calls for a look."""
    said = list(status.problems)
    down = [label for label, source in status.sources.items() if not source.up]
    said += [f"{label} is down." for label in down if not any(label in problem for problem in said)]
    if decision := status.decision:
        if decision.mode == "fallback":
            said.append(f"Running in fallback mode: {decision.reason or 'no reason was given'}")
        for name, pool in decision.by_pool.items():
            if (at_risk := requests(pool.at_risk_requests or 0)) != "0":
                unit = _work_of(name, status.unit_names.get(name, status.unit_name))
                said.append(f"{unit} at risk of missing their deadline: {at_risk}.")
    for name, booked in status.books.by_pool.items() if status.books and not status.shadow else ():
        if (late := requests(booked.late_requests)) != "0":
            said.append(f"{_work_of(name, booked.unit_name)} served late in this cycle: {late}.")
    return said


def health(status: Status) -> tuple[str, str]:
    """A verdict and its class in the style sheet."""
    if not status.ready:
        return "Not ready", "bad"
    if troubles(status):
        return "Needs attention", "warn"
    return "Shadow mode" if status.shadow else "Healthy", "good"


def tiles(status: Status, plan: PlanSummary | None) -> list[Tile]:
    books, decision, currency = status.books, status.decision, status.currency
    title = "Would have saved" if status.shadow else "Saved so far"
    saved, peak = Tile(title, UNKNOWN, detail="nothing is booked yet"), ""
    if books and books.slots:
        basis = "simulated" if status.shadow else "estimated" if books.estimated else "measured"
        detail = f"{basis}, over {books.slots:,} of {books.cycle.slots:,} slots"
        saved = Tile(title, amount(books.saving), currency, detail, saving_tone(books))
        peak = f"peak so far {amount(books.totals.peak_kw)} kW"
    power = Tile("Power now", UNKNOWN, detail="no decision yet")
    if status.shadow:
        power = Tile("Peak would have been", amount(books.totals.peak_kw if books else None), "kW", "so far")
    elif decision:
        power = Tile("Power now", amount(decision.power_kw), "kW", peak or "as scheduled")
    if plan is None:
        return [saved, Tile("Planned saving", UNKNOWN), power, Tile("Offer", UNKNOWN, detail="no plan yet")]
    carbon = carbon_tile(books, "Carbon so far") if books else None
    return list(
        filter(
            None, [saved, expected_tile(plan) or _planned_tile(plan), power, carbon, offer_tile(plan.offer)]
        )
    )


def _planned_tile(plan: PlanSummary) -> Tile:
    """A first cycle is planned before tenants have seen its rate card, and so can save more than its plan."""
    is_early = plan.offer.pays and not any(
        one.deadline_hours for own in plan.offer.by_pool.values() for one in own.tenants.values()
    )
    detail = "planned before any deadline was declared" if is_early else "over the whole cycle"
    return Tile("Planned saving", amount(plan.saving), plan.currency, detail)


def books_sentences(books: Books) -> list[str]:
    estimates = books.estimates or (["power"] if books.estimated else [])
    said = [
        _ESTIMATES[what] for what in estimates if not books.shadow or what in ("load", "price", "coincident")
    ]
    if books.shadow:
        said.insert(0, "The baseline is what the site really did. The rest is simulated.")
    if books.unfollowed_slots:
        slots = counted(books.unfollowed_slots, "slot")
        said.append(f"The meter shows that decisions were not followed in {slots}, so those save nothing.")
    for name, pool in books.by_pool.items():
        work, tenants = _work_of(name, pool.unit_name), books.offer.by_pool[name].tenants
        if (dropped := requests(pool.dropped_requests)) != "0":
            said.append(f"{work} that never ran, and are taken as cancelled: {dropped}.")
        if held := sum(one.held_requests or 0.0 for one in tenants.values()):
            said.append(f"{work} held, and so rewarded: {requests(held)}.")
    if books.carbon_forecast_slots:
        said.append(
            f"Carbon intensity is forecast in {counted(books.carbon_forecast_slots, 'slot')} with no reading."
        )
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
        "Mode": decision.mode,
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
    columns = [
        {
            "Unit": status.unit_names.get(name, ""),
            **_pool_lines(pool, ""),
            "Power, forecast (kW)": amount(pool.machines_kw),
        }
        for name, pool in decision.pools.items()
    ]
    return Table(
        ["Pool", *decision.pools],
        [Row([line, *(one.get(line, "") for one in columns)]) for line in max(columns, key=len)],
    )


def _pool_lines(pool: PoolDecision, unit: str) -> dict[str, str]:
    lines = {
        "Machines": _whole(pool.machines),
        f"Ceiling on work{unit}": _whole(pool.ceiling_requests),
        f"Backlog{unit}": _whole(pool.backlog_requests),
    }
    if pool.release_requests is not None:
        lines[f"Held work to run first{unit}"] = _whole(pool.release_requests)
    return lines


def _work_of(pool: str, unit_name: str) -> str:
    return as_heading(unit_name) + f" in pool {pool}" * (pool != DEFAULT_POOL)


def sources_table(status: Status) -> Table:
    rows = []
    for label, source in status.sources.items():
        cells = [label, "up" if source.up else "DOWN", source.error, f"{source.duration_seconds:.2f} s"]
        rows.append(Row(cells, "" if source.up else "bad"))
    return Table(["Source", "State", "Error", "Took"], rows, 3)


def events_table(status: Status, zone: str) -> Table:
    rows = []
    for one in status.events:
        when = moment(one.start, zone), moment(one.end, zone)
        cells = [str(one.id), *when, amount(one.cap_kw), cap_outcome(one)]
        rows.append(Row(cells, "bad" if one.met is False else ""))
    return Table(["Event", "From", "Until", "Cap (kW)", "Outcome"], rows, 3)


def cap_outcome(event: CapEventDetail) -> str:
    if event.met is False:
        return f"missed by {'an estimated ' * event.estimated}{event.missed_by_kw:,.1f} kW"
    return "met" if event.met else "not known" if event.state == "ended" else ""


def _whole(value: float | None) -> str:
    return UNKNOWN if value is None else requests(value)


def pause_sentences(pause: Pause) -> list[str]:
    until = f" Some work may wait until {pause.drained_by}." if pause.drained_by else ""
    if not pause.paused:
        state = "upmrd is not paused."
    elif pause.gently:
        state = f"Waiting work is being run down, since {pause.since}.{until} `upmrd resume` ends the pause."
    else:
        state = f"Nothing is held, since {pause.since}. `upmrd resume` ends that."
    if pause.cost_at_once is None:
        return [state, "There is no recent forecast from which to estimate what a pause costs."]
    at_once, gently = (f"{amount(one)} {pause.currency}" for one in (pause.cost_at_once, pause.cost_gently))
    return [
        state,
        f"Over the next day or so, running everything at once is likely to cost about {at_once}, and "
        f"`upmrd pause --gently` about {gently}. These are forecasts, and leave out power caps.",
    ]
