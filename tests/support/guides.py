"""What the controller leaves for the dispatcher, made by hand."""

from upmrd.records.jobs import HoldGuide, HoldTerms


def guide_of(start, dear_hours=3, reward=0.01, **changes):
    """Three days of hourly slots, dear at first. The account `batch` has granted six hours."""
    guide = {
        "start": start,
        "slot_seconds": 3600,
        "timezone": "UTC",
        "fleet": 100,
        "cost_per_machine_hour": [1.0] * dear_hours + [0.1] * (72 - dear_hours),
        "coming_machines": [0] * 72,
        "cap_machines": [changes.get("fleet", 100)] * 72,
        "peaks": [],
        "terms": {"batch": HoldTerms(deadline_seconds=6 * 3600, reward_per_machine_hour=reward)},
        "last_release": None,
        "last_end": None,
        "lengths": {},
    }
    return HoldGuide(**guide | changes)
