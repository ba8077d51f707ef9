"""An aggregator's own sums for whole-hour events in UTC. They share no code with upmrd."""

import heapq

import numpy as np
import pandas as pd

HOUR = pd.Timedelta(hours=1)


def contract(**options):
    return {
        "source": "demand_response",
        "baseline": "10_of_10",
        "per_kwh": 1.0,
        "per_kw_month": 18.0,
    } | options


def write_events(folder, events, notice_hours):
    """`events` are starts and ends."""
    rows = [(start - notice_hours * HOUR, start, end) for start, end in events]
    pd.DataFrame(rows, columns=["announced", "start", "end"]).to_csv(folder / "events.csv", index=False)


def cut_kw(hourly_kw, start, end, events):
    """Under ten of ten with a ratio, where enough days had no event."""
    start, is_weekend, taken = pd.Timestamp(start), start.weekday() >= 5, {one.date() for one, _ in events}
    days = [start - pd.Timedelta(days=back) for back in range(1, 46)]
    days = [one for one in days if (one.weekday() >= 5) == is_weekend and one.date() not in taken]
    days = [one for one in days if one - 4 * HOUR >= hourly_kw.index[0]][: 4 if is_weekend else 10]

    def mean(firsts, hours):
        return np.mean([hourly_kw[first + offset * HOUR] for first in firsts for offset in hours])

    during = range((end - start) // HOUR)
    ratio = np.clip(mean([start], (-4, -3, -2)) / mean(days, (-4, -3, -2)), 0.8, 1.2)
    return max(ratio * mean(days, during) - mean([start], during), 0)


def payments(hourly_kw, own, events, per_kwh=1.0, per_kw_cycle=18.0):
    """For each of one cycle's `own` events."""
    return [
        cut_kw(hourly_kw, start, end, events) * (per_kwh * ((end - start) / HOUR) + per_kw_cycle / len(own))
        for start, end in own
    ]


def first_come_first_served(log, machines):
    """Each job's start, by id."""
    running, free, now, starts = [], machines, 0, {}
    came = pd.to_datetime(log["submitted"], utc=True).sort_values(kind="stable")
    for job, at in zip(log.loc[came.index].itertuples(), came, strict=True):
        now = max(now, at.timestamp())
        while free < job.machines:
            end, freed = heapq.heappop(running)
            now, free = max(now, end), free + freed
        heapq.heappush(running, (now + job.run_seconds, job.machines))
        free, starts[job.Index] = free - job.machines, now
    return pd.to_datetime(pd.Series(starts), unit="s", utc=True)


def working_machines(log, out, machines, *, managed):
    """By the hour, from a backtest's jobs.csv and pauses.csv. Earlier jobs, which those lack, queue here."""
    jobs, pauses = (pd.read_csv(out / f"{name}.csv") for name in ("jobs", "pauses"))
    log, pauses = log.set_index("id"), pauses[: len(pauses) * managed]
    listed = pd.to_datetime(jobs.set_index("id")["started" if managed else "baseline_started"], utc=True)
    starts = listed.reindex(log.index).fillna(first_come_first_served(log, machines))
    zero = starts.min().ceil("h")

    def seconds(times):
        return (pd.to_datetime(times, utc=True) - zero).dt.total_seconds()

    paused, resumed = seconds(pauses["paused"]), seconds(pauses["resumed"])
    delays = (resumed - paused).groupby(pauses["id"]).sum().reindex(log.index, fill_value=0)
    times = np.concatenate([seconds(starts), seconds(starts) + log["run_seconds"] + delays, paused, resumed])
    steps = np.concatenate([log["machines"], -log["machines"], -pauses["machines"], pauses["machines"]])
    order = np.argsort(times)
    worked = np.append(0, (np.diff(times[order]) * steps[order].cumsum()[:-1]).cumsum())
    edges = np.arange(0, times.max() + 3600, 3600)
    hourly = np.diff(np.interp(edges, times[order], worked)) / 3600
    return pd.Series(hourly, zero + pd.to_timedelta(edges[:-1], "s"))


def longest_delay_hours(out):
    """Of any job, by its hold and its pauses together."""
    jobs, pauses = (pd.read_csv(out / f"{name}.csv", index_col="id") for name in ("jobs", "pauses"))
    held, paused = (
        (pd.to_datetime(table[last], utc=True) - pd.to_datetime(table[first], utc=True)) / HOUR
        for table, first, last in ((jobs, "submitted", "released"), (pauses, "paused", "resumed"))
    )
    return held.add(paused.groupby("id").sum(), fill_value=0).max()


def in_events(hourly, events):
    return sum(hourly[start : end - HOUR].sum() for start, end in events)
