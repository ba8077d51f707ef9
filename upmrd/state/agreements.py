"""Which cycle, card, declarations and power caps are in force at a moment, according to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from upmrd.config.settings import Pool, Settings
from upmrd.model.arrays import Floats
from upmrd.model.offer import NO_OFFER, PAY_WHEN_HELD, RateCard, Terms
from upmrd.model.roster import Roster
from upmrd.model.site import Fleet
from upmrd.model.slots import Slots
from upmrd.model.tenant import Pricing
from upmrd.model.times import instant_of, unix
from upmrd.records.cards import Offer, StoredCard
from upmrd.store.cycles import Dated
from upmrd.store.declarations import Declaration
from upmrd.store.entries import PowerCap
from upmrd.store.store import Store


def caps_by_slot(slots: Slots, caps: Sequence[PowerCap]) -> Floats:
    """The lowest cap that touches each slot, or infinity."""
    cap_kw = np.full(slots.count, np.inf)
    for cap in caps:
        first, last = slots.index(instant_of(cap.start)), slots.index(instant_of(cap.stop - 1))
        touched = slice(max(first, 0), max(last + 1, 0))
        cap_kw[touched] = np.minimum(cap_kw[touched], cap.cap_kw)
    return cap_kw


def with_declarations(roster: Roster, latest: Mapping[str, Declaration]) -> Roster:
    hours = [latest[name].deadline_hours if name in latest else None for name in roster.names]
    pauses = [latest[name].pause if name in latest else None for name in roster.names]
    return replace(
        roster, declared_hours=np.array(hours, dtype=float), declared_pause=np.array(pauses, dtype=float)
    )


@dataclass(frozen=True, eq=False)
class InForce:
    """The cycle and any alert in the first of some slots, and the power cap in each."""

    cycle: Slots
    cap_kw: Floats
    peak_alert: bool
    entries_mark: tuple[int, ...]
    """The store's, from before the caps and the alerts were read."""
    battery_is_idle: bool = False
    """By the cycle's plan, unless there is more to use it for than peaks."""


@dataclass(frozen=True, eq=False)
class Agreed:
    """With one pool's tenants, for one slot."""

    terms: Terms
    reward_per_machine_hour: Floats
    pays_when_held: bool
    """By the slot's card, or while there is none by the configuration."""
    pause_credit: Floats
    """For a machine-hour, and NaN for a tenant that has not agreed."""
    for_caps_only: bool = False

    @classmethod
    def of(
        cls, roster: Roster, fleet: Fleet, pricing: Pricing, card: RateCard, slot_hours: float
    ) -> "Agreed":
        """The card is in the unit of the `pricing`."""
        terms = roster.terms(card, pricing, slot_hours)
        units = fleet.requests_per_machine_hour / pricing.requests_per_unit
        credit = np.where(roster.agree_to_pauses(card, terms), card.pause_credit or 0.0, np.nan)
        return cls(terms, terms.reward_per_unit * units, card.when_held, credit)


class PoolAgreements:
    def __init__(self, pool: Pool, store: Store) -> None:
        self.pool, self.declarations, self._store = pool, store.pool(pool.name).declarations, store

    def agreed(self, slot: Slots) -> Agreed:
        """A declaration counts from the first slot to start at or after it."""
        pool, stored = self.pool, self._store.cycles.card_at(unix(slot.start))
        offer = posted(self._store, pool.name, pool.pricing, slot)
        pricing = pool.pricing.in_units_of(offer.requests_per_unit)
        agreed = Agreed.of(self.roster_at(slot.start), pool.fleet, pricing, offer.card, slot.hours)
        policies = [one.policy for one in stored.record.by_pool.values()] if stored else [pool.pricing.policy]
        is_standby = bool(stored and pool.name in stored.record.standby_pools)
        return replace(agreed, pays_when_held=PAY_WHEN_HELD in policies, for_caps_only=is_standby)

    def roster_at(self, instant: datetime, unrecorded: Sequence[Declaration] = ()) -> Roster:
        """The roster with the declarations made by then."""
        latest = self.declarations.latest(instant.timestamp())
        return with_declarations(self.pool.roster, latest | {one.tenant: one for one in unrecorded})

    def configured_declarations(self, now: datetime) -> list[Declaration]:
        """Those in the configuration that have changed since they were last recorded."""
        recorded = {
            name: one.deadline_hours for name, one in self.declarations.latest(by="configuration").items()
        }
        changed = [one for one in self.pool.tenants if one.deadline_hours != recorded.get(one.name)]
        # The configuration has no word on pauses, so what the tenant last said of them stands.
        said = {name: one.pause for name, one in self.declarations.latest().items()} if changed else {}
        return [
            Declaration(one.name, one.deadline_hours, now.timestamp(), "configuration", said.get(one.name))
            for one in changed
        ]


def posted(store: Store, pool: str, pricing: Pricing, slot: Slots) -> Offer:
    """The card for work that arrives in a slot: none, if it was not published by the slot's end."""
    stored = store.cycles.card_at(unix(slot.start))
    own = stored.record.by_pool.get(pool) if stored and stored.made_at < unix(slot.at(1)) else None
    return own or Offer.of(NO_OFFER, slot.hours, pricing)


class Agreements:
    """Needs no plugin, so the API can use it too."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings, self.store = settings, store
        self.pools = {one.name: PoolAgreements(one, store) for one in settings.pools}
        self.timezone = settings.cycle.timezone
        self._begun: Slots | None = None

    def cycle_at(self, instant: datetime) -> Slots:
        """A cycle that has a card or has begun keeps its bounds and slots. A new calendar starts after it."""
        if (known := self._begun) and known.start <= instant < known.end:
            return known
        cycles, calendar, seconds = self.store.cycles, self.settings.cycle, instant.timestamp()
        last = begun.as_slots() if (begun := cycles.last_begun(seconds)) else None
        if last and instant < last.end:
            self._begun = last
            return last
        cycle = calendar.cycle_at(instant)
        start, end = cycle.start, cycle.end
        if last:
            # What is left of a cycle joins the next if it is short, as it would bear a whole demand charge.
            first = calendar.cycle_at(last.end)
            is_short = first.end - last.end < (first.end - first.start) / 2
            if instant < (first_end := calendar.after(first).end if is_short else first.end):
                start, end = last.end, first_end
        if after := cycles.card_after(seconds):
            end = min(end, after.record.cycle.as_slots().start)
        return replace(cycle, start=start, count=-((start - end) // cycle.step))

    def slot_at(self, instant: datetime) -> Slots:
        return self.cycle_at(instant).slot_at(instant)

    def in_force(self, slots: Slots) -> InForce:
        mark, slot = self.store.entries_mark(), slots.span(0, 1)
        card = self.store.cycles.card_at(unix(slot.start))
        is_idle = bool(card and card.record.battery_is_idle)
        return InForce(
            self.cycle_at(slot.start), self.cap_kw(slots), self.has_peak_alert(slot), mark, is_idle
        )

    def require_open(self, what: str) -> None:
        """Raises ConflictError if people may not enter that."""

    def published_cards(self, now: datetime) -> tuple[Dated[StoredCard] | None, Dated[StoredCard] | None]:
        """The current one and the next."""
        return self.store.cycles.card_at(unix(now)), self.store.cycles.card_after(unix(now))

    def record_configured(self, now: datetime) -> None:
        for pool in self.pools.values():
            pool.declarations.add(*pool.configured_declarations(now))

    def cap_kw(self, slots: Slots, *further: PowerCap) -> Floats:
        return caps_by_slot(slots, [*self.store.events.ending_after(unix(slots.start)), *further])

    def has_peak_alert(self, slot: Slots) -> bool:
        return any(one.start < unix(slot.end) for one in self.store.alerts.ending_after(unix(slot.start)))
