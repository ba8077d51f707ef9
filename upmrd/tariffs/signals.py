"""Bringing the stored caps and paid events into line with what a source of signals now lists."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from upmrd.config.settings import Settings, SignalEntry
from upmrd.model.signals import LONGEST_EVENT, GridEvent, Signal, SignalBounds
from upmrd.model.times import unix
from upmrd.plugin_host.sources import Sources
from upmrd.records.demand_response import RefusedEvent
from upmrd.store.entries import CalledEvent, PowerCap, RangeTable, StoredCap, StoredEvent
from upmrd.store.store import Store
from upmrd.tariffs.entries import FURTHEST_START, MAX_PENDING

# The server's clock may be this far ahead, and drop an event that it takes to have ended.
_SKEW_SECONDS = 60
_PART_SECONDS = int(LONGEST_EVENT.total_seconds())

Entry = PowerCap | CalledEvent


def signal_sources(settings: Settings, sources: Sources) -> dict[str, SignalEntry]:
    """By label. A `[[tariff]]` part gives only paid events, which are its own contract's."""
    of_tariffs = {
        label: SignalEntry(source=label, min_cap_kw=1e12, max_hours=0, tariff=label)
        for label in sources.signal_labels("tariff")
    }
    return of_tariffs | dict(zip(sources.labels("signals"), settings.signals, strict=False))


def receive(store: Store, settings: Settings, sources: Sources, label: str, now: datetime) -> None:
    """What is stored stands while the source fails. The source hears back once its events are safe."""
    entry = signal_sources(settings, sources)[label]
    bounds = SignalBounds(entry.min_cap_kw, entry.max_hours)
    events = announced(sources.grid_events(label, now, bounds), now)
    refused = {one.id: reason for one in events if (reason := one.fault or bounds.fault(one.signals))}
    wanted = {
        (event.id, part)
        for event in events
        if event.id not in refused
        for signal in event.signals
        for part in _parts(signal, entry.tariff, now)
    }
    if sum(one.stop > unix(now) for _, one in wanted) > MAX_PENDING:
        reason = f"the source lists more than {MAX_PENDING:,} ranges of time, which is the limit"
        refused, wanted = dict.fromkeys((one.id for one in events), reason), set()
    note = store.notes.refused_events(label)
    shown = [RefusedEvent(source=label, id=key, reason=reason) for key, reason in refused.items()]
    with store.transaction():
        caps = {one for one in wanted if isinstance(one[1], PowerCap)}
        declined = _follow(store.events, label, caps, now) | _follow(
            store.paid_events, label, wanted - caps, now
        )
        if shown != note.read():
            note.save(shown)
    sources.answer_events(label, frozenset(declined | refused.keys()), now)


def _follow(
    table: RangeTable[StoredCap] | RangeTable[StoredEvent],
    label: str,
    wanted: set[tuple[str, Entry]],
    at: datetime,
) -> set[str]:
    """The ids of the events that the operator has cancelled. They stay cancelled."""
    now, declined, gone = unix(at), set(), []
    new = {(key, replace(one, stop=0)): one for key, one in sorted(wanted, key=lambda pair: pair[1].stop)}
    for key, stored in table.from_source(label, min([now, *(one.start for one in new.values())])):
        if (same := new.pop((key, replace(stored.entry, stop=0)), None)) is None:
            gone.append((key, stored))
        elif stored.cancelled_at is not None:
            declined.add(key)
        elif same.stop != stored.stop:
            table.end(stored.id, same.stop)
    for key, stored in gone:
        in_its_place = [
            name
            for name, one in new.items()
            if name[0] == key and one.start < stored.stop and stored.start < one.stop
        ]
        if stored.cancelled_at is not None:
            declined.update(name[0] for name in in_its_place)
            new = {name: one for name, one in new.items() if name not in in_its_place}
        elif stored.start >= now or (in_its_place and isinstance(stored, CalledEvent)):
            table.withdraw(stored.id, at.timestamp())
        elif stored.stop > now + _SKEW_SECONDS:
            table.end(stored.id, now)
    for (key, _), one in sorted(new.items(), key=lambda pair: (pair[1].start, pair[0][0])):
        # A paid event that is over is still settled, and its day sets no baseline.
        if one.stop > now or isinstance(one, CalledEvent):
            table.add(one, at.timestamp(), label, key)
    return declined


def announced(events: Sequence[GridEvent], now: datetime) -> list[GridEvent]:
    return [one for one in events if one.announced is None or one.announced <= now]


def listed_events(sources: Sources, now: datetime) -> list[CalledEvent]:
    """Those that the tariff's own parts give, for a command that has no store."""
    return [
        part
        for label in sources.signal_labels("tariff")
        for event in announced(sources.grid_events(label, now), now)
        for signal in event.signals
        for part in _parts(signal, label, now)
        if isinstance(part, CalledEvent)
    ]


def _parts(signal: Signal, tariff: str, now: datetime) -> Iterator[Entry]:
    """A long cap is entered a week at a time, and a distant signal nearer the time."""
    start, stop = unix(signal.start), unix(signal.end) if signal.end else 2**62
    if signal.cap_kw is None:
        yield from [CalledEvent(start, stop, tariff)] * (signal.start <= now + FURTHEST_START)
        return
    start += max(unix(now) - start, 0) // _PART_SECONDS * _PART_SECONDS
    for first in range(start, min(stop, unix(now + FURTHEST_START)), _PART_SECONDS):
        yield PowerCap(first, min(first + _PART_SECONDS, stop), signal.cap_kw)
