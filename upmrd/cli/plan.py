"""`upmrd plan` and `upmrd compare`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from upmrd.cli.loading import loading
from upmrd.cli.options import DEFAULT_CONFIG, At, Caps, Config, Json, Out, chosen_cycle, read_config
from upmrd.cli.output import answer, print_warnings
from upmrd.cli.progress import progress
from upmrd.model.errors import InfeasibleError, UpmrdError

if TYPE_CHECKING:
    from upmrd.model.problem import CycleLoad, Problem
    from upmrd.sources.feeds import Feeds


def plan(
    config: Config = DEFAULT_CONFIG, at: At = None, as_json: Json = False, out: Out = None, cap: Caps = None
) -> None:
    """Plan one cycle: what to offer, and what it saves. Changes no daemon state."""
    with progress("Planning") as say:
        with loading():
            feeds, problem, load = _gather(config, at, out, cap or [])
            from upmrd.offers.planner import plan_cycle
            from upmrd.records.plan import PlanSummary
            from upmrd.records.schedule import schedule_table
            from upmrd.report.text import plan_text
            from upmrd.sources.warnings import warn_of_saving

        with _warned_first(feeds):
            planned = plan_cycle(problem, feeds.budget(say))
        warn_of_saving(feeds, planned.saving, planned.baseline.totals if planned.baseline else None)
        summary = PlanSummary.of(planned, load, feeds.calendar.currency, feeds.sources)
        if out:
            from upmrd.report.files import write_json, write_split, write_table, write_text
            from upmrd.report.html import plan_report

            say("writing")
            schedule = schedule_table(planned, load)
            write_table(out / "schedule.csv", schedule)
            write_split(out, problem.names, list(schedule["start"]), planned.splits)
            write_json(out / "plan.json", summary)
            write_text(out / "report.html", plan_report(summary, schedule))
    print_warnings(feeds.sources.warnings)
    answer(summary, as_json, plan_text)


def compare(
    config: Config = DEFAULT_CONFIG, at: At = None, as_json: Json = False, out: Out = None, cap: Caps = None
) -> None:
    """Compare the baseline (UP), a battery (UPS), rewards (UPMR), both (UPMRS) and other policies."""
    with progress("Comparing") as say:
        feeds, problem, load = _gather(config, at, out, cap or [])
        from upmrd.report.text import comparison_text
        from upmrd.simulation.compare import compare_cases

        with _warned_first(feeds):
            comparison, schedules = compare_cases(problem, load, feeds, say)
        if out:
            from upmrd.report.files import write_json, write_table, write_text
            from upmrd.report.html import compare_report

            for case, schedule in schedules.items():
                write_table(out / f"schedule-{case}.csv", schedule)
            write_json(out / "compare.json", comparison)
            write_text(out / "report.html", compare_report(comparison, schedules))
    print_warnings(feeds.sources.warnings)
    answer(comparison, as_json, comparison_text)


@contextmanager
def _warned_first(feeds: "Feeds") -> Iterator[None]:
    """A figure that is warned of may be why there is no plan."""
    try:
        yield
    except InfeasibleError:
        print_warnings(feeds.sources.warnings)
        raise


def _gather(
    config: Path, at: str | None, out: Path | None, caps: list[str]
) -> "tuple[Feeds, Problem, CycleLoad]":
    from upmrd.plugin_host.configure import configure
    from upmrd.sources.feeds import Feeds
    from upmrd.sources.warnings import input_warnings
    from upmrd.state.agreements import caps_by_slot
    from upmrd.store.entries import entered_in
    from upmrd.tariffs.caps import given_caps

    feeds = Feeds(configure(read_config(config)))
    cycle = chosen_cycle(feeds.calendar, at)
    now = datetime.now(UTC)
    given, since = given_caps(caps, cycle.start, cycle.end, cycle.timezone), cycle.start if at else now
    try:
        entered, events = entered_in(feeds.settings.daemon.state_dir, since.timestamp())
        given += entered
        # An earlier cycle is planned as on its first morning, before its events were called.
        feeds.tariffs.entered = [] if at and cycle.start < now else events
    except (UpmrdError, OSError) as error:
        feeds.sources.warn(
            f"any caps and events that have been entered are left out, as they cannot be read: {error}"
        )
    problem, load = feeds.standalone(cycle, now, from_start=at is not None)
    problem = replace(problem, cap_kw=caps_by_slot(cycle, given))
    arrivals = [one.arrivals for one in problem.pools]
    for warning in input_warnings(feeds, problem.tariff, arrivals, min(now, since)):
        feeds.sources.warn(warning)
    if out:
        from upmrd.report.files import prepare_folder

        prepare_folder(out)
    return feeds, problem, load
