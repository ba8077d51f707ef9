"""Moving tenants to new terms in mid-cycle. The books do it, and a tenant can first ask the cost."""

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.state.facts import BookedTerms
from upmrd.state.site_state import PoolAccount


def move_to_terms(account: PoolAccount, tenants: Ints, terms: BookedTerms) -> None:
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
