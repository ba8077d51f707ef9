"""The daemon's status, for the page and the API."""

import math
from collections.abc import Sequence
from datetime import datetime

from upmrd.books.settlement import pauses_in
from upmrd.config.settings import Pool
from upmrd.model.jobs import OTHER_ACCOUNTS
from upmrd.model.times import local_time, seconds_of, unix
from upmrd.records.books import BooksSummary
from upmrd.records.entries import CapEventDetail
from upmrd.records.jobs import HeldJob, HeldJobs
from upmrd.records.peaks import LikelyPeak, PeakOutlook
from upmrd.records.status import Status
from upmrd.report.caps import cap_outcome
from upmrd.report.demand_response import refusal
from upmrd.report.parts import amount
from upmrd.report.statements import change_text
from upmrd.service.figures import figures_of
from upmrd.service.health import TASKS
from upmrd.service.runtime import Runtime
from upmrd.service.shadow import shadow_warnings
from upmrd.tariffs.caps import CapEvents

EARLIER_CYCLES = 36
_HELD_JOBS_SHOWN, _PROBLEMS_OF_A_KIND = 1000, 10


def current_status(runtime: Runtime) -> Status:
    now, store, calendar = runtime.now(), runtime.store(), runtime.settings.cycle
    caps = runtime.events()  # One for all, as it keeps the forecast that it reads.
    ready, problems = readiness(runtime, now, caps)
    books = store.cycles.books_at(now.timestamp())
    next_card = store.cycles.card_after(now.timestamp())
    return Status(
        now=local_time(now.timestamp(), calendar.timezone),
        currency=calendar.currency,
        unit_name=runtime.settings.pools[0].pricing.unit_name,
        unit_names={one.name: one.pricing.unit_name for one in runtime.settings.pools},
        shadow=runtime.settings.daemon.shadow,
        ready=ready,
        problems=problems,
        # The site's own peak passes the plan's whenever a cycle is busier than forecast.
        warnings=warnings_of(runtime) + _new_peaks(runtime, now, all_hours=True),
        sources=runtime.health.all_sources,
        decision=runtime.decision(now, limits=True),
        books=books,
        earlier=store.cycles.books_before(now.timestamp(), EARLIER_CYCLES),
        next_card=next_card.record if next_card else None,
        events=caps.lately(),
        peaks_ahead=peaks_ahead(runtime, now),
        held_jobs=runtime.held_job_count(),
        paused_jobs=runtime.paused_job_count(),
        pausable=runtime.reach(),
        likely_peaks=likely_peaks(runtime, now),
        peak_alerts=runtime.peak_alerts().listed(past=False),
        paid_events=runtime.paid_events().lately(),
        refused_events=runtime.refused_events(),
        figures=figures_of(runtime, books, caps, now),
        pause=runtime.pause(),
        declared_hours={pool.name: _declared_hours(runtime, pool, now) for pool in runtime.settings.pools},
    )


def _declared_hours(runtime: Runtime, pool: Pool, now: datetime) -> dict[str, float]:
    latest = runtime.store().pool(pool.name).declarations.latest(now.timestamp())
    hours = {name: latest[name].deadline_hours for name in pool.roster.names if name in latest}
    return {name: one for name, one in hours.items() if one is not None}


def readiness(runtime: Runtime, now: datetime, caps: CapEvents | None = None) -> tuple[bool, list[str]]:
    """Whether there is a plan for now, and what is wrong. A daemon can be ready and still have problems."""
    health, ready = runtime.health, runtime.store().cycles.has_plan_at(now.timestamp())
    problems = [] if ready else ["there is no plan for the current cycle yet"]
    if trouble := runtime.clock.trouble:
        problems.append(trouble)
    # Without the load, the decision can only say the same again.
    failing = dict(health.failing)
    if "load" in failing and failing.get("decision", "").startswith("the load "):
        del failing["decision"]
    for message in dict.fromkeys(failing.values()):
        undone = " or ".join(TASKS[task] for task, one in failing.items() if one == message)
        problems.append(f"upmrd cannot {undone}: {message}")
    problems += [
        f"{label} is down: {source.error}"
        for label, source in health.all_sources.items()
        if not source.up and not any(source.error in one for one in failing.values())
    ]
    if health.dispatch_error:
        problems.append(f"jobs are not being held: {health.dispatch_error}")
    if health.reload_error:
        problems.append(f"the new configuration was rejected, and the old one runs on: {health.reload_error}")
    return ready, problems + _site_problems(runtime, caps or runtime.events(), now)


def _site_problems(runtime: Runtime, caps: CapEvents, now: datetime) -> list[str]:
    """What is wrong on the site, rather than with the daemon."""
    notes = runtime.store().notes
    advice = "Resume upmrd, or shed load" if notes.paused_at.read() else "Plan to shed other load"
    problems = [f"{_named(one)} was {cap_outcome(one)}" for one in caps.lately_missed()]
    problems += [
        f"{_named(one)} is at risk: up to {amount(one.forecast_kw)} kW is forecast. {advice}"
        for one in caps.at_risk()[:_PROBLEMS_OF_A_KIND]
    ]
    problems += map(refusal, runtime.refused_events()[:_PROBLEMS_OF_A_KIND])
    if is_following(runtime.store().cycles.books_before(math.inf, 2)) is False:
        problems.append(
            "the site is not following decisions: its readings do not show the work that should have been "
            "held. Check what carries them out, and the power figures in [site]"
        )
    if (revision := notes.waiting_revision.read()).count:
        problems.append(
            f"a large revision of the books is waiting for you: {change_text(revision.changes[0])}. Check "
            "the source, and run `upmrd revision`"
        )
    return problems + notes.blind_spots.read() + _new_peaks(runtime, now, all_hours=False)


def _named(cap: CapEventDetail) -> str:
    return f"the cap of {amount(cap.cap_kw)} kW from {cap.start} (event {cap.id})"


def _new_peaks(runtime: Runtime, now: datetime, *, all_hours: bool) -> list[str]:
    return [
        f"a new peak is near in {peak.charge}: {amount(peak.power_kw)} kW is forecast for {peak.at}, "
        f"against {amount(peak.allowed_kw)} kW set or planned"
        for peak in peaks_ahead(runtime, now)
        if peak.is_new and peak.all_hours == all_hours
    ]


def is_following(newest_books: Sequence[BooksSummary]) -> bool | None:
    """A cycle's first hours cannot tell, so through its first day the last cycle's verdict stands."""
    for books in newest_books:
        if books.following is not None or books.slots * books.cycle.slot_minutes >= 1440:
            return books.following
    return None


def peaks_ahead(runtime: Runtime, now: datetime) -> list[PeakOutlook]:
    if runtime.settings.daemon.shadow:  # Those are of a site that does not exist.
        return []
    start = unix(runtime.slot_at(now).start)
    return [peak for peak in runtime.store().notes.peaks_ahead.read() if seconds_of(peak.at) >= start]


def likely_peaks(runtime: Runtime, now: datetime) -> list[LikelyPeak]:
    return [peak for peak in runtime.store().notes.likely_peaks.read() if seconds_of(peak.end) > unix(now)]


def held_jobs(runtime: Runtime, pools: Sequence[Pool], tenant: str | None) -> HeldJobs:
    """Those of shadow mode are not real, so none is listed."""
    holds, zone, pools = [], runtime.timezone, () if runtime.settings.daemon.shadow else pools
    for pool in pools:
        roster, own = pool.roster, runtime.store().pool(pool.name).holds.since(math.inf)
        if tenant is not None:
            column, named = roster.columns[roster.column_of[roster.names.index(tenant)]], set(roster.columns)
            own = [one for one in own if (one.account if one.account in named else OTHER_ACCOUNTS) == column]
        holds += [(pool.name, one) for one in own]
    holds.sort(key=lambda pair: pair[1].due_at)
    shown = [
        HeldJob(
            id=one.job_id,
            account=one.account,
            held_since=local_time(one.held_at, zone),
            held_until=local_time(one.until, zone),
            due=local_time(one.due_at, zone),
            pool=name,
        )
        for name, one in holds[:_HELD_JOBS_SHOWN]
    ]
    now = runtime.now()
    span = unix(runtime.agreements().cycle_at(now).start), now.timestamp()
    everyones = (one for pool in pools for one in pauses_in(runtime.store(), pool.name, zone, *span))
    pauses = [one for one in everyones if tenant in (None, one.tenant)]
    pauses.sort(key=lambda one: -seconds_of(one.paused))
    return HeldJobs(count=len(holds), jobs=shown, pauses=pauses[:_HELD_JOBS_SHOWN])


def warnings_of(runtime: Runtime) -> list[str]:
    warnings = [*runtime.configuration.warnings, *runtime.health.warnings]
    warnings += [one for some in runtime.health.signal_warnings.values() for one in some]
    if runtime.settings.daemon.shadow:
        warnings[:0] = shadow_warnings(has_scheduler=bool(runtime.configuration.scheduled_pools))
    if file := runtime.clock.file:
        warnings.insert(0, f"This is a rehearsal: the time is read from the clock file '{file.name}'.")
    warnings += [f"{key} has changed, which takes a restart" for key in runtime.health.awaiting_restart]
    return list(dict.fromkeys(warnings))
