"""The daemon's state in words and tables."""

import re
from collections.abc import Iterable

from upmrd.model.money import money
from upmrd.model.site import DEFAULT_POOL, in_pool
from upmrd.model.times import seconds_of
from upmrd.model.units import as_heading
from upmrd.records.books import Books, Estimate
from upmrd.records.decision import Decision, Pause, PoolDecision
from upmrd.records.entries import CapEventDetail
from upmrd.records.plan import PlanSummary
from upmrd.records.status import Status
from upmrd.report.coincident import charge_sentences
from upmrd.report.losses import why_losing
from upmrd.report.offers import offer_tile
from upmrd.report.parts import (
    UNKNOWN,
    Row,
    Table,
    Tile,
    Tone,
    amount,
    counted,
    first_day,
    granted,
    hours,
    moment,
    percent,
    rate,
    requests,
    tone_of,
)
from upmrd.report.plans import carbon_tile, expected_tile, saving_tone

_CYCLES_WITH_PEAKS, _MOST_TENANTS = 12, 1000
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?[+-]\d\d:\d\d")
_OPENING = re.compile(r"^(the|a|an|there|jobs|this|no) ")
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
    down = [
        label
        for label, source in status.sources.items()
        if not source.up and not any((source.error or label) in problem for problem in said)
    ]
    said += [f"{label} is down: {status.sources[label].error or 'no reason was given'}" for label in down]
    if decision := status.decision:
        if decision.mode == "fallback" and not decision.paused:
            is_told = decision.reason and any(decision.reason in one for one in said)
            is_told = is_told or any(one.startswith("upmrd cannot read the load") for one in said)
            reason = "" if is_told else f": {decision.reason or 'no reason was given'}"
            said.append(f"This slot runs in fallback mode{reason}")
        for name, pool in decision.by_pool.items():
            if (at_risk := requests(pool.at_risk_requests or 0)) != "0":
                unit = _work_of(name, status.unit_names.get(name, status.unit_name))
                said.append(f"{unit} at risk of missing their deadline: {at_risk}.")
    for name, booked in status.books.by_pool.items() if status.books and not status.shadow else ():
        if (late := requests(booked.late_requests)) != "0":
            said.append(f"{_work_of(name, booked.unit_name)} served late in this cycle: {late}.")
    return said


def in_words(messages: Iterable[str], zone: str) -> list[str]:
    """As sentences, with times as people write them, and none twice."""
    timed = (_ISO_TIME.sub(lambda found: moment(found[0], zone), one) for one in messages)
    # A message may begin with a name or a key, which has to stay as it is typed.
    capitals = (_OPENING.sub(lambda found: found[0].capitalize(), one) for one in timed)
    return list(dict.fromkeys(one if one.endswith((".", "?")) else f"{one}." for one in capitals))


def standing_notices(status: Status, plan: PlanSummary | None) -> list[str]:
    said = pause_sentences(status.pause)[:1] if status.pause and status.is_paused else []
    said += ["Power caps are not kept meanwhile, and the plan below is not followed."] * status.is_paused
    if status.books and tone_of(status.figures.saving) == "bad":
        said.append(why_losing(status.books, plan))
    return said


def health(status: Status) -> tuple[str, str]:
    """A verdict and its class in the style sheet."""
    if not status.ready:
        return "Not ready", "bad"
    if troubles(status):
        return "Paused, and needs attention" if status.is_paused else "Needs attention", "warn"
    if status.is_paused:
        return "Paused", "warn"
    return "Shadow mode" if status.shadow else "Healthy", "good"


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
    peak = Tile(
        "Peak would have been" if status.shadow else "Peak so far", amount(figures.peak_kw), "kW", now
    )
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
    return [
        f"The books run to {moment(books.booked_until, zone)}. The meter has since read {amount(peak_kw)} kW."
    ]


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
    """Its errors are among the problems at the top."""
    rows = [
        Row(
            [label, "up" if source.up else "DOWN", f"{source.duration_seconds:.2f} s"],
            "" if source.up else "bad",
        )
        for label, source in status.sources.items()
    ]
    return Table(["Source", "State", "Took"], rows, 2)


def events_table(status: Status, zone: str) -> Table:
    rows = []
    for one in sorted(status.events, key=lambda one: -seconds_of(one.start)):
        when = f"{moment(one.start, zone)} to {moment(one.end, zone)} (event {one.id})"
        tone: Tone = "bad" if one.met is False or one.at_risk else "good" if one.met else ""
        rows.append(Row([when, f"{amount(one.cap_kw)} kW", _standing(one)], tone))
    return Table(["When", "Cap", "Outcome"], rows, 3)


def _standing(event: CapEventDetail) -> str:
    peak, forecast = f"{amount(event.peak_kw)} kW", f"up to {amount(event.forecast_kw)} kW forecast"
    if event.met is not None:
        return f"met, with a peak of {peak}" if event.met else cap_outcome(event)
    if event.state == "ended":
        modelled = "" if event.peak_kw is None or not event.estimated else f"; an estimated peak of {peak}"
        return f"not known, for want of meter readings{modelled}"
    said: list[str] = ["at risk" if event.at_risk else event.state]
    said += [f"a peak of {peak} so far"] * (event.peak_kw is not None)
    return ", ".join([*said, "not in the forecast yet" if event.forecast_kw is None else forecast])


def cap_outcome(event: CapEventDetail) -> str:
    if event.met is False:
        return f"missed by {'an estimated ' * event.estimated}{event.missed_by_kw:,.1f} kW"
    if event.at_risk:
        return "at risk"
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
        state = f"Nothing is held, since {pause.since}. `upmrd resume` ends the pause."
    if pause.cost_at_once is None:
        return [state, "There is no recent forecast from which to estimate what a pause costs."]
    at_once, gently = (f"{amount(one)} {pause.currency}" for one in (pause.cost_at_once, pause.cost_gently))
    return [
        state,
        f"Over the next day or so, running everything at once is likely to cost about {at_once}, and "
        f"`upmrd pause --gently` about {gently}. These are forecasts, and leave out power caps.",
    ]
