"""What deadlines are worth to the operator, in words and a table."""

from upmrd.model.plan import Worth
from upmrd.records.plan import Comparison
from upmrd.report.offers import unit_of
from upmrd.report.parts import Row, Table, Tone, amount, hours


def worth_table(comparison: Comparison) -> Table | None:
    if (worth := comparison.worth) is None:
        return None
    rows = [_row(name, one, one.first_hour_saving) for name, one in worth.tenants.items() if not one.pooled]
    if pooled := [one for one in worth.tenants.values() if one.pooled]:
        rows.append(_row(f"{len(pooled):,} others", pooled[0], sum(one.first_hour_saving for one in pooled)))
    if len(worth.tenants) > 1:
        rows.append(_row("All together", worth.together, worth.together.first_hour_saving, "total"))
    headings = ["Tenant", "First hour saves", "For each unit", "Break-even delay cost", "Deadline"]
    return Table(headings, rows)


def worth_heading(comparison: Comparison) -> list[str]:
    if comparison.worth is None:
        return []
    offer = next(iter(comparison.plans.values())).offer
    unit = unit_of(offer) if unit_of(offer)[0].isdigit() else f"one {unit_of(offer)}"
    if offer.pools:
        unit = f"its pool's own. For all together it is {unit}, or as much energy in another pool"
    return [
        f"What a deadline is worth to you before rewards, if only that tenant grants it. A unit is {unit}."
    ]


def worth_sentences(comparison: Comparison) -> list[str]:
    if (worth := comparison.worth) is None:
        return []
    if not (highest := worth.break_even_loss_per_hour):
        return ["Deadlines would save nothing under this tariff, whatever their delay cost."]
    return [
        f"An offer that pays on all work cannot gain if delay costs (loss_per_hour) are above {highest:.3g}. "
        "Paying only for held work still can. These figures take the load as known in advance, so leave a "
        "margin, and backtest."
    ]


def _row(name: str, worth: Worth, saving: float, tone: Tone = "") -> Row:
    rates = (f"{rate:.3g}" for rate in (worth.first_hour_saving_per_unit, worth.break_even_loss_per_hour))
    best = hours(worth.best_deadline_hours) if worth.break_even_loss_per_hour else ""
    return Row([name, amount(saving), *rates, best], tone)
