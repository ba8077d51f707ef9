"""Tenants' statements. Money is exact decimal, written as text, and each amount is rounded once."""

from decimal import ROUND_HALF_EVEN, Decimal

from upmrd.accounting.site_state import CycleAccount
from upmrd.model.slots import Slots
from upmrd.records.plan import Document

CENT = Decimal("0.01")


def money(amount: float) -> Decimal:
    return Decimal(repr(amount)).quantize(CENT, ROUND_HALF_EVEN)


def statements(
    account: CycleAccount, names: list[str], listed: set[str], cycle: Slots, currency: str
) -> list[Document]:
    """One for each `listed` tenant, and for any other that had work in the cycle."""
    terms: dict[int, list[list[float]]] = {}
    for tenant, *figures in account.earlier_terms:
        terms.setdefault(int(tenant), []).append(figures)
    columns = {key: values.tolist() for key, values in account.by_tenant.items()}
    period = {"cycle_start": cycle.label(0), "cycle_end": cycle.label(cycle.count)}
    period |= {"metered_from": cycle.label(account.first_slot), "currency": currency}
    entries = []
    for number, name in enumerate(names):
        usage = {key: values[number] for key, values in columns.items()}
        if name in listed or usage["requests"] or usage["served_requests"]:
            entries.append({"tenant": name} | period | _figures(usage, terms.get(number, [])))
    return entries


def _figures(usage: dict[str, float], earlier_terms: list[list[float]]) -> Document:
    charge, reward = money(usage["usage_charge"]), money(usage["reward"])
    last_terms = [usage["deadline_hours"], usage["reward_per_unit"], usage["requests_on_these_terms"]]
    keys = ("deadline_hours", "reward_per_unit", "requests")
    return {
        "requests": usage["requests"],
        "usage_charge": str(charge),
        "reward": str(reward),
        "amount_due": str(charge - reward),
        "deadline_hours": usage["deadline_hours"],
        "mean_delay_hours": usage["request_hours_waited"] / (usage["served_requests"] or 1.0),
        "longest_delay_hours": usage["longest_wait_hours"],
        "late_requests": usage["late_requests"],
        "unmeasured_slots": int(usage["unmeasured_slots"]),
        "terms": [dict(zip(keys, figures, strict=True)) for figures in (*earlier_terms, last_terms)],
    }
