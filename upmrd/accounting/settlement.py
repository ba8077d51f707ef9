"""Settling a cycle with each tenant. Each amount is rounded once."""

from collections import defaultdict
from collections.abc import Collection
from decimal import ROUND_HALF_EVEN, Decimal

from upmrd.accounting.site_state import SiteState
from upmrd.model.slots import Slots
from upmrd.model.times import local_time
from upmrd.records.cards import TenantTerms
from upmrd.records.statements import Settlement

CENT = Decimal("0.01")


def money(amount: float) -> Decimal:
    return Decimal(repr(amount)).quantize(CENT, ROUND_HALF_EVEN)


def settlements(
    state: SiteState, listed: Collection[str], cycle: Slots, currency: str, now: float
) -> list[Settlement]:
    """One for each `listed` tenant, and for any other that had work in the cycle."""
    account = state.account
    assert account is not None
    earlier_terms = defaultdict(list)
    for tenant, *figures in account.earlier_terms:
        earlier_terms[int(tenant)].append(figures)
    columns = {key: values.tolist() for key, values in account.by_tenant.items()}
    entries = []
    for number, name in enumerate(state.names):
        usage = {key: values[number] for key, values in columns.items()}
        if not (name in listed or usage["requests"] or usage["served_requests"]):
            continue
        charge, reward = money(usage["usage_charge"]), money(usage["reward"])
        last_terms = usage["deadline_hours"], usage["reward_per_unit"], usage["requests_on_these_terms"]
        entry = Settlement(
            tenant=name,
            entry=1,
            created_at=local_time(now, cycle.timezone),
            cycle_start=cycle.label(0),
            cycle_end=cycle.label(cycle.count),
            metered_from=cycle.label(account.first_slot),
            currency=currency,
            requests=usage["requests"],
            usage_charge=charge,
            reward=reward,
            amount_due=charge - reward,
            deadline_hours=usage["deadline_hours"],
            mean_delay_hours=usage["request_hours_waited"] / (usage["served_requests"] or 1.0),
            longest_delay_hours=usage["longest_wait_hours"],
            late_requests=usage["late_requests"],
            unmeasured_slots=int(usage["unmeasured_slots"]),
            terms=[
                TenantTerms(deadline_hours=hours, reward_per_unit=rate, requests=requests)
                for hours, rate, requests in (*earlier_terms[number], last_terms)
            ],
        )
        entries.append(entry)
    return entries
