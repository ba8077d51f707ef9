"""A plan, or several side by side, in words and tables."""

from collections.abc import Iterator

from upmrd.model.expected import ExpectedSaving
from upmrd.model.offer import PAY_WHEN_HELD
from upmrd.model.plan import Proof, Totals
from upmrd.records.books import BooksSummary
from upmrd.records.plan import Comparison, PlanSummary
from upmrd.report.offers import offer_name, offer_tile
from upmrd.report.parts import UNKNOWN, Row, Table, Tile, Tone, amount, counted, percent, share, tone_of

GENERATED = "The load is GENERATED, not measured: these figures describe no real site."

_LOAD = {
    "forecast": "The load is forecast, so the figures are estimates.",
    "measured and forecast": "The load is forecast for the rest of the cycle, so the figures are estimates.",
}
_MARGIN = "Most of the saving goes if delay costs are 20% higher: consider pricing.menu_margin."
_GUESS = "Delay costs (loss_per_hour) are a guess."
_DOUBT = " That is more than the whole bill: do not trust it."
_NO_BASELINE = "the load does not fit the site in the baseline"
_CASES = {"UP": "baseline", "UPS": "battery", "UPMR": "rewards", "UPMRS": "both"}
_POLICIES = {"menu": "the menu", "log": "the log offer", PAY_WHEN_HELD: "paying when held"}


def caveats(result: PlanSummary | Comparison) -> list[str]:
    """What in the inputs was not measured."""
    return [GENERATED] * result.inputs.load_is_generated + forecast_caveats(result)


def forecast_caveats(result: PlanSummary | Comparison) -> list[str]:
    inputs = result.inputs
    said = [_LOAD[inputs.load]] if inputs.load in _LOAD else []
    if forecast := inputs.forecast_price_slots:
        said.append(f"Prices are forecast for {forecast:,} of {result.cycle.slots:,} slots.")
    if forecast := inputs.forecast_carbon_slots:
        said.append(f"Carbon intensity is forecast for {forecast:,} of {result.cycle.slots:,} slots.")
    return said


def totals_table(result: PlanSummary | BooksSummary, currency: str, heading: str = "This plan") -> Table:
    """Lines that are zero on both sides are left out."""
    lines, baseline, rows = _lines(result.totals), _lines(result.baseline) if result.baseline else None, []
    if isinstance(result, BooksSummary) and baseline:
        lines["Peak (kW)"], baseline["Peak (kW)"] = result.highest_kw
    for label, after in lines.items():
        before = baseline[label] if baseline else 0.0
        is_main = label in ("Bill", "Profit", "Total cost", "Peak (kW)")
        if not is_main and amount(after) == amount(before) == "0":
            continue
        cells = [label, amount(after)]
        if baseline:
            change = share(after - before, before)
            relative = "" if change is None or abs(change) >= 10 else percent(change, "+")
            cells = [label, amount(before), amount(after), amount(after - before, "+"), relative]
        rows.append(Row(cells, "total" if is_main else ""))
    return Table([currency, "Baseline", heading, "Change", "%"] if baseline else [currency, heading], rows)


def saving_share(result: PlanSummary | BooksSummary) -> float | None:
    return share(result.saving, result.baseline.bill if result.baseline else None)


def saving_tone(result: PlanSummary | BooksSummary) -> Tone:
    """A saving above the bill is a sign of wrong inputs, and no good news."""
    is_too_good = result.baseline and result.baseline.bill_is_below(result.saving)
    return "bad" if is_too_good else tone_of(result.saving)


def saving_sentence(plan: PlanSummary) -> str:
    saving, of_bill = plan.saving, saving_share(plan)
    if saving is None:
        return f"There is no saving to state: {_NO_BASELINE}."
    if not tone_of(saving):
        return "This plan saves nothing against the baseline."
    size = f"{amount(abs(saving))} {plan.currency}"
    size += "" if of_bill is None else f" ({percent(abs(of_bill))} of the bill)"
    if saving < 0:
        return f"This plan LOSES {size} against the baseline."
    return f"Saving: {size}, after rewards and wear.{_DOUBT * (saving_tone(plan) != 'good')}"


def outcome_sentences(plan: PlanSummary) -> list[str]:
    """What follows the saving."""
    return [*_expected_sentences(plan), *_advice_sentences(plan), _proof_sentence(plan.search)]


def _range_text(expected: ExpectedSaving) -> str:
    return f"{amount(expected.low)} to {amount(expected.high)}"


def _expected_sentences(plan: PlanSummary) -> list[str]:
    if not (expected := _expected(plan)):
        return []
    record = f" and {counted(expected.past_cycles, 'earlier plan')}" * bool(expected.past_cycles)
    return [
        f"That is if all goes as forecast. Expect {amount(expected.mean)} {plan.currency}, and likely "
        f"{_range_text(expected)}, judging by {counted(expected.stretches, 'past period')}{record}, and "
        "allowing for forecast errors. If load or prices are unlike those, it can fall well outside."
    ]


def expected_tile(plan: PlanSummary) -> Tile | None:
    if not (expected := _expected(plan)):
        return None
    detail = f"likely {_range_text(expected)}, over the cycle"
    return Tile("Expected saving", amount(expected.mean), plan.currency, detail)


def _expected(plan: PlanSummary) -> ExpectedSaving | None:
    return plan.expected_saving if plan.expected_saving and plan.expected_saving.is_open else None


def _advice_sentences(result: PlanSummary) -> list[str]:
    advice, currency = result.advice, result.currency
    if not advice or not result.offer.pays:
        return []
    said = [f"Tenants gain {amount(advice.tenant_gain)} {currency}: their rewards less their delay costs."]
    if result.saving is None:
        said.append(f"{_GUESS} If they are higher, the load may not fit at all.")
    else:
        higher, lower = (
            "the load does not fit" if saving is None else f"you {_saves(saving, currency)}"
            for saving in (advice.saving_if_loss_higher, advice.saving_if_loss_lower)
        )
        said.append(f"{_GUESS} If they are 20% higher, {higher}; if 20% lower, {lower}.")
    if _fragile_menu(result):
        said.append(_MARGIN)
    return said


def _proof_sentence(search: Proof) -> str:
    if search.trials:
        return f"The offer for jobs rests on {counted(search.trials, 'trial')}, and is not proven best."
    return f"Proven gap to this policy's best: {_gap(search.gap)}, after {counted(search.solves, 'solve')}."


def plan_tiles(plan: PlanSummary) -> list[Tile]:
    currency, of_bill = plan.currency, saving_share(plan)
    if plan.saving is None:
        saving = Tile("Saving", UNKNOWN, detail=_NO_BASELINE)
    else:
        detail = "" if of_bill is None else f"{percent(of_bill)} of the bill, after rewards"
        saving = Tile("Saving", amount(plan.saving), currency, detail, saving_tone(plan))
    bill = _against("Bill", plan.totals.bill, plan.baseline.bill if plan.baseline else None, currency)
    peak = _against("Peak", plan.totals.peak_kw, plan.baseline.peak_kw if plan.baseline else None, "kW")
    tiles = saving, expected_tile(plan), bill, peak, carbon_tile(plan), offer_tile(plan.offer)
    return list(filter(None, tiles))


def carbon_tile(result: PlanSummary | BooksSummary, title: str = "Carbon") -> Tile | None:
    kg, before = result.totals.carbon_kg, result.baseline.carbon_kg if result.baseline else None
    return None if kg is None else _against(title, kg, before, "kg")


def has_battery(comparison: Comparison) -> bool:
    return any(case.battery for case in comparison.cases.values())


def case_label(name: str) -> str:
    return f"{name}: {_CASES[name]}" if name in _CASES else name


def cases_table(comparison: Comparison) -> Table:
    plans, best, rows = comparison.plans, best_case(comparison), []
    has_range, has_carbon = any(map(_expected, plans.values())), plans[best].totals.carbon_kg is not None
    for name in comparison.cases:
        if (plan := plans.get(name)) is None:
            rows.append(Row([case_label(name), "does not fit", *[""] * (4 + has_range + has_carbon)], "bad"))
            continue
        cells = [case_label(name), offer_name(plan.offer), amount(plan.saving), percent(saving_share(plan))]
        cells += [amount(plan.expected_saving.mean if plan.expected_saving else None)] * has_range
        cells += map(amount, (plan.totals.bill, plan.totals.peak_kw, *[plan.totals.carbon_kg] * has_carbon))
        rows.append(Row(cells, "good" if name == best and saving_tone(plan) != "bad" else ""))
    figures = [*["Expected"] * has_range, "Bill", "Peak kW", *["Carbon kg"] * has_carbon]
    return Table(["Case", "Offer", "Saving", "Of bill", *figures], rows, 2)


def best_case(comparison: Comparison) -> str:
    """The most profitable. Of equals, the first, which asks the least of the operator."""
    plans = comparison.plans
    return min(plans, key=lambda name: round(_likely_cost(plans[name]), 2))


def comparison_sentences(comparison: Comparison) -> list[str]:
    plans, said = comparison.plans, []
    if not has_battery(comparison):
        said.append("No battery is configured, so UPS is the same as UP, and UPMRS as UPMR.")
    cards = [plan.offer.card for plan in plans.values() if plan.offer.policy != "none"]
    if not comparison.inputs.has_elastic_tenant:
        said.append("No tenant has a delay cost (loss_per_hour), so no work is held in these cases.")
    elif cards and not any(card.pays for card in cards):
        said.append("No offer pays, under any policy. Offer nothing.")
    else:
        said += _other_policies(comparison)
    if any(map(_expected, plans.values())):
        said.append("Saving is if all goes as forecast. Expected allows for the errors of past forecasts.")
    if _fragile_menu(plans[best_case(comparison)]):
        said.append(_MARGIN)
    unfit = [name for name in _distinct(comparison) if name not in plans]
    return said + [f"{name} does not fit: {comparison.cases[name].infeasible}" for name in unfit]


def risks_table(comparison: Comparison) -> Table | None:
    """For each case that pays rewards: who gains, and what a wrong delay cost does."""
    rows = []
    for name, plan in distinct_plans(comparison).items():
        if (advice := plan.advice) and plan.offer.pays:
            figures = (advice.tenant_gain, advice.saving_if_loss_higher, advice.saving_if_loss_lower)
            cells = [case_label(name), *map(amount, figures), _gap(plan.search.gap)]
            rows.append(Row(cells, "bad" if "bad" in map(tone_of, figures) else ""))
    headings = ["Case", "Tenants gain", "Saving if delay cost +20%", "If -20%", "Proven gap"]
    return Table(headings, rows) if rows else None


def comparison_notes(comparison: Comparison) -> list[str]:
    return list(dict.fromkeys(note for plan in comparison.plans.values() for note in plan.notes))


def distinct_plans(comparison: Comparison) -> dict[str, PlanSummary]:
    return {name: plan for name, plan in comparison.plans.items() if name in _distinct(comparison)}


def _distinct(comparison: Comparison) -> list[str]:
    """The cases, without those that only repeat another for want of a battery."""
    return [name for name in comparison.cases if has_battery(comparison) or name not in ("UPS", "UPMRS")]


def _likely_cost(plan: PlanSummary) -> float:
    if plan.expected_saving and plan.baseline:
        return plan.baseline.cost - plan.expected_saving.mean
    return plan.totals.cost


def _other_policies(comparison: Comparison) -> Iterator[str]:
    """Only the best of them is advised."""
    plans = comparison.plans
    for name, other in plans.items():
        if name in _CASES or not (ours := plans.get("UPMRS")):
            continue
        more = _likely_cost(ours) - _likely_cost(other)
        size = f"{amount(abs(more))} {comparison.currency}"
        subject, against = _POLICIES[name].capitalize(), _POLICIES[ours.offer.policy]
        if not tone_of(more):
            yield f"{subject} would add nothing to {against}."
        elif more < 0:
            yield f"{subject} would save {size} less than {against}."
        else:
            advice = f': set pricing.policy = "{name}"' if name == best_case(comparison) else ""
            yield f"{subject} would add {size} to what {against} saves{advice}."


def _fragile_menu(plan: PlanSummary) -> bool:
    """A menu pays tenants only just enough, so a small error in κ can turn them all away."""
    is_gaining_menu = plan.offer.reward_factor is None and tone_of(plan.saving) == "good"
    if not (plan.advice and plan.saving and is_gaining_menu):
        return False
    return (plan.advice.saving_if_loss_higher or 0.0) < plan.saving / 2


def _lines(totals: Totals) -> dict[str, float]:
    return {
        "Energy charge": totals.energy_charge + totals.export_credit,
        "Exports": -totals.export_credit,
        "Demand charge": totals.demand_charge - totals.coincident_charge,
        "Coincident peaks (invoiced next year)": totals.coincident_charge,
        "Fixed charge": totals.fixed_charge,
        "Bill": totals.bill,
        "Event penalties less payments": 0.0 - totals.event_payment,
        "Rewards": totals.reward,
        "Wear": totals.wear,
        "Carried to next cycle": totals.carried_cost,
        **({"Total cost": totals.cost} if totals.profit is None else {"Profit": totals.profit}),
        "Peak (kW)": totals.peak_kw,
        "Carbon (kg)": totals.carbon_kg or 0.0,
    }


def _against(label: str, value: float, before: float | None, unit: str) -> Tile:
    detail = ""
    if before is not None:
        change = share(value - before, before)
        detail = f"{amount(value - before, '+') if change is None else percent(change, '+')} on the baseline"
    return Tile(label, amount(value), unit, detail)


def _saves(saving: float, currency: str) -> str:
    return f"{'LOSE' if tone_of(saving) == 'bad' else 'save'} {amount(abs(saving))} {currency}"


def _gap(gap: float) -> str:
    return "under 0.001%" if gap < 1e-5 else f"{gap:.3%}"
