"""The settings that the books depend on, each kept from when it was made so that none rewrites the past."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from upmrd.model.roster import Roster
from upmrd.model.site import NO_BATTERY, Battery, Connection, Fleet, in_pool
from upmrd.model.slots import Slots
from upmrd.model.tenant import Pricing, Tenant
from upmrd.model.times import unix
from upmrd.records.base import Record
from upmrd.store.store import Store

_MOST_CACHED = 32


class BookedPool(Record):
    """`sources` has the fingerprint of the load and of each other reading of its work."""

    fleet: Fleet
    pricing: Pricing
    tenants: tuple[Tenant, ...]
    sources: dict[str, str]
    load_is_served: bool = False

    @property
    def has_jobs(self) -> bool:
        return "unheld" in self.sources

    @cached_property
    def roster(self) -> Roster:
        return Roster.of(self.tenants, self.pricing.requests_per_unit)


@dataclass(frozen=True)
class Kind:
    """One of a pool's readings, or with no `pool` one of the site's `meters`."""

    pool: str | None
    name: str

    @property
    def stored(self) -> str:
        return self.name if self.pool is None else in_pool(self.pool, self.name)


class BookedSettings(Record):
    """`meters` has the fingerprint of each reading of the whole site."""

    connection: Connection
    installed_battery: Battery | None
    closes: bool
    currency: str
    pools: dict[str, BookedPool]
    meters: dict[str, str]
    peak_so_far_kw: float | dict[str, float]

    @property
    def battery(self) -> Battery:
        return self.installed_battery or NO_BATTERY

    @cached_property
    def sources(self) -> dict[Kind, str]:
        """The fingerprint of every reading."""
        of_work = {
            Kind(pool, name): one for pool, own in self.pools.items() for name, one in own.sources.items()
        }
        return of_work | {Kind(None, name): one for name, one in self.meters.items()}

    def width(self, kind: Kind) -> int:
        """How many values a source has for each slot."""
        return 1 if kind.pool is None else len(self.pools[kind.pool].roster.columns)


class SettingsLog:
    def __init__(self, configured: BookedSettings, store: Store) -> None:
        self._journal = store.journal
        self.configured = configured
        self._document = self.configured.model_dump_json()
        self._parsed = lru_cache(_MOST_CACHED)(self._parse)
        self._configured_id: int | None = None

    def __getitem__(self, number: int) -> BookedSettings:
        return self._parsed(number)

    def are_new(self, now: float) -> bool:
        """Whether the configuration differs from what is in force."""
        if (number := self._id_at(now)) is None:
            return True
        if number != self._configured_id and self._journal.settings(number) == self._document:
            self._configured_id = number
        return number != self._configured_id

    def record(self, now: float) -> None:
        self._journal.add_settings(self._document, now)

    def in_force(self, slots: Slots) -> tuple[int, Slots]:
        """The id of the first slot's settings, and as many of the slots as have them.

        A change counts from the first slot to start at or after it.
        """
        log, start = self._journal.settings_log(), unix(slots.start)
        number = self._id_at(start) or log[0][0]
        changes = [since for later, since in log if later > number and since > start]
        count = -((start - min(changes)) // (slots.minutes * 60)) if changes else slots.count
        return number, slots.span(0, min(int(count), slots.count))

    def peaks_so_far_kw(self, cycle: Slots) -> list[float | dict[str, float]]:
        """Each `control.peak_so_far_kw` that was set before the cycle ended, oldest first."""
        made = [self[number] for number, since in self._journal.settings_log() if since < unix(cycle.end)]
        return [one.peak_so_far_kw for one in made if one.peak_so_far_kw]

    def _parse(self, number: int) -> BookedSettings:
        return BookedSettings.model_validate_json(self._journal.settings(number))

    def _id_at(self, instant: float) -> int | None:
        return max(
            (number for number, since in self._journal.settings_log() if since <= instant), default=None
        )
