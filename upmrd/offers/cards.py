"""Making and storing each cycle's rate card and plan."""

import io
import json
from dataclasses import asdict, replace
from datetime import datetime

import numpy as np

from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import RateCard
from upmrd.model.plan import Plan
from upmrd.model.problem import CycleLoad, Problem, Roster
from upmrd.model.site import Opening
from upmrd.model.tariff import Tariff
from upmrd.model.times import unix
from upmrd.offers.experience import experience, with_standing_deadlines
from upmrd.offers.planner import plan_cycle
from upmrd.offers.reduced import what_fits
from upmrd.optimise.budget import Budget
from upmrd.records.cards import Cycle, Offer, StoredCard
from upmrd.records.plan import PlanSummary
from upmrd.records.schedule import planned_rows
from upmrd.sources.feeds import Feeds
from upmrd.sources.warnings import warn_of_saving
from upmrd.state.agreements import Agreements

_PUBLISHED_AHEAD = "The offer was published ahead of the cycle, and its gap is for the forecast of that day."


class Offers:
    def __init__(self, feeds: Feeds, agreements: Agreements) -> None:
        self._feeds, self._agreements, self._store = feeds, agreements, agreements.store

    def plan(self, tariff: Tariff, opening: Opening, roster: Roster, now: datetime) -> None:
        """Plan the current cycle under its published card, or publish one with the plan."""
        feeds, store, cycle = self._feeds, self._store, tariff.slots
        load = feeds.cycle_load(cycle, now, strict=False)
        problem = self._problem(tariff, load, now, opening, roster)
        stored = store.cycles.card_at(unix(cycle.start))
        if published := stored.record if stored else None:
            problem = replace(problem, pricing=problem.pricing.in_units_of(published.requests_per_unit))
            plan = plan_what_fits(problem, feeds.budget(), published.card, advise=True)
            plan = replace(plan, proof=published.search, card_notes=(*published.notes, _PUBLISHED_AHEAD))
        else:
            plan = self._choose(problem, now, advise=True)
        if not feeds.work.is_divisible:  # Its range is for work that can be paused.
            plan = replace(plan, expected=None)
        warn_of_saving(feeds, plan.saving, plan.baseline.totals if plan.baseline else None)
        summary = PlanSummary.of(plan, load, feeds.calendar.currency, feeds.sources)
        rows = planned_rows(plan, load)
        with store.transaction():
            if not published:
                self._publish(plan, now)
            store.cycles.save_plan(summary, _inputs(plan.problem, load), now.timestamp())
            store.slots.save_rows(rows)
            store.outbox.add_plan(feeds.sources.labels("exporter"), summary, rows, now.timestamp())

    def announce(self, tariff: Tariff, battery_kwh: float, now: datetime) -> None:
        """Publish the card of a cycle that has not begun."""
        feeds, cycle = self._feeds, tariff.slots
        load = feeds.cycle_load(cycle, now, strict=False)
        running = feeds.settings.site.machines_needed(feeds.roster.total(load.series[:1]), cycle.hours)[0]
        problem = self._problem(
            tariff, load, now, Opening(running, battery_kwh), self._agreements.roster_at(now)
        )
        self._publish(self._choose(problem, now), now)

    def _problem(
        self, tariff: Tariff, load: CycleLoad, now: datetime, opening: Opening, roster: Roster
    ) -> Problem:
        cap_kw = self._agreements.cap_kw(tariff.slots)
        cap_kw[: max(tariff.slots.index(now), 0)] = np.inf  # Nothing can be done for those that are over.
        return replace(self._feeds.foreseen(tariff, load, now, opening), roster=roster, cap_kw=cap_kw)

    def _choose(self, problem: Problem, now: datetime, advise: bool = False) -> Plan:
        known = experience(self._agreements, problem.roster, now)
        problem = replace(problem, roster=known.roster)
        if not self._feeds.work.can_be_held:
            problem = replace(problem, pricing=problem.pricing.model_copy(update={"policy": "none"}))
        plan = plan_what_fits(problem, self._feeds.budget(), advise=advise)
        notes = (*known.notes, *plan.card_notes)
        if stepped := with_standing_deadlines(plan):
            other = plan_what_fits(problem, self._feeds.budget(), stepped[0], advise=advise)
            if (other.likely_saving or 0.0) > (plan.likely_saving or 0.0):
                return replace(other, proof=plan.proof, card_notes=(*notes, stepped[1]))
        return replace(plan, card_notes=notes)

    def _publish(self, plan: Plan, now: datetime) -> None:
        cycle, currency = plan.problem.slots, self._feeds.calendar.currency
        offer = Offer.of(plan.card, cycle.hours, plan.problem.pricing)
        card = StoredCard(
            **dict(offer),
            cycle=Cycle.of(cycle),
            currency=currency,
            pays_usable_deadline_only=True,
            for_jobs=not self._feeds.work.is_divisible,
            search=plan.proof,
            notes=list(plan.card_notes),
        )
        self._store.cycles.publish_card(card, now.timestamp())


def plan_what_fits(
    problem: Problem, budget: Budget, card: RateCard | None = None, advise: bool = False
) -> Plan:
    """A cycle has to run even if its load is too much, so then the part that fits is planned."""
    try:
        return plan_cycle(problem, budget, card, advise=advise)
    except InfeasibleError as error:
        shortfall = str(error).removeprefix("no feasible plan: ")
    plan = plan_cycle(what_fits(problem), budget, card, advise=advise)
    return replace(plan, notes=(f"Only the load that fits is planned, as {shortfall}.", *plan.notes))


def _inputs(problem: Problem, load: CycleLoad) -> bytes:
    """Everything that made the plan, as a NumPy archive: `series`, `other_kwh`, and `problem` as JSON."""
    tariff = problem.tariff
    described = {name: getattr(problem, name).model_dump() for name in ("pricing", "site", "battery")} | {
        "boundary": problem.boundary,
        "cap_kw": problem.cap_kw,
        "load": load.basis,
        "opening": asdict(problem.opening),
        "tenants": asdict(problem.roster),
        "charges": [{"kind": type(charge).__name__} | vars(charge) for charge in tariff.charges],
        "coincident": tariff.coincident,
        "earlier_peaks_kw": tariff.earlier_peaks_kw,
        "peaks_so_far_kw": tariff.peaks_so_far_kw,
    }
    text = json.dumps(described, default=_plain)
    archive = io.BytesIO()
    document = np.frombuffer(text.encode(), np.uint8)
    np.savez_compressed(archive, series=problem.series, other_kwh=problem.other_kwh, problem=document)
    return archive.getvalue()


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        return value.tolist()
    return value.isoformat() if isinstance(value, datetime) else vars(value)
