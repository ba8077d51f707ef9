"""Settling a cycle with each tenant, and correcting that as readings change. Each amount is rounded once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from upmrd.books.lines import changed_lines, usage_lines
from upmrd.model.arrays import Floats
from upmrd.model.money import money
from upmrd.model.site import is_pooled
from upmrd.model.slots import Slots
from upmrd.model.tariff import Carbon
from upmrd.model.times import local_time, unix
from upmrd.records.cards import Offer, TenantTerms
from upmrd.records.jobs import ShownPause
from upmrd.records.statements import Change, Correction, InCycle, Line, Settlement, Usage
from upmrd.state.agreements import posted
from upmrd.state.settings import BookedPool, SettingsLog
from upmrd.state.site_state import PoolAccount, PoolState, SiteState
from upmrd.store.store import Store
from upmrd.work.requests.queues import noise_requests

_ADDED_UP = (
    *("usage_charge", "reward", "amount_due", "forgone_reward", "earlier_terms_reward"),
    *("late_requests", "dropped_requests", "carbon_kg", "paused_machine_hours", "pause_credit"),
)


@dataclass(frozen=True, eq=False)
class PoolInCycle:
    """With the `settings` and the rate `card` that it last had, and each tenant's dropped work."""

    state: PoolState
    account: PoolAccount
    settings: BookedPool
    card: Offer
    dropped_requests: Floats

    @property
    def tenants(self) -> dict[int, str]:
        """By number: those that were listed in the cycle, or had work in it."""
        totals = self.account.by_tenant
        numbers = np.flatnonzero(totals.listed_slots + totals.requests + totals.served_requests)
        return {number: self.state.names[number] for number in numbers.tolist()}


def pools_in_cycle(store: Store, state: SiteState, log: SettingsLog, cycle: Slots) -> dict[str, PoolInCycle]:
    """Those of the last booked slot in their order, and then any that were taken out during the cycle."""
    site, found = state.account, {}
    assert site
    for number in dict.fromkeys(site.by_slot.settings_id[site.first_derived : site.next_slot][::-1].tolist()):
        for name, settings in log[int(number)].pools.items():
            if name not in found and (account := state.pools[name].account):
                pool, dropped = state.pools[name], account.by_tenant.dropped_requests
                dropped = np.where(dropped > noise_requests(pool.watch, cycle.minutes * 60), dropped, 0.0)
                card = posted(store, name, settings.pricing, cycle.span(cycle.count - 1, cycle.count))
                found[name] = PoolInCycle(pool, account, settings, card, dropped)
    return found


def pauses_in(store: Store, pool: str, timezone: str, start: float, end: float) -> list[ShownPause]:
    found = (one for one in store.pool(pool).pauses.since(start) if one.paused_at <= end)
    return [ShownPause.of(one, pool, timezone, start, end) for one in found]


def settlements(
    store: Store, state: SiteState, log: SettingsLog, cycle: Slots, now: float
) -> list[Settlement]:
    """As the cycle is now known. Each tenant has one, whatever its pools."""
    account, pools = state.account, pools_in_cycle(store, state, log, cycle)
    assert account
    by_tenant: dict[str, dict[str, Usage]] = defaultdict(dict)
    lines: dict[str, list[Line]] = defaultdict(list)
    currency, carbon_scale = log[int(account.by_slot.settings_id[-1])].currency, None
    listed = (one for pool in pools.values() for one in pool.settings.tenants)
    ids = {one.name: one.customer_id for one in listed if one.customer_id}
    if carbon := account.carbon:  # Slots with no intensity are shared as the others were.
        grid_kwh, known = account.by_slot.grid_kwh, Carbon(np.nan_to_num(account.by_slot.carbon_g_per_kwh))
        carbon_scale = carbon.kg(grid_kwh) / (known.kg(grid_kwh) or 1.0)
    for name, pool in pools.items():
        pauses: dict[str, list[ShownPause]] = defaultdict(list)
        for one in pauses_in(store, name, cycle.timezone, unix(cycle.start), unix(cycle.end)):
            pauses[one.tenant] += [one] * (one.machine_hours > 0)
        priced = _priced(pool)
        for tenant, usage in _usage(pool, pauses, carbon_scale, currency):
            by_tenant[tenant][name] = usage
            lines[tenant] += usage_lines(name, usage, priced[tenant], pool.card.requests_per_unit, currency)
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
    pool: PoolInCycle, pauses: dict[str, list[ShownPause]], carbon_scale: float | None, currency: str
) -> Iterator[tuple[str, Usage]]:
    account, totals, terms = pool.account, pool.account.by_tenant, defaultdict(list)
    in_force = totals.deadline_hours, totals.reward_per_unit
    work = totals.requests_on_these_terms, totals.held_on_these_terms
    for number, hours, rate, requests, held in (
        *zip(*astuple(account.earlier_terms), strict=True),
        *zip(range(len(pool.state.names)), *in_force, *work, strict=True),
    ):
        held = held if account.pays_when_held else None
        terms[int(number)].append(
            TenantTerms(deadline_hours=hours, reward_per_unit=rate, requests=requests, held_requests=held)
        )
    for number, tenant in pool.tenants.items():
        usage = Usage(
            unit_name=pool.settings.pricing.unit_name,
            requests=totals.requests[number],
            held_requests=totals.held_requests[number] if account.pays_when_held else None,
            estimated_held_slots=int(totals.estimated_held_slots[number]),
            usage_charge=money(totals.usage_charge[number], currency),
            reward=money(totals.reward[number], currency),
            forgone_reward=money(totals.forgone_reward[number], currency),
            earlier_terms_reward=money(totals.earlier_terms_reward[number], currency),
            deadline_hours=totals.deadline_hours[number],
            mean_delay_hours=totals.request_hours_waited[number] / (totals.served_requests[number] or 1.0),
            longest_delay_hours=totals.longest_wait_hours[number],
            late_requests=totals.late_requests[number],
            dropped_requests=pool.dropped_requests[number],
            unmeasured_slots=int(totals.unmeasured_slots[number]),
            terms=terms[number],
            paused_machine_hours=totals.paused_machine_hours[number],
            pause_credit=money(totals.pause_credit[number], currency),
            pauses=pauses[tenant],
            carbon_kg=None if carbon_scale is None else totals.carbon_kg[number] * carbon_scale,
        )
        yield tenant, usage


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
    change = now.less(own).rounded(now.currency)
    if not change.usage_charge and not change.reward:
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
        more = dict(usage.less(billed).rounded(now.currency))
        changes[name] = Change(
            **more, unit_name=usage.unit_name, requests=usage.requests - before, held_requests=more_held
        )
        lines += changed_lines(name, changes[name], now.lines, billed_lines, now.currency)
    return Correction(
        **now.model_dump(include={"tenant", "created_at", "unit_name", *InCycle.model_fields}),
        **dict(change),
        entry=len(entries) + 1,
        customer_id=entries[0].customer_id,
        lines=lines,
        **next(iter(changes.values())).model_dump(include={"requests", "held_requests"}),
        pools=changes if now.pools else {},
        reason=" ".join(said),
        idempotency_key=f"revision-{len(own)}",
        automatic=True,
    )
