"""Cycles as they really went, in words and tables: a backtest's, a sweep's and the daemon's own."""

from collections.abc import Sequence

from upmrd.model.units import as_heading
from upmrd.records.backtest import Backtest, BacktestCycle, Sweep, SweepRun
from upmrd.records.books import BooksSummary
from upmrd.records.jobs import JobWaits
from upmrd.report import demand_response
from upmrd.report.coincident import caught_sentences
from upmrd.report.offers import offer_name
from upmrd.report.parts import (
    Row,
    Table,
    Tile,
    Tone,
    amount,
    counted,
    first_day,
    percent,
    period,
    requests,
    share,
    tone_of,
)
from upmrd.report.plans import GENERATED, saving_share


def yardstick(cycles: Sequence[BooksSummary]) -> tuple[str, list[float | None]]:
    """What each saving is set beside: hindsight's in a backtest, and otherwise the plan's."""
    if backtested := [one for one in cycles if isinstance(one, BacktestCycle)]:
        return "Hindsight", [one.hindsight_saving for one in backtested]
    planned = [one.expected_saving.mean if one.expected_saving else one.planned_saving for one in cycles]
    return "Planned", planned


def cycles_table(cycles: Sequence[BooksSummary]) -> Table:
    """The saving is the baseline's bill, less the bill and the rewards, plus any gain in wear and events."""
    (name, marks), rows = yardstick(cycles), []
    others = [one.saving - (one.baseline.bill - one.totals.bill - one.totals.reward) for one in cycles]
    has_other = any(map(tone_of, others))
    for books, mark, other in zip(cycles, marks, others, strict=True):
        late = requests(books.late_requests)
        saving = [_saving(books.saving), percent(saving_share(books)), amount(mark)]
        bills = books.baseline.bill, books.totals.bill, books.totals.reward, *[other] * has_other
        cells = [first_day(books.cycle), offer_name(books.offer), *saving, *map(amount, bills), late]
        rows.append(Row(cells, "bad" if tone_of(books.saving) == "bad" or late != "0" else ""))
    money = ["Baseline's bill", "Bill", "Rewards", *["Events less wear"] * has_other]
    return Table(["From", "Offer", "Saving", "Of bill", name, *money, "Late"], rows, 2)


def backtest_period(backtest: Backtest) -> str:
    cycles = backtest.cycles
    return f"{counted(len(cycles), 'cycle')}, {period(cycles[0].cycle, cycles[-1].cycle)}"


def backtest_caveats(backtest: Backtest) -> list[str]:
    inputs = backtest.inputs
    if inputs.forecast == "given":
        basis = "A simulation that knew the load in advance: expect less from a real forecast."
    else:
        basis = f"A simulation that decided each slot on the {inputs.forecast} forecast."
    return [GENERATED, basis] if inputs.load_is_generated else [basis]


def _has_a_bill(backtest: Backtest) -> bool:
    return sum(one.baseline.bill for one in backtest.cycles) > 0


def backtest_sentences(backtest: Backtest) -> list[str]:
    summary, cycles, currency = backtest.summary, backtest.cycles, backtest.currency
    verdict = "LOSS" if tone_of(summary.saving) == "bad" else "Saving"
    size = f"{amount(abs(summary.saving))} {currency}"
    size += f" ({percent(abs(summary.share_of_bill))} of the bill)" * _has_a_bill(backtest)
    kept = summary.share_of_hindsight
    kept_text = "" if kept is None else f"; the backtest kept {percent(kept)} of it"
    said = [
        f"{verdict}: {size}, after rewards and wear.",
        f"The baseline's bill was {amount(sum(one.baseline.bill for one in cycles))} {currency}, and the "
        f"bill {amount(sum(one.totals.bill for one in cycles))}.",
        f"The hindsight saving is {amount(summary.hindsight_saving)} {currency}{kept_text}.",
    ]
    if summary.reward:
        part = summary.reward_share_of_usage
        size = "" if part is None else f": {100 * part:.2f}% of what those that took part paid for usage"
        said.append(f"Tenants received {amount(summary.reward)} {currency}{size}.")
    if summary.carbon_kg is not None and (before := summary.baseline_carbon_kg) is not None:
        kg, change = amount(summary.carbon_kg), percent(share(summary.carbon_kg - before, before), "+")
        said.append(f"Carbon: {kg} kg, against the baseline's {amount(before)} ({change}).")
    said += caught_sentences(backtest) + demand_response.backtest_sentences(backtest)
    for name, waits in summary.jobs_by_pool.items():
        said += [f"Pool {name}: {sentence}" for sentence in _job_sentences(waits)]
    if summary.jobs and not summary.jobs_by_pool:
        said += _job_sentences(summary.jobs)
    if summary.estimated_saving is not None:
        estimate = f"{amount(summary.estimated_saving)} {currency}"
        said.append(
            f"A daemon has to estimate its baseline, and its books would show a saving of {estimate}."
        )
    said += [
        f"The cap of {amount(cap.cap_kw)} kW from {cap.start} was {'met' if cap.met else 'MISSED'}: the site "
        f"drew up to {amount(cap.peak_kw)} kW."
        for cap in summary.caps
    ]
    if losing := _losing(cycles):
        lost = f"{amount(-sum(books.saving for books in losing))} {currency}"
        said.append(f"{len(losing):,} of {counted(len(cycles), 'cycle')} LOST money: {lost} in all.")
        said += [f"From {first_day(books.cycle)}: {books.why_lost}" for books in cycles if books.why_lost]
    if summary.cycles_with_range:
        said.append(
            f"The saving fell inside the plan's expected range in {summary.cycles_within_range:,} of "
            f"{counted(summary.cycles_with_range, 'cycle')}; about 8 in 10 should."
        )
    late = [
        f"{as_heading(pool.unit_name)} served LATE{f' in pool {name}' * bool(cycles[0].pools)}: {count}."
        for name, pool in cycles[0].by_pool.items()
        if (count := requests(sum(one.by_pool[name].late_requests for one in cycles))) != "0"
    ]
    said += late or ["No work was late."]
    if fallback := sum(books.fallback_slots for books in cycles):
        said.append(f"{counted(fallback, 'slot')} ran in fallback mode.")
    return said


def _job_sentences(waits: JobWaits) -> list[str]:
    held = f"{waits.jobs_taking_part:,} took part and {waits.held_jobs:,} were held"
    if waits.held_jobs:
        held += f", for {waits.mean_hold_minutes:,.0f} minutes on average"
        held += f" and {waits.longest_hold_minutes:,.0f} at most"
    paused = (
        f"There {'was' if waits.pauses == 1 else 'were'} {counted(waits.pauses, 'pause')} of "
        f"{counted(waits.paused_jobs, 'job')}, for {amount(waits.paused_machine_hours)} machine-hours."
    )
    if left := round(waits.unfinished_machine_hours):
        paused += f" The saving does not pay for {left:,} machine-hours that were left for after the end."
    return [
        f"Of {counted(waits.jobs, 'job')}, {held}. The cluster was {percent(waits.utilisation)} busy.",
        f"The mean wait changed by {waits.added_wait_minutes_taking_part:+z,.1f} minutes for jobs that took "
        f"part, and by {waits.added_wait_minutes_others:+z,.1f} for the others.",
        *[paused] * bool(waits.pauses),
    ]


def backtest_tiles(backtest: Backtest) -> list[Tile]:
    summary, cycles, currency = backtest.summary, backtest.cycles, backtest.currency
    saving, losing, late = summary.saving, len(_losing(cycles)), requests(summary.late_requests)
    of_bill = f"{percent(summary.share_of_bill)} of the bill, " * _has_a_bill(backtest) + "after rewards"
    hindsight = f"of {amount(summary.hindsight_saving)} {currency}"
    carbon = Tile("Carbon", amount(summary.carbon_kg), "kg", f"baseline {amount(summary.baseline_carbon_kg)}")
    work = "work" if cycles[0].pools else cycles[0].offer.unit_name
    tone = "bad" if summary.share_of_bill > 1 else tone_of(saving)
    return [
        Tile("Saving", amount(saving), currency, of_bill, tone),
        Tile("Share of hindsight", percent(summary.share_of_hindsight), detail=hindsight),
        Tile("Cycles that lost money", f"{losing:,}", "", f"of {len(cycles):,}", "bad" if losing else ""),
        Tile(f"Late {work}", late, tone="" if late == "0" else "bad"),
        *[carbon] * (summary.carbon_kg is not None),
    ]


def best_run(sweep: Sweep) -> SweepRun | None:
    """The run that saved most, of those with no late work."""
    on_time = [
        (run.summary.saving, run)
        for run in sweep.runs
        if run.summary and requests(run.summary.late_requests) == "0"
    ]
    return max(on_time, key=lambda pair: pair[0])[1] if on_time else None


def sweep_table(sweep: Sweep) -> Table:
    best, rows = best_run(sweep), []
    for number, run in enumerate(sweep.runs, 1):
        cells = [str(number), ", ".join(run.settings[key] for key in sweep.vary)]
        summary = run.summary
        if not summary:
            rows.append(Row([*cells, "failed", "", "", "", ""], "bad"))
            continue
        late, lost = requests(summary.late_requests), tone_of(summary.saving) == "bad"
        cells += [_saving(summary.saving), percent(summary.share_of_bill), amount(summary.hindsight_saving)]
        cells += [f"{summary.losing_cycles:,}", late]
        tone: Tone = "bad" if lost or late != "0" else "good" if run is best else ""
        rows.append(Row(cells, tone))
    return Table(["Run", ", ".join(sweep.vary), "Saving", "Of bill", "Hindsight", "Losses", "Late"], rows, 2)


def sweep_caveats(sweep: Sweep) -> list[str]:
    generated = [GENERATED] if sweep.inputs.load_is_generated else []
    return [*generated, "Each run is a backtest. Losses counts its cycles that lost money."]


def sweep_sentences(sweep: Sweep) -> list[str]:
    best = best_run(sweep)
    if best and best.summary and tone_of(best.summary.saving) == "good":
        saving = f"{amount(best.summary.saving)} {sweep.currency}"
        settings = ", ".join(f"{key} = {value}" for key, value in best.settings.items())
        said = [f"Best with no late work: {settings}, saving {saving}."]
    else:
        said = ["No run saved money without late work."]
    runs = enumerate(sweep.runs, 1)
    return said + [f"Run {number} failed: {run.error}" for number, run in runs if run.error]


def _saving(saving: float) -> str:
    return ("LOSS " if tone_of(saving) == "bad" else "") + amount(saving)


def _losing(cycles: Sequence[BooksSummary]) -> list[BooksSummary]:
    return [books for books in cycles if tone_of(books.saving) == "bad"]
