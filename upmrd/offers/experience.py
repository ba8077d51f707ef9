"""What earlier cycles have shown of tenants and of plans, and what the next plan makes of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.offer import MOST_HELD_ITEMS, RateCard, whole_slots
from upmrd.model.plan import Plan
from upmrd.model.roster import Roster
from upmrd.model.site import in_pool
from upmrd.model.slots import Slots
from upmrd.model.times import seconds_of
from upmrd.records.cards import StoredCard
from upmrd.state.agreements import PoolAgreements
from upmrd.store.cycles import Dated
from upmrd.store.store import Store

_CARDS_REMEMBERED = 12
_LEAST_SHARE_RUN = 0.9
_MOST_WITHDRAWALS = 2
_NAMES_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Experience:
    """The roster with each delay cost as it is now believed, and the plan's note on each kind of change."""

    roster: Roster
    notes: tuple[str, ...]


def experience(store: Store, agreements: PoolAgreements, roster: Roster, now: datetime) -> Experience:
    """Of one pool."""
    pool = agreements.pool.name
    cards = list(islice(_cards_before(store, pool, now), _CARDS_REMEMBERED))
    if not cards:
        return Experience(roster, ())
    configured, notes = roster.loss_per_hour, []
    loss = _revealed(agreements, roster, cards, now)
    if len(changed := np.flatnonzero(loss != configured)):
        changes = [
            f"{in_pool(pool, roster.names[one])} {loss[one]:.4g}, {_instead_of(configured[one])}"
            for one in changed
        ]
        notes.append(f"The offer uses the delay costs that declarations revealed: {_listed(changes, '; ')}.")
    absent = _absent(agreements, roster, cards, now) & np.isfinite(loss)
    # With nobody left there would be no offer, and so none to take up later.
    if absent.any() and np.isfinite(loss[~absent]).any():
        loss = np.where(absent, math.inf, loss)
        names = _listed([in_pool(pool, roster.names[one]) for one in np.flatnonzero(absent)], ", ")
        notes.append(
            f"The offer does not count on tenants that passed one over, or kept withdrawing: {names}."
        )
    return Experience(replace(roster, loss_per_hour=loss), tuple(notes))


def with_standing_deadlines(plan: Plan) -> tuple[RateCard, str] | None:
    """A menu with items for declarations that fall short of its own, and so would lapse. With its note."""
    problem, card = plan.problem, plan.card
    if card.reward_factor is not None:
        return None
    slot_hours = problem.slots.hours
    declared = whole_slots(np.nan_to_num(problem.declared_hours), slot_hours) * slot_hours
    wanted = card.predicted(problem.loss_per_hour).deadline_hours
    short = (plan.chosen.terms.deadline_hours + 1e-6 < declared) & (declared < wanted)
    hours, group = np.unique(declared[short], return_inverse=True)
    largest = np.argsort(-np.bincount(group, problem.units[short]), kind="stable")
    if not (steps := sorted(hours[largest[: MOST_HELD_ITEMS - card.when_held * len(card.items)]].tolist())):
        return None
    listed = ", ".join(f"{one:g} h" for one in steps)
    return card.with_steps(steps), f"The menu keeps an item for declarations that stand at {listed}."


def past_errors(store: Store, cycle: Slots) -> list[float]:
    """Of the plans of the last cycles that upmrd ran from start to end, by their books."""
    errors, before = [], cycle.start.timestamp()
    for _ in range(_CARDS_REMEMBERED):
        if not (books := store.cycles.books_at(before - 1)):
            break
        before, expected = seconds_of(books.cycle.start), books.expected_saving
        is_whole = books.slots - books.fallback_slots >= _LEAST_SHARE_RUN * books.cycle.as_slots().count
        if expected and books.closed and is_whole:
            errors.append(expected.error(books.saving))
    return [one for one in errors if one is not None]


def _cards_before(store: Store, pool: str, now: datetime) -> Iterator[Dated[StoredCard]]:
    """Those of the cycles that have begun, newest first."""
    cycles, before = store.cycles, now.timestamp()
    while cycle := cycles.last_begun(before):
        before = seconds_of(cycle.start) - 1
        if (card := cycles.card_at(before + 1)) and (own := card.record.by_pool.get(pool)):
            yield Dated(card.made_at, own)


def _revealed(
    agreements: PoolAgreements, roster: Roster, cards: Sequence[Dated[StoredCard]], now: datetime
) -> Floats:
    """A declaration speaks only of the last card that had been published when it was made."""
    loss, latest = roster.loss_per_hour.copy(), agreements.declarations.latest(now.timestamp())
    for number, name in enumerate(roster.names):
        if (made := latest.get(name)) and made.deadline_hours is not None:
            card = next((one.record.card for one in cards if one.made_at < made.declared_at), None)
            if card and card.pays:
                loss[number] = card.likely_loss(made.deadline_hours, float(loss[number]))
    return loss


def _absent(
    agreements: PoolAgreements, roster: Roster, cards: Sequence[Dated[StoredCard]], now: datetime
) -> Mask:
    """Those who left an offer that should have suited them for half a cycle, or cannot be relied on."""
    passed_over = np.zeros(len(roster.names), dtype=bool)
    if agreements.pool.pricing.undeclared == "never_deferred":
        for card in cards:
            start, end = seconds_of(card.record.cycle.start), seconds_of(card.record.cycle.end)
            if now.timestamp() - card.made_at >= (end - start) / 2:
                passed_over |= card.record.card.predicted(roster.loss_per_hour).deadline_hours > 0
    withdrawals = agreements.declarations.withdrawals(seconds_of(cards[0].record.cycle.start))
    fickle = np.array([withdrawals.get(name, 0) > _MOST_WITHDRAWALS for name in roster.names])
    return np.asarray(
        (passed_over & np.isnan(roster.declared_hours)) | (fickle & ~np.isnan(roster.declared_hours))
    )


def _listed(items: Sequence[str], separator: str) -> str:
    more = f" and {len(items) - _NAMES_SHOWN:,} more" if len(items) > _NAMES_SHOWN else ""
    return separator.join(items[:_NAMES_SHOWN]) + more


def _instead_of(loss: float) -> str:
    return f"not {loss:.4g}" if math.isfinite(loss) else "though configured as not flexible"
