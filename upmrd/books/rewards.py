"""What each tenant is charged and earns for one slot's work."""

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.state.facts import PoolFacts
from upmrd.state.repricing import move_to_terms
from upmrd.state.site_state import PoolAccount
from upmrd.work.interface import Usage


def charge_and_reward(account: PoolAccount, tenants: Ints, facts: PoolFacts, usage: Usage) -> Floats:
    """`tenants` holds the state's numbers of those whom the slot's settings list.

    Returns what was paid for as held.
    """
    totals, terms, readings = account.by_tenant, facts.terms, facts.readings
    move_to_terms(account, tenants, terms)
    prices = facts.settings.roster.price_per_request(facts.settings.pricing)
    _move_to_prices(account, tenants, prices)
    # Tenants are neither charged nor paid for load that was only forecast.
    arrived = np.where(readings.unmeasured, 0.0, readings.arrived)
    measured = arrived - readings.withdrawn
    totals.requests[tenants] += measured
    totals.requests_on_these_terms[tenants] += measured
    totals.usage_charge[tenants] += measured * prices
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


def _move_to_prices(account: PoolAccount, tenants: Ints, price_per_request: Floats) -> None:
    requests, charge = (one[tenants] for one in account.at_this_price())
    noise = 1e-9 * abs(account.by_tenant.usage_charge[tenants])
    if (changed := abs(charge - requests * price_per_request) > noise).any():
        account.earlier_prices.extend(tenants[changed].astype(float), requests[changed], charge[changed])
