"""All that the books take from one slot: its readings, its decisions, and the terms and settings in force."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.offer import Terms
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix
from upmrd.records.decision import Decision
from upmrd.state.agreements import Agreements, with_declarations
from upmrd.state.settings import BookedSettings, SettingsLog
from upmrd.store.journal import BookedRun
from upmrd.store.packing import pack, unpack
from upmrd.store.store import Store

Tables = dict[str, Floats]
"""Readings by source, a row for each slot. "forecast" stands in for "load" wherever that is NaN."""


@dataclass(frozen=True, eq=False)
class BookedTerms(Terms):
    """`reprices` says that a tenant who shortens a `declared` deadline is paid the shorter one all cycle."""

    declared: Mask
    requests_per_unit: float
    reprices: bool

    @classmethod
    def of(cls, agreements: Agreements, settings: BookedSettings, slot: Slots) -> "BookedTerms":
        latest = agreements.store.declarations.latest(slot.start.timestamp())
        roster, offer = with_declarations(settings.roster, latest), agreements.posted(slot, settings.pricing)
        terms = roster.terms(offer.card, settings.pricing, slot.hours)
        declared = ~np.isnan(roster.declared_hours)
        return cls(
            terms.deadline_hours,
            terms.reward_per_unit,
            declared,
            offer.requests_per_unit,
            offer.card.reprices,
            when_held=terms.when_held,
        )

    def to_bytes(self) -> bytes:
        return pack(self)

    @staticmethod
    @lru_cache(maxsize=2)
    def from_bytes(stored: bytes) -> "BookedTerms":
        terms: BookedTerms = unpack(stored, [BookedTerms])
        return terms


@dataclass(frozen=True, eq=False)
class JobReadings:
    """By tenant, as in `work/jobs/readings.py`. No reading is 0."""

    unheld: Floats
    reward: Floats
    waited: Floats
    longest_wait: Floats
    late: Floats


@dataclass(frozen=True, eq=False)
class Readings:
    """Requests are by tenant, and `arrived` is forecast where `unmeasured`. No reading is NaN.

    A job's length is unknown when it comes, so its work counts as arriving as it runs.
    `withdrawn` work was counted as arriving in an earlier slot, and has left the backlog without running.
    """

    arrived: Floats
    unmeasured: Mask
    served: Floats
    held: Floats
    waiting: Floats
    grid_kwh: float
    other_kwh: float
    battery_level_kwh: float
    jobs: JobReadings | None
    withdrawn: Floats | float = 0.0

    @classmethod
    def of(cls, tables: Tables, row: int, settings: BookedSettings) -> "Readings":
        def values(name: str) -> Floats:
            return tables[name][row] if name in tables else np.full(settings.width(name), np.nan)

        roster, load, jobs = settings.roster, values("load"), None
        if settings.has_jobs:
            load = values("served")
            jobs = JobReadings(
                *(roster.by_tenant(np.nan_to_num(values(one.name))) for one in fields(JobReadings))
            )
        unmeasured = np.isnan(load)
        if unmeasured.any():
            load = np.where(unmeasured, np.nan_to_num(tables["forecast"][row]), load)
        arrived, served, held, waiting = roster.by_tenant(
            np.array([load, *map(values, ("served", "held", "backlog"))])
        )
        return cls(
            arrived,
            unmeasured[roster.column_of],
            served,
            held,
            waiting,
            float(values("power")[0]),
            float(values("other_load")[0]),
            float(values("battery")[0]),
            jobs,
        )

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


@dataclass(frozen=True, eq=False)
class SlotFacts:
    """Each of the `decisions` comes with the share of the slot for which it stood."""

    cycle: Slots
    settings_id: int
    settings: BookedSettings
    terms: BookedTerms
    decisions: list[tuple[float, Decision]]
    readings: Readings

    @property
    def decision(self) -> Decision:
        """The one that stood longest."""
        return max(self.decisions, key=lambda pair: pair[0])[1]

    @property
    def battery_order_kwh(self) -> float:
        return sum(share * one.battery_kwh for share, one in self.decisions)

    def capacity(self, machines_before: float, other_kw: float) -> float:
        """The most requests that the fleet and the grid connection could take."""
        site, hours = self.settings.site, self.cycle.hours
        busy = site.busy_within(
            (site.most_kw - other_kw) * hours, self.decision.machines, machines_before, hours
        )
        return busy * site.requests_per_machine_hour * hours


def decisions_in(store: Store, settings: BookedSettings, slot: Slots) -> list[tuple[float, Decision]]:
    stood = store.slots.decisions_in(unix(slot.start))
    return stood or [(1.0, Decision.fallback(settings.site, slot, "upmrd was not running", 0))]


def slots_of(run: BookedRun, timezone: str) -> Slots:
    count = (run.stop - run.start) // run.slot_seconds
    return Slots(instant_of(run.start), count, run.slot_seconds // 60, timezone)


def booked_facts(store: Store, log: SettingsLog, cycle: Slots, start: int) -> Iterator[SlotFacts]:
    """Of the cycle's booked slots from `start` on."""
    for run in store.journal.booked_runs(start, unix(cycle.end)):
        settings, slots = log[run.settings_id], slots_of(run, cycle.timezone)
        tables = {
            name: store.journal.readings(name, slots, settings.width(name)) for name in settings.sources
        }
        tables["forecast"] = store.journal.readings("forecast", slots, settings.width("load"))
        for row in range(slots.count):
            slot = slots.span(row, row + 1)
            terms = BookedTerms.from_bytes(store.journal.terms(unix(slot.start)))
            decisions, readings = decisions_in(store, settings, slot), Readings.of(tables, row, settings)
            yield SlotFacts(cycle, run.settings_id, settings, terms, decisions, readings)
