"""All that the books take from one slot: its readings, its decisions, and the terms and settings in force."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cache, lru_cache

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.offer import Terms
from upmrd.model.roster import Roster
from upmrd.model.slots import Slots
from upmrd.model.tenant import Pricing
from upmrd.model.times import instant_of, unix
from upmrd.records.cards import Offer
from upmrd.records.decision import Decision, PoolDecision
from upmrd.records.fallback import run_everything
from upmrd.state.agreements import posted, with_declarations
from upmrd.state.settings import BookedPool, BookedSettings, Kind, SettingsLog
from upmrd.store.journal import BookedRun
from upmrd.store.packing import unpack
from upmrd.store.store import Store

Tables = dict[Kind, Floats]
"""Readings, a row for each slot. A pool's "forecast" stands in for its "load" wherever that is NaN."""


@dataclass(frozen=True, eq=False)
class BookedTerms(Terms):
    """`reprices` says that a tenant who shortens a `declared` deadline is paid the shorter one all cycle."""

    declared: Mask
    requests_per_unit: float
    reprices: bool

    @classmethod
    def under(cls, offer: Offer, roster: Roster, pricing: Pricing, slot_hours: float) -> "BookedTerms":
        terms, declared = roster.terms(offer.card, pricing, slot_hours), ~np.isnan(roster.declared_hours)
        figures = terms.deadline_hours, terms.reward_per_unit, declared, offer.requests_per_unit
        return cls(*figures, offer.card.reprices, when_held=terms.when_held)


def terms_in(store: Store, settings: BookedSettings, slot: Slots) -> dict[str, BookedTerms]:
    terms = {}
    for name, pool in settings.pools.items():
        roster = with_declarations(pool.roster, store.pool(name).declarations.latest(slot.start.timestamp()))
        offer = posted(store, name, pool.pricing, slot)
        terms[name] = BookedTerms.under(offer, roster, pool.pricing, slot.hours)
    return terms


@lru_cache(maxsize=2)
def _stored_terms(stored: bytes) -> dict[str, BookedTerms]:
    terms: dict[str, BookedTerms] = unpack(stored, [BookedTerms])
    return terms


@dataclass(frozen=True, eq=False)
class JobReadings:
    """By tenant, as in `work/jobs/readings.py`. No reading is 0."""

    unheld: Floats
    reward: Floats
    waited: Floats
    longest_wait: Floats
    late: Floats
    paused: Floats
    credit: Floats


@dataclass(frozen=True, eq=False)
class Readings:
    """A pool's requests, by tenant. `arrived` is forecast where `unmeasured`. No reading is NaN.

    A job's length is unknown when it comes, so its work counts as arriving as it runs.
    `withdrawn` work was counted as arriving in an earlier slot, and has left the backlog without running.
    """

    arrived: Floats
    unmeasured: Mask
    served: Floats
    held: Floats
    waiting: Floats
    jobs: JobReadings | None
    withdrawn: Floats | float = 0.0

    @classmethod
    def of(cls, tables: Tables, row: int, pool: str, settings: BookedPool) -> "Readings":
        def values(name: str) -> Floats:
            table = tables.get(Kind(pool, name))
            return np.full(len(roster.columns), np.nan) if table is None else table[row]

        roster = settings.roster
        load, jobs = values("load"), None
        if settings.has_jobs:
            load = values("served")
            jobs = JobReadings(
                *(roster.by_tenant(np.nan_to_num(values(one.name))) for one in fields(JobReadings))
            )
        unmeasured = np.isnan(load)
        if unmeasured.any():
            load = np.where(unmeasured, np.nan_to_num(values("forecast")), load)
        arrived, served, held, waiting = roster.by_tenant(
            np.array([load, *map(values, ("served", "held", "backlog"))])
        )
        return cls(arrived, unmeasured[roster.column_of], served, held, waiting, jobs)

    def with_arrivals(self, queued: Floats) -> "Readings":
        """For a load that is the work that ran, when that much was `queued` before the slot.

        A backlog with no reading is taken to have run first. Its next reading then makes up the difference,
        and no work is counted twice.
        """
        ran = np.where(self.unmeasured, np.nan, self.arrived)
        left = np.where(np.isnan(self.waiting), np.maximum(queued - ran, 0), self.waiting)
        came = np.where(self.unmeasured, self.arrived, ran + left - queued)
        served = np.where(np.isnan(self.served), ran, self.served)
        return replace(self, arrived=np.maximum(came, 0), served=served, withdrawn=np.maximum(-came, 0))


@dataclass(frozen=True)
class Meters:
    """The whole site's readings, each named as its source is. No reading is NaN. All but `carbon` are kWh."""

    power: float
    other_load: float
    battery: float
    solar: float
    carbon: float


@dataclass(frozen=True, eq=False)
class PoolFacts:
    """Each of the `decisions` comes with the share of the slot for which it stood, the longest first."""

    cycle: Slots
    closes: bool
    settings: BookedPool
    terms: BookedTerms
    decisions: list[tuple[float, PoolDecision]]
    readings: Readings

    @property
    def decision(self) -> PoolDecision:
        return self.decisions[0][1]

    def capacity(self, machines_before: float, room_kw: float) -> float:
        """The most requests that the fleet could take within that power."""
        fleet, hours = self.settings.fleet, self.cycle.hours
        busy = fleet.busy_within(room_kw * hours, self.decision.machines, machines_before, hours)
        return busy * fleet.requests_per_machine_hour * hours


@dataclass(frozen=True, eq=False)
class SlotFacts:
    """`decision` is the one that stood longest, if upmrd was running."""

    cycle: Slots
    settings_id: int
    settings: BookedSettings
    decision: Decision
    battery_order_kwh: float
    meters: Meters
    pools: dict[str, PoolFacts]


def slot_facts(
    store: Store,
    cycle: Slots,
    slot: Slots,
    settings: tuple[int, BookedSettings],
    terms: dict[str, BookedTerms],
    tables: Tables,
    row: int,
) -> SlotFacts:
    number, then = settings

    @cache
    def unattended() -> Decision:
        fleets = {name: one.fleet for name, one in then.pools.items()}
        return run_everything(fleets, then.connection, slot, "upmrd was not running")

    published = store.slots.decisions_in(unix(slot.start))
    stood = sorted(published, key=lambda pair: -pair[0]) or [(1.0, unattended())]
    pools = {}
    for name, pool in then.pools.items():
        decisions = [(share, one.by_pool.get(name) or unattended().by_pool[name]) for share, one in stood]
        readings = Readings.of(tables, row, name, pool)
        pools[name] = PoolFacts(cycle, then.closes, pool, terms[name], decisions, readings)
    read = (tables.get(Kind(None, one.name)) for one in fields(Meters))
    meters = Meters(*(math.nan if table is None else float(table[row, 0]) for table in read))
    battery_kwh = sum(share * one.battery_kwh for share, one in stood)
    return SlotFacts(cycle, number, then, stood[0][1], battery_kwh, meters, pools)


def slots_of(run: BookedRun, timezone: str) -> Slots:
    count = (run.stop - run.start) // run.slot_seconds
    return Slots(instant_of(run.start), count, run.slot_seconds // 60, timezone)


def booked_facts(store: Store, log: SettingsLog, cycle: Slots, start: int) -> Iterator[SlotFacts]:
    """Of the cycle's booked slots from `start` on."""
    for run in store.journal.booked_runs(start, unix(cycle.end)):
        settings, slots = log[run.settings_id], slots_of(run, cycle.timezone)
        kinds = [*settings.sources, *(Kind(pool, "forecast") for pool in settings.pools)]
        tables = {kind: store.journal.readings(kind.stored, slots, settings.width(kind)) for kind in kinds}
        for row in range(slots.count):
            slot = slots.span(row, row + 1)
            terms = _stored_terms(store.journal.terms(unix(slot.start)))
            yield slot_facts(store, cycle, slot, (run.settings_id, settings), terms, tables, row)
