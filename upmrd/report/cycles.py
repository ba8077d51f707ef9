"""Cycles as they really went, in words and tables: a backtest's, a sweep's and the daemon's own."""

from collections.abc import Sequence

from upmrd.report.offers import offer_name
from upmrd.report.parts import (
    Document,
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
    tone_of,
)
from upmrd.report.plans import GENERATED, saving_share

_YARDSTICKS = {"hindsight_saving": "Hindsight", "planned_saving": "Planned"}


def cycles_table(cycles: Sequence[Document], yardstick: str) -> Table:
    """Each cycle's saving, beside the one under the key `yardstick`."""
    rows = []
    for books in cycles:
        lost, late = tone_of(books["saving"]) == "bad", requests(books["late_requests"])
        cells = [
            first_day(books["cycle"]),
            offer_name(books["offer"]),
            ("LOSS " if lost else "") + amount(books["saving"]),
            percent(saving_share(books)),
            amount(books[yardstick]),
            amount(books["totals"]["bill"]),
            late,
        ]
        rows.append(Row(cells, "bad" if lost or late != "0" else ""))
    return Table(["From", "Offer", "Saving", "Of bill", _YARDSTICKS[yardstick], "Bill", "Late"], rows, 2)


def backtest_period(backtest: Document) -> str:
    cycles = backtest["cycles"]
    return f"{counted(len(cycles), 'cycle')}, {period(cycles[0]['cycle'], cycles[-1]['cycle'])}"


def backtest_caveats(backtest: Document) -> list[str]:
    inputs = backtest["inputs"]
    if inputs["forecast"] == "given":
        replay = "A simulated replay that knew the load in advance: expect less from a real forecast."
    else:
        replay = f"A simulated replay, deciding each slot on the {inputs['forecast']} forecast."
    return [GENERATED, replay] if inputs["load_is_generated"] else [replay]


def backtest_sentences(backtest: Document) -> list[str]:
    summary, cycles, currency = backtest["summary"], backtest["cycles"], backtest["currency"]
    saving, hindsight = summary["saving"], summary["hindsight_saving"]
    if saving is None:
        said = ["There is no saving to state: the load does not fit if you do nothing."]
    else:
        verdict = "Net LOSS" if tone_of(saving) == "bad" else "Net saving"
        of_bill = summary["share_of_bill"]
        relative = "" if of_bill is None else f" ({percent(abs(of_bill))} of the bill)"
        said = [f"{verdict}: {amount(abs(saving))} {currency}{relative}, after rewards and wear."]
    if hindsight is not None:
        kept = summary["share_of_hindsight"]
        ending = "" if kept is None else f"; the replay kept {percent(kept)}"
        said.append(f"Hindsight would have saved {amount(hindsight)} {currency}{ending}.")
    if losing := _losing(cycles):
        lost = amount(-sum(books["saving"] for books in losing))
        said.append(
            f"{len(losing):,} of {counted(len(cycles), 'cycle')} LOST money: {lost} {currency} in all."
        )
    late = requests(summary["late_requests"])
    said.append("No request was late." if late == "0" else f"Requests served LATE: {late}.")
    if fallback := sum(books["fallback_slots"] for books in cycles):
        said.append(f"{counted(fallback, 'slot')} ran in fallback mode.")
    return said


def backtest_tiles(backtest: Document) -> list[Tile]:
    summary, cycles, currency = backtest["summary"], backtest["cycles"], backtest["currency"]
    saving, losing, late = summary["saving"], len(_losing(cycles)), requests(summary["late_requests"])
    of_bill = f"{percent(summary['share_of_bill'])} of the bill, after rewards"
    hindsight = f"of {amount(summary['hindsight_saving'])} {currency}"
    return [
        Tile("Net saving", amount(saving), currency, of_bill, tone_of(saving)),
        Tile("Share of hindsight", percent(summary["share_of_hindsight"]), detail=hindsight),
        Tile("Cycles that lost money", f"{losing:,}", "", f"of {len(cycles):,}", "bad" if losing else ""),
        Tile("Late requests", late, tone="" if late == "0" else "bad"),
    ]


def best_run(sweep: Document) -> Document | None:
    """The run that saved most, of those with no late request."""
    on_time = [
        run
        for run in sweep["runs"]
        if run["summary"]
        and run["summary"]["saving"] is not None
        and requests(run["summary"]["late_requests"]) == "0"
    ]
    return max(on_time, key=lambda run: run["summary"]["saving"], default=None)


def run_settings(run: Document) -> str:
    return ", ".join(f"{key} = {value}" for key, value in run["settings"].items())


def sweep_table(sweep: Document) -> Table:
    best, rows = best_run(sweep), []
    for number, run in enumerate(sweep["runs"], 1):
        cells = [str(number), ", ".join(run["settings"][key] for key in sweep["vary"])]
        summary = run["summary"]
        if not summary:
            rows.append(Row([*cells, "failed", "", "", "", ""], "bad"))
            continue
        late, lost = requests(summary["late_requests"]), tone_of(summary["saving"]) == "bad"
        cells += [
            ("LOSS " if lost else "") + amount(summary["saving"]),
            percent(summary["share_of_bill"]),
            amount(summary["hindsight_saving"]),
            f"{summary['losing_cycles']:,}",
            late,
        ]
        tone: Tone = "bad" if lost or late != "0" else "good" if run is best else ""
        rows.append(Row(cells, tone))
    return Table(
        ["Run", ", ".join(sweep["vary"]), "Saving", "Of bill", "Hindsight", "Losses", "Late"], rows, 2
    )


def sweep_caveats(sweep: Document) -> list[str]:
    generated = [GENERATED] if sweep.get("inputs", {}).get("load_is_generated") else []
    return [*generated, "Each run is a simulated replay. Losses counts its cycles that lost money."]


def sweep_sentences(sweep: Document) -> list[str]:
    best = best_run(sweep)
    if best and tone_of(best["summary"]["saving"]) == "good":
        saving = f"{amount(best['summary']['saving'])} {sweep['currency']}"
        said = [f"Best with no late request: {run_settings(best)}, saving {saving}."]
    else:
        said = ["No run saved money without a late request."]
    runs = enumerate(sweep["runs"], 1)
    return said + [f"Run {number} failed: {run['error']}" for number, run in runs if run["error"]]


def _losing(cycles: Sequence[Document]) -> list[Document]:
    return [books for books in cycles if tone_of(books["saving"]) == "bad"]
