"""Settling a cycle with each tenant, and correcting that as readings change. Each amount is rounded once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from upmrd.books.lines import changed_lines, usage_lines
from upmrd.model.arrays import Floats
from upmrd.model.money import money
from upmrd.model.site import is_pooled
from upmrd.model.slots import Slots
from upmrd.model.tariff import Carbon
from upmrd.model.times import local_time, unix
from upmrd.records.cards import TenantTerms
from upmrd.records.jobs import ShownPause
from upmrd.records.statements import Amounts, Change, Correction, Line, Settlement, Usage
from upmrd.state.agreements import posted
from upmrd.state.settings import BookedPool, SettingsLog
from upmrd.state.site_state import PoolAccount, PoolState, SiteState
from upmrd.store.store import Store
from upmrd.work.requests.queues import noise_requests

_ADDED_UP = (
    *("usage_charge", "reward", "amount_due", "forgone_reward", "earlier_terms_reward"),
    *("late_requests", "dropped_requests", "carbon_kg", "paused_machine_hours", "pause_credit"),
)


def tenants_of(account: PoolAccount) -> list[int]:
    """The numbers of those that were listed in the cycle, or had work in it."""
    totals = account.by_tenant
    return [
        int(one) for one in np.flatnonzero(totals.listed_slots + totals.requests + totals.served_requests)
    ]


def dropped_requests(state: PoolState, account: PoolAccount, cycle: Slots) -> Floats:
    dropped = account.by_tenant.dropped_requests
    return np.where(dropped > noise_requests(state.watch, cycle.minutes * 60), dropped, 0.0)


@dataclass(frozen=True, eq=False)
class PoolInCycle:
    """With the `settings` that it last had."""

    state: PoolState
    account: PoolAccount
    settings: BookedPool


def pools_in_cycle(state: SiteState, log: SettingsLog) -> dict[str, PoolInCycle]:
    """Those of the last booked slot in their order, and then any that were taken out during the cycle."""
    site, found = state.account, {}
    assert site
    for number in dict.fromkeys(site.by_slot.settings_id[site.first_derived : site.next_slot][::-1].tolist()):
        for name, settings in log[int(number)].pools.items():
            if name not in found and (account := state.pools[name].account):
                found[name] = PoolInCycle(state.pools[name], account, settings)
    return found


def pauses_in(store: Store, pool: str, timezone: str, start: float, end: float) -> list[ShownPause]:
    found = (one for one in store.pool(pool).pauses.since(start) if one.paused_at <= end)
    return [ShownPause.of(one, pool, timezone, start, end) for one in found]


def settlements(
    store: Store, state: SiteState, log: SettingsLog, cycle: Slots, now: float
) -> list[Settlement]:
    """As the cycle is now known. Each tenant has one, whatever its pools."""
    account, pools = state.account, pools_in_cycle(state, log)
    assert account
    by_tenant: dict[str, dict[str, Usage]] = defaultdict(dict)
    lines: dict[str, list[Line]] = defaultdict(list)
    currency, carbon_scale = log[int(account.by_slot.settings_id[-1])].currency, None
    ids = {
        one.name: one.customer_id
        for pool in pools.values()
        for one in pool.settings.tenants
        if one.customer_id
    }
    if carbon := account.carbon:  # Slots with no intensity are shared as the others were.
        grid_kwh, known = account.by_slot.grid_kwh, Carbon(np.nan_to_num(account.by_slot.carbon_g_per_kwh))
        carbon_scale = carbon.kg(grid_kwh) / (known.kg(grid_kwh) or 1.0)
    for name, pool in pools.items():
        pauses: dict[str, list[ShownPause]] = defaultdict(list)
        for one in pauses_in(store, name, cycle.timezone, unix(cycle.start), unix(cycle.end)):
            pauses[one.tenant] += [one] * (one.machine_hours > 0)
        card, priced = (
            posted(store, name, pool.settings.pricing, cycle.span(cycle.count - 1, cycle.count)),
            _priced(pool),
        )
        for tenant, usage in _usage(pool, cycle, carbon_scale, currency):
            own = by_tenant[tenant][name] = usage.model_copy(update={"pauses": pauses[tenant]})
            lines[tenant] += usage_lines(name, own, priced[tenant], card.requests_per_unit, currency)
    return [
        Settlement(
            **_headline(list(used.values())),
            tenant=tenant,
            entry=1,
            created_at=local_time(now, cycle.timezone),
            cycle_start=cycle.label(0),
            cycle_end=cycle.label(cycle.count),
            metered_from=cycle.label(account.first_slot),
            currency=currency,
            customer_id=ids.get(tenant),
            lines=lines[tenant],
            pools=used if is_pooled(pools) else {},
        )
        for tenant, used in by_tenant.items()
    ]


def _headline(used: Sequence[Usage]) -> dict[str, Any]:
    first = dict(used[0]) | {"pauses": [pause for one in used for pause in one.pauses]}
    return first | {
        key: sum(getattr(one, key) for one in used) for key in _ADDED_UP if first[key] is not None
    }


def summed(entries: Sequence[Amounts], zero: Decimal = Decimal(0)) -> Amounts:
    charge = sum((one.usage_charge for one in entries), zero)
    reward = sum((one.reward for one in entries), zero)
    return Amounts(usage_charge=charge, reward=reward, amount_due=charge - reward)


def _priced(pool: PoolInCycle) -> dict[str, list[tuple[float, float]]]:
    """By tenant: its requests and their charge, at each usage price in turn."""
    names, found = pool.state.names, defaultdict(list)
    for number, requests, charge in (
        *zip(*astuple(pool.account.earlier_prices), strict=True),
        *zip(range(len(names)), *pool.account.at_this_price(), strict=True),
    ):
        found[names[int(number)]].append((requests, charge))
    return found


def _usage(
    pool: PoolInCycle, cycle: Slots, carbon_scale: float | None, currency: str
) -> Iterator[tuple[str, Usage]]:
    state, account = pool.state, pool.account
    totals, earlier, dropped = (
        account.by_tenant,
        account.earlier_terms,
        dropped_requests(state, account, cycle),
    )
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
    for number in tenants_of(account):
        charge, reward = money(totals.usage_charge[number], currency), money(totals.reward[number], currency)
        usage = Usage(
            unit_name=pool.settings.pricing.unit_name,
            requests=totals.requests[number],
            held_requests=totals.held_requests[number] if account.pays_when_held else None,
            estimated_held_slots=int(totals.estimated_held_slots[number]),
            usage_charge=charge,
            reward=reward,
            amount_due=charge - reward,
            forgone_reward=money(totals.forgone_reward[number], currency),
            earlier_terms_reward=money(totals.earlier_terms_reward[number], currency),
            deadline_hours=totals.deadline_hours[number],
            mean_delay_hours=totals.request_hours_waited[number] / (totals.served_requests[number] or 1.0),
            longest_delay_hours=totals.longest_wait_hours[number],
            late_requests=totals.late_requests[number],
            dropped_requests=dropped[number],
            unmeasured_slots=int(totals.unmeasured_slots[number]),
            terms=terms[number],
            paused_machine_hours=totals.paused_machine_hours[number],
            pause_credit=money(totals.pause_credit[number], currency),
            carbon_kg=None if carbon_scale is None else totals.carbon_kg[number] * carbon_scale,
        )
        yield state.names[number], usage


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
    # An earlier release gave every currency cents, and those alone are no change.
    charge = money(now.usage_charge - sum(one.usage_charge for one in own), now.currency)
    reward = money(now.reward - sum(one.reward for one in own), now.currency)
    if not charge and not reward:
        return None
    lines, billed_lines = [], [line for one in own for line in one.lines]
    changes, said = {}, ["Readings of your load came late or were revised."]
    for name, usage in now.by_pool.items():
        billed = [one.by_pool[name] for one in own if name in one.by_pool]
        before, more_held = sum(one.requests for one in billed), None
        where = f"In pool {name} they" if now.pools else "They"
        said.append(
            f"{where} now come to {usage.requests:,.0f} {usage.unit_name}, where {before:,.0f} were billed."
        )
        if usage.held_requests is not None:
            more_held = usage.held_requests - sum(one.held_requests or 0.0 for one in billed)
            said.append(f"Of them, {usage.held_requests:,.0f} were held, a change of {more_held:+,.0f}.")
        if usage.unmeasured_slots:
            said.append(f"Slots still without a reading: {usage.unmeasured_slots:,}.")
        charged = summed(billed)
        more_charge, more_reward = (
            money(getattr(usage, key) - getattr(charged, key), now.currency)
            for key in ("usage_charge", "reward")
        )
        changes[name] = Change(
            usage_charge=more_charge,
            reward=more_reward,
            amount_due=more_charge - more_reward,
            unit_name=usage.unit_name,
            requests=usage.requests - before,
            held_requests=more_held,
        )
        lines += changed_lines(name, changes[name], now.lines, billed_lines, now.currency)
    return Correction(
        **now.model_dump(
            include={"tenant", "created_at", "cycle_start", "cycle_end", "currency", "unit_name"}
        ),
        entry=len(entries) + 1,
        customer_id=entries[0].customer_id,
        lines=lines,
        usage_charge=charge,
        reward=reward,
        amount_due=charge - reward,
        **next(iter(changes.values())).model_dump(include={"requests", "held_requests"}),
        pools=changes if now.pools else {},
        reason=" ".join(said),
        idempotency_key=f"revision-{len(own)}",
        automatic=True,
    )
