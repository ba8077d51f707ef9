"""The grid's likely peaks today and tomorrow, for the page and the metrics."""

from datetime import datetime

import numpy as np

from upmrd.model.coincident import day_of
from upmrd.model.times import instant_of, local_time, unix
from upmrd.records.peaks import LikelyPeak
from upmrd.state.agreements import Agreements
from upmrd.tariffs.feed import TariffFeed

# The range shown leaves out slots with under this share of the likeliest one's chance.
_LEAST_SHARE = 0.1


def watch_grid(feed: TariffFeed, agreements: Agreements, now: datetime) -> None:
    agreements.store.notes.likely_peaks.save(_likely_peaks(feed, agreements, now))
    for alert in agreements.store.alerts.ending_after(unix(now)):
        start = max(instant_of(alert.start), now)
        if not feed.coincident(agreements.cycle_at(start), now).may_peak_on(
            day_of(start, agreements.timezone)
        ):
            feed.sources.warn(
                f"peak alert {alert.id}, from {local_time(alert.start, agreements.timezone)}, does nothing, "
                "as the tariff has no coincident charge in season then that counts that day; add one, or "
                "cancel the alert"
            )


def _likely_peaks(feed: TariffFeed, agreements: Agreements, now: datetime) -> list[LikelyPeak]:
    """One for each coincident charge and each of the two days, where there is any chance."""
    cycle, today, found = agreements.cycle_at(now), day_of(now, agreements.timezone), []
    while day_of(cycle.start, cycle.timezone) <= today + 1:
        for charge in feed.coincident(cycle, now).likely():
            shares = charge.for_control().shares * (np.arange(cycle.count) >= cycle.index(now))
            for day in (today, today + 1):
                if (of_day := shares * (cycle.local_days == day)).any():
                    first, last = np.flatnonzero(of_day >= _LEAST_SHARE * of_day.max())[[0, -1]]
                    peak = LikelyPeak(
                        charge=charge.name,
                        start=cycle.label(first),
                        end=cycle.label(last + 1),
                        chance=round(min(float(of_day.sum()), 1.0), 4),
                        cost_per_kw=charge.per_peak_kw,
                    )
                    found.append(peak)
        cycle = agreements.cycle_at(cycle.end)
    return found
