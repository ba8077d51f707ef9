"""Telling a load that counts the work that ran from one that counts arrivals. No I/O and no clock.

Work that a limit keeps waiting never shows in the first kind, so upmrd would let it grow late. Arrivals pay
no heed to a limit, but work that ran follows it wherever it goes. docs/control.md has the rule.
"""

from upmrd.records.limit_watch import GivenLimit, Suspicion
from upmrd.work.requests.limits import LAG_SECONDS

# Arrivals land this near a limit by chance in under one slot in ten.
_AT_LIMIT_SHARE = 0.02
_SLOTS_AT_LIMIT = 3
# Work that was hidden runs when the limit is lifted, and the load then passes the old limit by this much.
_BURST = 1.1


def is_lifted(suspicion: Suspicion) -> bool:
    return suspicion.slots_at_limit >= _SLOTS_AT_LIMIT


def weighed(
    before: Suspicion, given: GivenLimit, load: float, last_load: float, slot_seconds: int
) -> Suspicion:
    """After one more slot, which had that `load` under the `given` limit."""
    limit, expected = given
    if limit is None and is_lifted(before) and not before.is_proven:
        return before._replace(is_proven=True) if load > _BURST * before.last_limit else Suspicion()
    if limit is None or is_lifted(before):
        return before
    # Workers take a while to follow a change.
    tolerance = _AT_LIMIT_SHARE * limit + abs(limit - last_load) * LAG_SECONDS / slot_seconds
    if load > limit + tolerance:
        return Suspicion(-_SLOTS_AT_LIMIT)
    if load < limit - tolerance:
        return Suspicion(min(before.slots_at_limit, 0))
    is_telling = limit > 0 and load > 0 and abs(limit - expected) > tolerance
    return Suspicion(before.slots_at_limit + is_telling, was_at_limit=True, last_limit=limit)
