"""The daemon's state and its schedule as plain documents, for the page and the API."""

from dataclasses import asdict
from datetime import datetime
from zoneinfo import ZoneInfo

from upmrd.service.runtime import Runtime
from upmrd.store.cycles import Document

EARLIER_CYCLES = 36
SCHEDULE_COLUMNS = (
    "start",
    "kind",
    "mode",
    "grid_kwh",
    "machines",
    "battery_kwh",
    "battery_level_kwh",
    "power_kw",
    "baseline_power_kw",
    "ceiling_kw",
    "ceiling_requests",
    "arrived_requests",
    "arrived_low_requests",
    "arrived_high_requests",
    "served_requests",
    "backlog_requests",
    "late_requests",
    "price_per_kwh",
    "price_is_forecast",
    "marginal_cost_per_request",
    "estimated",
)
_FORECAST_COLUMNS = {
    "expected_requests": "arrived_requests",
    "expected_low_requests": "arrived_low_requests",
    "expected_high_requests": "arrived_high_requests",
}


def status_document(runtime: Runtime) -> Document:
    now, health, store, settings = runtime.now(), runtime.health, runtime.store(), runtime.settings
    seconds, zone = now.timestamp(), ZoneInfo(settings.cycle.timezone)
    ready, problems = readiness(runtime, now)
    next_card = store.cycles.card_after(seconds)
    return {
        "now": now.astimezone(zone).isoformat(timespec="seconds"),
        "currency": settings.cycle.currency,
        "ready": ready,
        "problems": problems,
        "warnings": warnings_of(runtime),
        "sources": {label: asdict(source) for label, source in health.sources.items()},
        "decision": runtime.decision(now),
        "books": store.cycles.books_at(seconds),
        "earlier": store.cycles.books_before(seconds, EARLIER_CYCLES),
        "next_card": next_card and {key: one for key, one in next_card.document.items() if key != "search"},
        "events": [
            {
                "id": cap.id,
                "start": datetime.fromtimestamp(cap.start, zone).isoformat(),
                "end": datetime.fromtimestamp(cap.stop, zone).isoformat(),
                "cap_kw": cap.cap_kw,
            }
            for cap in store.events.ending_after(seconds)
        ],
    }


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


def schedule_rows(runtime: Runtime, start: datetime, stop: datetime) -> list[Document]:
    """The best that is known of each slot that starts in the range. A figure that does not apply is None."""
    timeline, bounds = runtime.store().slots, (start.timestamp(), stop.timestamp())
    rows: dict[int, Document] = {}
    for kind in ("plan", "outlook"):
        rows |= {slot: row | {"kind": kind} for slot, row in timeline.rows(kind, *bounds).items()}
    if decision := runtime.decision(runtime.now()):
        slot, end = (int(datetime.fromisoformat(decision[key]).timestamp()) for key in ("start", "end"))
        if bounds[0] <= slot < bounds[1]:
            rows[slot] = _decided(decision, rows.get(slot, {}), (end - slot) / 3600)
    rows |= {slot: row | {"kind": "actual"} for slot, row in timeline.rows("actual", *bounds).items()}
    return [{column: rows[slot].get(column) for column in SCHEDULE_COLUMNS} for slot in sorted(rows)]


def _decided(decision: Document, beneath: Document, hours: float) -> Document:
    """A fallback does not follow the plan, so only the price and the load's forecast show through it."""
    if decision["mode"] == "fallback":
        beneath = {
            key: one for key, one in beneath.items() if key.startswith(("price", "arrived", "baseline"))
        }
    row = beneath | {_FORECAST_COLUMNS.get(key, key): one for key, one in decision.items() if one is not None}
    if decision["power_kw"] is not None:
        row["grid_kwh"] = decision["power_kw"] * hours
    return row | {"kind": "decision"}
