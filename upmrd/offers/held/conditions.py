"""What a rate card tells tenants about when held work earns."""

from upmrd.records.cards import StoredCard

_OPERATOR_CHOOSES = "The operator chooses what to hold, and may hold nothing."
_WITHDRAWING = "You can shorten or withdraw a deadline at any time. Work that has been held keeps its reward."
_FOR_JOBS = (
    "The reward is paid only on jobs that are held, for all the time that they then run. The deadline limits "
    f"the hold, and not the queue. {_OPERATOR_CHOOSES}",
    _WITHDRAWING,
    "A job earns nothing if it would have waited anyway: for machines, or on a hold, start time, dependency "
    "or limit of your own. One that you enlarge earns only on the machines and the time limit that it had "
    "when it was held.",
)


def held_conditions(card: StoredCard, pool: str) -> list[str]:
    paid = "The reward is paid only on work that is held: not run in the slot of its arrival."
    slots = f"Slots last {card.cycle.slot_minutes} minutes."
    return [*_FOR_JOBS] if card.has_jobs(pool) else [f"{paid} {slots} {_OPERATOR_CHOOSES}", _WITHDRAWING]
