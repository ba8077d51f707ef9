"""Settling a cycle with each tenant, and correcting that as readings change. Each amount is rounded once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from decimal import ROUND_HALF_EVEN, Decimal

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.model.times import local_time
from upmrd.records.cards import TenantTerms
from upmrd.records.statements import Correction, Settlement
from upmrd.state.settings import BookedSettings
from upmrd.state.site_state import CycleAccount, SiteState
from upmrd.work.requests.queues import noise_requests

CENT = Decimal("0.01")


def money(amount: float) -> Decimal:
    return Decimal(repr(float(amount))).quantize(CENT, ROUND_HALF_EVEN)


def tenants_of(account: CycleAccount) -> list[int]:
    """The numbers of those that were listed in the cycle, or had work in it."""
    totals = account.by_tenant
    return [
        int(one) for one in np.flatnonzero(totals.listed_slots + totals.requests + totals.served_requests)
    ]


def dropped_requests(state: SiteState, account: CycleAccount, cycle: Slots) -> Floats:
    dropped = account.by_tenant.dropped_requests
    return np.where(dropped > noise_requests(state.watch, cycle.minutes * 60), dropped, 0.0)


def settlements(
    state: SiteState, account: CycleAccount, cycle: Slots, settings: BookedSettings, now: float
) -> list[Settlement]:
    """As the cycle is now known."""
    totals = account.by_tenant
    earlier = account.earlier_terms
    dropped = dropped_requests(state, account, cycle)
    terms = defaultdict(list)
    in_force = (
        totals.deadline_hours,
        totals.reward_per_unit,
        totals.requests_on_these_terms,
        totals.held_on_these_terms,
    )
    for tenant, hours, rate, requests, held in (
        *zip(*astuple(earlier), strict=True),
        *zip(range(len(state.names)), *in_force, strict=True),
    ):
        terms[int(tenant)].append(
            TenantTerms(
                deadline_hours=hours,
                reward_per_unit=rate,
                requests=requests,
                held_requests=held if account.pays_when_held else None,
            )
        )
    entries = []
    for number in tenants_of(account):
        charge, reward = money(totals.usage_charge[number]), money(totals.reward[number])
        entry = Settlement(
            tenant=state.names[number],
            entry=1,
            created_at=local_time(now, cycle.timezone),
            cycle_start=cycle.label(0),
            cycle_end=cycle.label(cycle.count),
            metered_from=cycle.label(account.first_slot),
            currency=settings.currency,
            unit_name=settings.pricing.unit_name,
            requests=totals.requests[number],
            held_requests=totals.held_requests[number] if account.pays_when_held else None,
            estimated_held_slots=int(totals.estimated_held_slots[number]),
            usage_charge=charge,
            reward=reward,
            amount_due=charge - reward,
            forgone_reward=money(totals.forgone_reward[number]),
            earlier_terms_reward=money(totals.earlier_terms_reward[number]) + 0,
            deadline_hours=totals.deadline_hours[number],
            mean_delay_hours=totals.request_hours_waited[number] / (totals.served_requests[number] or 1.0),
            longest_delay_hours=totals.longest_wait_hours[number],
            late_requests=totals.late_requests[number],
            dropped_requests=dropped[number],
            unmeasured_slots=int(totals.unmeasured_slots[number]),
            terms=terms[number],
        )
        entries.append(entry)
    return entries


def entries_due(
    known: Sequence[Settlement], issued: Sequence[Settlement | Correction]
) -> list[Settlement | Correction]:
    """What takes the statements from what was `issued` to what is `known`. A second time, that is nothing.

    The operator's own corrections are for other things, and are left out of the comparison.
    """
    by_tenant = defaultdict(list)
    for entry in issued:
        by_tenant[entry.tenant].append(entry)
    due: list[Settlement | Correction] = []
    for now in known:
        if not (entries := by_tenant[now.tenant]):
            due.append(now)
        elif correction := _correction(now, entries):
            due.append(correction)
    return due


def _correction(now: Settlement, entries: Sequence[Settlement | Correction]) -> Correction | None:
    own = [one for one in entries if isinstance(one, Settlement) or one.automatic]
    charge = now.usage_charge - sum(one.usage_charge for one in own)
    reward = now.reward - sum(one.reward for one in own)
    if not charge and not reward:
        return None
    before = sum(one.requests or 0.0 for one in own)
    unread = f" Slots still without a reading: {now.unmeasured_slots:,}." if now.unmeasured_slots else ""
    more_held, held = None, ""
    if now.held_requests is not None:
        more_held = now.held_requests - sum(one.held_requests or 0.0 for one in own)
        held = f" Of them, {now.held_requests:,.0f} were held, a change of {more_held:+,.0f}."
    return Correction(
        **now.model_dump(
            include={"tenant", "created_at", "cycle_start", "cycle_end", "currency", "unit_name"}
        ),
        entry=len(entries) + 1,
        usage_charge=charge,
        reward=reward,
        amount_due=charge - reward,
        requests=now.requests - before,
        held_requests=more_held,
        reason=(
            f"Readings of your load came late or were revised. They now come to {now.requests:,.0f} "
            f"{now.unit_name}, where {before:,.0f} were billed.{held}{unread}"
        ),
        idempotency_key=f"revision-{len(own)}",
        automatic=True,
    )
