"""Why a cycle has lost money: a backtest's, or the daemon's so far."""

from collections.abc import Mapping, Sequence

from upmrd.records.books import Books
from upmrd.records.plan import PlanSummary
from upmrd.records.schedule import ScheduleRow
from upmrd.report.parts import amount

# A cause of less than this share of the loss is not named.
_LEAST_SHARE = 0.05


def why_lost(
    books: Books,
    rows: Sequence[ScheduleRow],
    carried_in: Mapping[str, float],
    known_saving: float,
    *,
    prices_carbon: bool,
) -> str:
    """`carried_in` waited in each pool at the start. `known_saving` is hindsight's under the same card."""
    highest, totals, baseline = max(rows, key=lambda row: row.power_kw or 0.0), books.totals, books.baseline
    carried = "".join(
        f", with {extra:,.0f} more {pool.unit_name} taken over than handed on"
        for name, pool in books.by_pool.items()
        if (extra := carried_in[name] - pool.backlog_requests) >= 1
    )
    causes = _causes(books, f" at {highest.start},", carried)
    if books.coincident and not any(line.grid_peaks for line in books.coincident):
        verdict = "Work was held for coincident peaks that fell in other cycles: judge the whole season."
    elif prices_carbon and (less := (baseline.carbon_kg or 0.0) - (totals.carbon_kg or 0.0)) > 0:
        verdict = f"The carbon price steered it too, and it emitted {amount(less)} kg less."
    elif known_saving > 0:
        verdict = f"The decisions lost it: with hindsight, the offer would have saved {amount(known_saving)}."
    elif books.offer.pays:
        verdict = "The offer did not suit this cycle: it would not have paid even with hindsight."
    else:
        verdict = "No offer was made, and nothing was to be gained."
    return " ".join([*causes, verdict])


def why_losing(books: Books, plan: PlanSummary | None) -> str:
    """In mid-cycle."""
    said = ["The saving so far is negative.", *_causes(books)]
    baseline = plan.baseline if plan and books.following is not False else None
    if baseline and baseline.demand_charge and baseline.peak_kw > books.highest_kw[0]:
        said.append(
            "That is usual until the cycle's busiest hours have come, as a demand charge counts in full "
            f"from the first slot. The baseline's peak is forecast to reach {baseline.peak_kw:,.0f} kW."
        )
    return " ".join(said)


def _causes(books: Books, peak_at: str = "", carried: str = "") -> list[str]:
    totals, baseline, least = books.totals, books.baseline, -_LEAST_SHARE * books.saving
    gain, causes, (peak_kw, baseline_kw) = books.saving + totals.reward, [], books.highest_kw

    if totals.reward > least:
        saved = f"only {amount(gain)}" if gain > 0 else "nothing"
        causes.append(f"Rewards cost {amount(totals.reward)}, and holding work saved {saved}.")
    in_grid_peaks = totals.coincident_charge - baseline.coincident_charge
    if in_grid_peaks > least:
        causes.append(f"Held work ran in a coincident peak, which cost {amount(in_grid_peaks)}.")
    if (more := totals.demand_charge - baseline.demand_charge - in_grid_peaks) > least:
        causes.append(
            f"Demand charges were {amount(more)} higher: the peak was {peak_kw:,.0f} kW,{peak_at} "
            f"against the baseline's {baseline_kw:,.0f}."
        )
    if (more := totals.energy_charge - baseline.energy_charge) > least:
        causes.append(f"Energy cost {amount(more)} more{carried}.")
    if (more := totals.wear - baseline.wear) > least:
        causes.append(f"Wear on machines and battery cost {amount(more)} more.")
    if (less := baseline.event_payment - totals.event_payment) > least:
        causes.append(f"Events paid {amount(less)} less than they would have with no work held.")
    return causes
