"""The case study's results as tables, and what they assume."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from benchmarks import case_study_inputs as inputs
from upmrd.records.backtest import Backtest
from upmrd.records.plan import Comparison, PlanSummary
from upmrd.report.parts import Row, Table, amount, percent

BOUNDARIES = ("free", "close", "carry")
# The changes in bill and profit that the paper states. For hourly prices it has only charts.
PAPER = {"UPS": ("-2.5%", "+1.1%"), "UPMR": ("-12.9%", "+4.9%"), "UPMRS": ("about UPMR's", "about UPMR's")}


@dataclass(frozen=True)
class Study:
    """One tariff's comparisons. Those in `by_boundary` have no battery."""

    tariff: inputs.Tariff
    with_battery: Comparison
    by_boundary: Mapping[str, Comparison]
    schedules: Mapping[str, pd.DataFrame]

    @property
    def cases(self) -> dict[str, PlanSummary]:
        """All under the paper's boundary rule."""
        cases = self.with_battery.plans
        menus = {"Menu": self.by_boundary["free"].plans["menu"], "Menu, battery": cases["menu"]}
        return {name: cases[name] for name in ("UP", "UPS", "UPMR", "UPMRS")} | menus


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    table: Table


def sections(studies: Sequence[Study], backtests: Mapping[str, Backtest]) -> list[Section]:
    """One for each study, in their order, and then those that span them."""
    return [*map(_cases, studies), _boundaries(studies), *([_backtests(backtests)] if backtests else [])]


def assumptions(trace: Path, studies: Sequence[Study], backtests: Mapping[str, Backtest]) -> list[str]:
    nothing = studies[0].cases["UP"]
    requests = {name: tenant.requests for name, tenant in nothing.offer.tenants.items()}
    elastic = 1 - requests["web"] / sum(requests.values())
    battery_minutes = 60 * inputs.BATTERY_KWH / nothing.totals.peak_kw
    lines = [
        f"The load is {inputs.DAYS} days of {trace.name} from {inputs.FIRST_DAY:%-d %B %Y}, not the paper's "
        f"Google traffic. Regions 2, 3 and 4 are summed over instance types and multiplied by "
        f"{_listed(inputs.HINDSIGHT.scales)} to make requests.",
        f"Region 2 is taken to be urgent, and regions 3 and 4 ({elastic:.0%} of the load) to have the "
        "paper's delay costs of 0.10 and 0.11. Tenants respond just as those say: every figure is modelled.",
        f"The paper gives no usage price δ. It is set to {inputs.PRICE_PER_UNIT:g} USD for 10,000 requests, "
        "which moves the change in profit, but no bill, offer or saving.",
        f"The battery holds {inputs.BATTERY_KWH:,.0f} kWh, {battery_minutes:.0f} minutes of UP's peak power. "
        "Its wear and the machines' parameters are the paper's.",
        *(study.tariff.assumption for study in studies),
        "The comparisons know the month's load and prices in advance, as the paper does.",
    ]
    if backtests:
        lines.append(
            f"The backtests multiply the regions by {_listed(inputs.REPLAY.scales)} and start with "
            f"{inputs.REPLAY.initial_machines:,} machines on, so they have a hindsight of their own."
        )
    results = [one for study in studies for one in (study.with_battery, *study.by_boundary.values())]
    warnings = [line for study in studies for line in study.tariff.warnings]
    warnings += [line for result in (*results, *backtests.values()) for line in result.warnings]
    return lines + [f"Warning: {line}" for line in dict.fromkeys(warnings)]


def _cases(study: Study) -> Section:
    base = study.cases["UP"].totals
    headings = [
        "Case",
        "Deadlines, h",
        "Peak kW",
        "Bill",
        "Profit",
        "Saving",
        "Tenants gain, USD",
        "To tenants",
    ]
    paper = study.tariff is inputs.PEAK
    rows = []
    for name, case in study.cases.items():
        totals, tenants = case.totals, case.offer.tenants
        cells = [
            name,
            " and ".join(f"{tenants[tenant].deadline_hours:.2g}" for tenant in ("batch", "reports")),
            amount(totals.peak_kw),
            percent(totals.bill / base.bill - 1, "+"),
            percent((totals.profit - base.profit) / abs(base.profit), "+"),
            percent(case.saving / base.bill),
            amount(sum(tenant.gain for tenant in tenants.values())),
            percent(_tenants_share(case)),
        ]
        rows.append(Row([*cells, *(PAPER.get(name, ("", "")) if paper else ())]))
    caption = (
        f"Changes against UP, whose bill is {amount(base.bill)} USD and profit {amount(base.profit)}. "
        "Saving is after rewards and wear, as a share of that bill. The boundary rule is free. "
        "To tenants is the rewards, as a share of what those that earn one pay for usage."
    )
    headings += ["Paper's bill", "Paper's profit"] if paper else []
    return Section(study.tariff.title, caption, Table(headings, rows))


def _tenants_share(case: PlanSummary) -> float | None:
    requests = sum(one.requests for one in case.offer.tenants.values() if one.reward)
    return case.totals.reward / (requests / 10_000 * inputs.PRICE_PER_UNIT) if requests else None


def _boundaries(studies: Sequence[Study]) -> Section:
    def share(result: Comparison, name: str) -> str:
        cases = result.plans
        return f"{cases[name].saving / cases['UP'].totals.bill:z.2%}"

    rows = [
        Row([study.tariff.title, label, *(share(study.by_boundary[rule], name) for rule in BOUNDARIES)])
        for study in studies
        for name, label in (("UPMR", "UPMR"), ("menu", "Menu"))
    ]
    caption = (
        "Saving without a battery, where work left at the cycle's end is never billed (free), "
        "is not allowed (close), or is charged at an estimate of its cost (carry)."
    )
    return Section("The boundary rule", caption, Table(["Tariff", "Case", *BOUNDARIES], rows, 2))


def _backtests(backtests: Mapping[str, Backtest]) -> Section:
    rows = []
    for policy, result in backtests.items():
        summary, bill = result.summary, result.cycles[0].baseline.bill
        cells = [
            "UPMR" if policy == "log" else "Menu",
            percent(summary.hindsight_saving / bill),
            percent(summary.saving / bill),
            percent(summary.share_of_hindsight),
            amount(summary.late_requests),
            percent(summary.reward_share_of_usage),
        ]
        rows.append(Row(cells))
    caption = (
        "Saving under peak pricing without a battery, when the daemon's controller sees only the past "
        "and the boundary rule is carry. Hindsight plans on the actual load under free. It is one month only."
    )
    headings = ["Case", "Hindsight", "On forecasts", "Share kept", "Late requests", "To tenants"]
    return Section("Real forecasts", caption, Table(headings, rows))


def _listed(scales: Sequence[float]) -> str:
    return "{:g}, {:g} and {:g}".format(*scales)
