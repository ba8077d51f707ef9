"""Making and storing each cycle's rate card and plan."""

import io
import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import datetime
from typing import Any

import numpy as np

from upmrd.model.offer import NO_OFFER, RateCard
from upmrd.model.plan import Plan
from upmrd.model.problem import CycleLoad, PoolProblem, Problem
from upmrd.model.roster import Roster
from upmrd.model.site import Opening, SiteOpening, in_pool
from upmrd.model.tariff import Tariff
from upmrd.model.times import unix
from upmrd.offers.experience import experience, past_errors, with_standing_deadlines
from upmrd.offers.planner import plan_what_fits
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

    def plan(self, tariff: Tariff, opening: SiteOpening, rosters: Sequence[Roster], now: datetime) -> None:
        """Plan the current cycle under its published card, or publish one with the plan."""
        feeds, store, cycle = self._feeds, self._store, tariff.slots
        load = feeds.cycle_load(cycle, now, strict=False)
        problem = self._problem(tariff, load, now, opening, rosters)
        stored = store.cycles.card_at(unix(cycle.start))
        if published := stored.record if stored else None:
            problem, card = _under(published, problem)
            plan = plan_what_fits(problem, feeds.budget(), card, advise=True)
            plan = replace(plan, proof=published.search, card_notes=(*published.notes, _PUBLISHED_AHEAD))
        else:
            plan = self._choose(problem, now, advise=True)
        plan = replace(plan, expected=plan.expected and plan.expected.after(past_errors(store, cycle)))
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
        openings = (
            Opening(pool.fleet.machines_needed(pool.roster.total(own.series[:1]), cycle.hours)[0])
            for pool, own in zip(feeds.settings.pools, load.pools, strict=True)
        )
        rosters = [one.roster_at(now) for one in self._agreements.pools.values()]
        problem = self._problem(tariff, load, now, SiteOpening(tuple(openings), battery_kwh), rosters)
        self._publish(self._choose(problem, now), now)

    def _problem(
        self, tariff: Tariff, load: CycleLoad, now: datetime, opening: SiteOpening, rosters: Sequence[Roster]
    ) -> Problem:
        cap_kw = self._agreements.cap_kw(tariff.slots)
        cap_kw[: max(tariff.slots.index(now), 0)] = np.inf  # Nothing can be done for those that are over.
        problem = self._feeds.with_jobs(self._feeds.foreseen(tariff, load, now, opening), now)
        pools = (
            replace(pool, roster=roster, is_offered=feed.work.can_be_held)
            for pool, roster, feed in zip(problem.pools, rosters, self._feeds.pools, strict=True)
        )
        return replace(problem, pools=tuple(pools), cap_kw=cap_kw)

    def _choose(self, problem: Problem, now: datetime, advise: bool = False) -> Plan:
        known = {
            one.name: experience(self._store, self._agreements.pools[one.name], one.roster, now)
            for one in problem.pools
        }
        problem = problem.with_pools(lambda pool: replace(pool, roster=known[pool.name].roster))
        if not any(one.is_offered for one in problem.pools):
            problem = problem.with_policy("none")
        plan = plan_what_fits(problem, self._feeds.budget(), advise=advise)
        notes = (*(note for one in known.values() for note in one.notes), *plan.card_notes)
        if stepped := with_standing_deadlines(plan):
            card, note = stepped
            problem = replace(problem, battery_is_idle=plan.problem.battery_is_idle)
            other = plan_what_fits(problem, self._feeds.budget(), card, advise=advise)
            if (other.likely_saving or 0.0) > (plan.likely_saving or 0.0):
                return replace(other, proof=plan.proof, card_notes=(*notes, note))
        return replace(plan, card_notes=notes)

    def _publish(self, plan: Plan, now: datetime) -> None:
        cycle, currency = plan.problem.slots, self._feeds.calendar.currency
        pools = plan.problem.pools
        offer = Offer.of_pools(
            {one.name: Offer.of(one.own_card(plan.card), cycle.hours, one.pricing) for one in pools}
        )
        job_pools = [one.pool.name for one in self._feeds.pools if not one.work.is_divisible]
        card = StoredCard(
            **dict(offer),
            cycle=Cycle.of(cycle),
            currency=currency,
            pays_usable_deadline_only=True,
            for_jobs=pools[0].name in job_pools,
            job_pools=job_pools if offer.pools else [],
            standby_pools=[one.name for one in pools if one.for_caps_only],
            battery_is_idle=plan.problem.battery_is_idle,
            card_units={one.name: one.card_units for one in pools if one.is_offered and not one.jobs},
            search=plan.proof,
            notes=list(plan.card_notes),
        )
        self._store.cycles.publish_card(card, now.timestamp())


def _under(published: StoredCard, problem: Problem) -> tuple[Problem, RateCard]:
    """The pools in the units of a card that binds, whatever has been configured since, and that card."""
    offers, job_pools = published.by_pool, {one.name for one in problem.pools if one.jobs}
    units = {name: scale for name, scale in published.card_units.items() if name not in job_pools}

    def as_published(pool: PoolProblem) -> PoolProblem:
        if pool.jobs and (own := offers.get(pool.name)):
            pricing = pool.pricing.in_units_of(own.requests_per_unit)
            is_standby = pool.name in published.standby_pools
            return replace(pool, pricing=pricing, job_card=own.card, for_caps_only=is_standby)
        if pool.name not in units:
            return replace(pool, is_offered=False)
        pricing = pool.pricing.in_units_of(offers[pool.name].requests_per_unit)
        return replace(pool, pricing=pricing, card_units=units[pool.name], is_offered=True)

    cards = (offers[name].card.scaled(1 / scale) for name, scale in units.items())
    problem = replace(problem, battery_is_idle=published.battery_is_idle)
    return problem.with_pools(as_published), next(cards, NO_OFFER)


def _inputs(problem: Problem, load: CycleLoad) -> bytes:
    """Everything that made the plan, as a NumPy archive: each pool's `series`, and `problem` as JSON."""
    tariff = problem.tariff
    pools = {
        one.name: {"fleet": one.fleet.model_dump(), "pricing": one.pricing.model_dump()}
        | {"opening": asdict(one.opening), "tenants": asdict(one.roster), "card_units": one.card_units}
        for one in problem.pools
    }
    described = {
        "pools": pools,
        "battery": problem.battery.model_dump(),
        "stored_kwh": problem.stored_kwh,
        "grid_limit_kw": problem.grid_limit_kw,
        "carbon": tariff.carbon,
        "boundary": problem.boundary,
        "cap_kw": problem.cap_kw,
        "load": load.basis,
        "charges": [{"kind": type(charge).__name__} | vars(charge) for charge in tariff.charges],
        "coincident": tariff.coincident,
        "earlier_peaks_kw": tariff.earlier_peaks_kw,
        "peaks_so_far_kw": tariff.peaks_so_far_kw,
    }
    text = json.dumps(described, default=_plain)
    archive = io.BytesIO()
    document = np.frombuffer(text.encode(), np.uint8)
    series: dict[str, Any] = {in_pool(one.name, "series"): one.series for one in problem.pools}
    np.savez_compressed(archive, other_kwh=problem.net_other_kwh, problem=document, **series)
    return archive.getvalue()


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        return value.tolist()
    return value.isoformat() if isinstance(value, datetime) else vars(value)
