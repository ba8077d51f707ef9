"""The daemon's status and its schedule, for the page and the API."""

from datetime import datetime

from upmrd.model.times import local_time
from upmrd.records.decision import Decision
from upmrd.records.schedule import ScheduleRow
from upmrd.records.status import Status
from upmrd.service.runtime import Runtime

EARLIER_CYCLES = 36
# A fallback does not follow the plan, so only the price and the load's forecast still hold.
_TRUE_OF_A_FALLBACK = {
    name for name in ScheduleRow.model_fields if name.startswith(("price", "arrived", "baseline"))
}


def current_status(runtime: Runtime) -> Status:
    now, store, calendar = runtime.now(), runtime.store(), runtime.settings.cycle
    ready, problems = readiness(runtime, now)
    next_card = store.cycles.card_after(now.timestamp())
    return Status(
        now=local_time(now.timestamp(), calendar.timezone),
        currency=calendar.currency,
        ready=ready,
        problems=problems,
        warnings=warnings_of(runtime),
        sources=dict(runtime.health.sources),
        decision=runtime.decision(now),
        books=store.cycles.books_at(now.timestamp()),
        earlier=store.cycles.books_before(now.timestamp(), EARLIER_CYCLES),
        next_card=next_card.record if next_card else None,
        events=[*runtime.events().listed(past=False)],
    )


def readiness(runtime: Runtime, now: datetime) -> tuple[bool, list[str]]:
    """Whether there is a plan for now, and what is wrong. A daemon can be ready and still have problems."""
    health, ready = runtime.health, runtime.store().cycles.has_plan_at(now.timestamp())
    problems = [] if ready else ["there is no plan for the current cycle yet"]
    if trouble := runtime.clock.trouble:
        problems.append(trouble)
    tasks_by_message: dict[str, list[str]] = {}
    for task, message in health.failing.items():
        tasks_by_message.setdefault(message, []).append(task)
    problems += [f"{', '.join(tasks)}: {message}" for message, tasks in tasks_by_message.items()]
    problems += [
        f"{label} is down: {source.error}"
        for label, source in health.sources.items()
        if not source.up and source.error not in tasks_by_message
    ]
    if health.reload_error:
        problems.append(f"the new configuration was rejected, and the old one runs on: {health.reload_error}")
    return ready, problems


def warnings_of(runtime: Runtime) -> list[str]:
    warnings = [*runtime.configuration.warnings, *runtime.health.warnings]
    if runtime.clock.file:
        warnings.insert(0, f"this is a rehearsal: the time is read from {runtime.clock.file}")
    warnings += [f"{key} has changed, which takes a restart" for key in runtime.health.awaiting_restart]
    return list(dict.fromkeys(warnings))


def schedule_rows(runtime: Runtime, start: datetime, stop: datetime) -> list[ScheduleRow]:
    """The best that is known of each slot that starts in the range."""
    stored, bounds = runtime.store().slots, (start.timestamp(), stop.timestamp())
    rows = stored.rows("plan", *bounds) | stored.rows("outlook", *bounds)
    decision = runtime.decision(runtime.now())
    if decision and bounds[0] <= (slot := decision.bounds[0]) < bounds[1]:
        rows[slot] = _decided(decision, rows.get(slot))
    rows |= stored.rows("actual", *bounds)
    return [rows[slot] for slot in sorted(rows)]


def _decided(decision: Decision, expected: ScheduleRow | None) -> ScheduleRow:
    """The decision's own figures, and the `expected` ones where it has none."""
    start, end = decision.bounds
    row = ScheduleRow(
        start=decision.start,
        kind="decision",
        mode=decision.mode,
        grid_kwh=None if decision.power_kw is None else decision.power_kw * ((end - start) / 3600),
        machines=decision.machines,
        battery_kwh=decision.battery_kwh,
        power_kw=decision.power_kw,
        ceiling_kw=decision.ceiling_kw,
        ceiling_requests=decision.ceiling_requests,
        arrived_requests=decision.expected_requests,
        arrived_low_requests=decision.expected_low_requests,
        arrived_high_requests=decision.expected_high_requests,
        backlog_requests=decision.backlog_requests,
        price_per_kwh=decision.price_per_kwh,
    )
    kept = _TRUE_OF_A_FALLBACK if decision.mode == "fallback" else None
    beneath = expected.model_dump(include=kept) if expected else {}
    return ScheduleRow(**beneath | row.model_dump(exclude_none=True))
