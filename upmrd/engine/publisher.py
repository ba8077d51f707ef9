"""Where decisions go. The daemon tells the site and its page; a backtest only tells its own books."""

from contextlib import suppress
from datetime import datetime
from typing import Protocol

import numpy as np

from upmrd.control.fallback import publish_decision
from upmrd.control.outlook import outlook_rows
from upmrd.control.peak_watch import PeakWatch
from upmrd.engine.controller import Decided
from upmrd.model.errors import UpmrdError
from upmrd.optimise.warm_start import WarmStart
from upmrd.records.decision import TenantLimit
from upmrd.records.limit_watch import GivenLimit
from upmrd.sources.feeds import Feeds
from upmrd.sources.history import LoadHistory
from upmrd.state.agreements import Agreements
from upmrd.state.site_state import SiteState
from upmrd.store.store import Store
from upmrd.tariffs.coincident.watch import likely_peaks, warn_of_idle_alerts
from upmrd.work.requests.limits import by_tenant, tenant_limits


class Outlet(Protocol):
    def warm_start(self) -> WarmStart | None:
        """That of the last decision taken."""

    def take(self, decided: Decided, state: SiteState, recent: LoadHistory, now: datetime) -> None: ...

    def watch_grid(self, now: datetime) -> None:
        """Apart from the decision, as the operator needs it most when there is only a fallback."""


class DaemonOutlet:
    """Adds tenants' limits, the outlook and the peaks ahead, and stores all that a restart needs."""

    def __init__(self, feeds: Feeds, agreements: Agreements) -> None:
        self._feeds, self._agreements, self._store = feeds, agreements, agreements.store
        self._peak_watch = PeakWatch(agreements.store, feeds.settings.site)

    def warm_start(self) -> WarmStart | None:
        return WarmStart.from_text(text) if (text := self._store.notes.warm_start()) else None

    def take(self, decided: Decided, state: SiteState, recent: LoadHistory, now: datetime) -> None:
        limits, given = self._limits(decided, state, recent)
        decision, blind = decided.decision.model_copy(update={"tenants": limits}), decided.blind_spots
        outlook = outlook_rows(decided.inputs, decided.trajectory)
        peaks = self._peak_watch.ahead(state, decided.inputs.tariffs[0], outlook)
        exporters = self._feeds.sources.labels("exporter")
        with self._store.transaction():
            publish_decision(self._store, exporters, decision, now, outlook, peaks, decided.guide)
            self._store.notes.save_warm_start(decided.warm_start.to_text())
            self._store.notes.save_limit_watch(blind.watching(decision.bounds[0], given))
            self._store.notes.save_blind_spots(blind.problems)

    def watch_grid(self, now: datetime) -> None:
        with suppress(UpmrdError):  # The engine's tasks report a source that fails.
            self._store.notes.save_likely_peaks(likely_peaks(self._feeds, self._agreements, now))
            warn_of_idle_alerts(self._feeds, self._agreements, now)

    def _limits(
        self, decided: Decided, state: SiteState, recent: LoadHistory
    ) -> tuple[dict[str, TenantLimit], dict[str, GivenLimit]]:
        """As the site is told them, and as they are later weighed against the load."""
        inputs, decision = decided.inputs, decided.decision
        if inputs.jobs:
            return inputs.jobs.limits(), {}
        roster, waits = self._feeds.roster, inputs.deadline_slots
        site, slot = inputs.problem.site, inputs.problem.slot
        expected = by_tenant(roster, recent, inputs.scenarios.expected[0], waits)
        least = np.array(list(map(decided.blind_spots.least_machines, roster.names)))
        limits = tenant_limits(decision, state, roster.names, waits, expected, least, site, slot)
        per_machine = site.requests_per_machine_hour * slot.hours
        given = {
            name: GivenLimit(limits[name].machines * per_machine if can_wait else None, forecast)
            for name, can_wait, forecast in zip(roster.names, waits, expected.tolist(), strict=True)
            if name in limits and (limits[name].machines < site.machines or not can_wait)
        }
        return limits, given


class BacktestOutlet:
    """A backtest is never restarted, and has no exporter or page to tell."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._warm_start: WarmStart | None = None

    def warm_start(self) -> WarmStart | None:
        return self._warm_start

    def take(self, decided: Decided, state: SiteState, recent: LoadHistory, now: datetime) -> None:
        self._store.slots.save_decision(decided.decision, now.timestamp())
        self._store.notes.save_hold_guide(decided.guide)
        self._warm_start = decided.warm_start

    def watch_grid(self, now: datetime) -> None:
        pass
