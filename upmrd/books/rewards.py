"""What each tenant is charged and earns for one slot's work."""

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.state.facts import BookedTerms, PoolFacts
from upmrd.state.site_state import PoolAccount
from upmrd.work.interface import Usage


def charge_and_reward(account: PoolAccount, tenants: Ints, facts: PoolFacts, usage: Usage) -> Floats:
    """`tenants` holds the state's numbers of those whom the slot's settings list.

    Returns what was paid for as held.
    """
    totals, terms, readings = account.by_tenant, facts.terms, facts.readings
    _move_to_terms(account, tenants, terms)
    # Tenants are neither charged nor paid for load that was only forecast.
    arrived = np.where(readings.unmeasured, 0.0, readings.arrived)
    measured = arrived - readings.withdrawn
    totals.requests[tenants] += measured
    totals.requests_on_these_terms[tenants] += measured
    totals.usage_charge[tenants] += measured * facts.settings.pricing.price_per_request
    could_wait = usage.may_be_held * ~readings.unmeasured * terms.when_held
    held = np.clip(np.where(np.isnan(readings.held), usage.held, readings.held), 0, could_wait)
    totals.held_requests[tenants] += held
    totals.held_on_these_terms[tenants] += held
    totals.estimated_held_slots[tenants] += np.isnan(readings.held) & (could_wait > 0)
    account.pays_when_held |= terms.when_held
    paid = held if terms.when_held else measured
    reward = paid * terms.reward_per_unit / terms.requests_per_unit
    if usage.earned is not None:
        more = usage.earned - reward * terms.when_held
        totals.earlier_terms_reward[tenants] += more
        reward = reward + more
    totals.reward[tenants] += reward
    totals.unmeasured_slots[tenants] += readings.unmeasured
    totals.listed_slots[tenants] += 1
    return held


def _move_to_terms(account: PoolAccount, tenants: Ints, terms: BookedTerms) -> None:
    totals = account.by_tenant
    hours, rate = totals.deadline_hours[tenants], totals.reward_per_unit[tenants]
    shortened = tenants[(totals.declared[tenants] > 0) & (terms.deadline_hours < hours)]
    changed = tenants[(hours != terms.deadline_hours) | (rate != terms.reward_per_unit)]
    if len(left := changed[totals.requests_on_these_terms[changed] > 0]):
        columns = (
            totals.deadline_hours,
            totals.reward_per_unit,
            totals.requests_on_these_terms,
            totals.held_on_these_terms,
        )
        account.earlier_terms.extend(left.astype(float), *(column[left] for column in columns))
    totals.requests_on_these_terms[changed] = totals.held_on_these_terms[changed] = 0
    totals.deadline_hours[tenants] = terms.deadline_hours
    totals.reward_per_unit[tenants] = terms.reward_per_unit
    totals.declared[tenants] = terms.declared
    if terms.reprices and len(shortened):
        _reprice(account, shortened, terms.requests_per_unit)


def _reprice(account: PoolAccount, tenants: Ints, requests_per_unit: float) -> None:
    """Work that came under a longer deadline than today's is paid as if it had come under today's."""
    totals, earlier = account.by_tenant, account.earlier_terms
    owner = earlier.tenant.astype(np.int64)
    longer = np.isin(owner, tenants) & (earlier.deadline_hours >= totals.deadline_hours[owner])
    requests, count = earlier.requests * longer, len(totals.reward)
    cut = requests * (earlier.reward_per_unit - totals.reward_per_unit[owner]) / requests_per_unit
    forgone = np.bincount(owner, cut, count)
    totals.reward[:] = np.maximum(totals.reward - forgone, totals.pause_credit)
    totals.forgone_reward += forgone
    totals.requests_on_these_terms += np.bincount(owner, requests, count)
    earlier.keep(~longer)
